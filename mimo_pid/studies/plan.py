"""A study file as a list of cases, checked before any of them runs."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lmi

from ..errors import InputError, choice, located, suggestion
from ..files import PathLike, load_controller, load_plant, read_document
from ..files.disk import read_bytes
from ..files.documents import without_format
from ..files.lure import load_lure, load_lure_controller
from ..options import TimeLike, parse_integer, parse_time, refusal
from ..results import printable
from .content import File, FileReader, detach, digest, label
from .tasks import TASKS, TIME_LIMIT

MOST_CASES = 100_000
_LONGEST_LIMIT = 1e6  # seconds; a thread cannot wait for ever on every platform
_EVERY_TASK = ("task", "solver", "time_limit", "specification")
_EXAMPLE = 'task = "design" and plant = ["wood_berry", "plant.toml"]'

StudyLike = PathLike | Mapping[str, object]
"""A study file, or a dict with its keys."""


@dataclass(frozen=True, slots=True)
class StudyCase:
    """One call. `id` hashes all that decides its result, and `labels` are its cells in the table."""

    id: str
    task: str
    options: dict[str, Any]
    solver: str | None
    time_limit: float
    labels: dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """The cases of a study, and the files that they read."""

    name: str
    cases: list[StudyCase]
    files: list[Path]


def read_plan(study: StudyLike, time_limit: TimeLike | None = None) -> Plan:
    """The cases of a study file or dict. `time_limit` replaces the study's own."""
    seconds = None if time_limit is None else checked_seconds(time_limit)
    if isinstance(study, Mapping):
        return _GridReader(Path.cwd(), seconds).plan(without_format(study), "")
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"A {type(study).__name__} is not a study. Give a file or a dict with {_EXAMPLE}.")
    data, path = read_document(study), Path(os.path.expanduser(study)).absolute()
    with located(printable(str(study))):
        return _GridReader(path.parent, seconds).plan(data, path.stem)


class _GridReader:
    def __init__(self, folder: Path, time_limit: float | None) -> None:
        self.reader, self.time_limit = FileReader(folder), time_limit
        self.checked: set[str] = set()
        self.count = 0

    def plan(self, data: dict[str, Any], default_name: str) -> Plan:
        name, grids = str(data.pop("name", default_name)), _tables("grid", data.pop("grid", {}))
        cases: dict[tuple[str, str], StudyCase] = {}
        if not any("task" in grid for grid in (data, *grids)):
            near = [key for key in data if suggestion(str(key), ["task"]).endswith("?")]
            raise InputError(
                f"There is no key '{printable(near[0])}'. Did you mean 'task'?"
                if near
                else f"There is no task. Write, for example, {_EXAMPLE}."
            )
        _check_keys(data, [task for grid in grids for task in _tasks(data | grid)], ("name", "grid"))
        for number, grid in enumerate(grids, 1):
            try:
                _check_keys(grid, _tasks(data | grid), ())
                for case in self._cases(data | grid):
                    cases.setdefault((case.id, repr(case.labels)), case)
            except InputError as error:
                raise InputError(f"grid {number}: {error}" if grid else str(error)) from None
        return Plan(name, list(cases.values()), list(self.reader.read))

    def _cases(self, grid: dict[str, Any]) -> Iterator[StudyCase]:
        for task in _tasks(grid):
            axes = {k: _axis(k, v) for k, v in grid.items() if k != "task" and _takes(task, k)}
            if "specification" in axes:
                axes["specification"] = _tables("specification", grid["specification"])
            self.count += math.prod(map(len, axes.values()))
            if self.count > MOST_CASES:
                raise InputError(
                    f"There are more than {MOST_CASES} cases. Shorten a list, or split the study."
                )
            for values in itertools.product(*axes.values()):
                yield self._case(task, dict(zip(axes, values, strict=True)))

    def _case(self, task: str, given: dict[str, Any]) -> StudyCase:
        specification, parameters = dict(given.pop("specification", {})), TASKS[task].parameters
        labels: dict[str, Any] = {"task": task, "plant": None}
        if "name" in specification:
            labels["specification"] = str(specification.pop("name"))
        given |= {key: value for key, value in specification.items() if _takes(task, key)}
        for key, parameter in parameters.items():
            if parameter.default is parameter.empty and key not in given:
                raise InputError(f"The task '{task}' needs '{key}'. Add that key.")
        if "seed" in parameters:
            given["seed"] = parse_integer("seed", given.get("seed", parameters["seed"].default))
        given = TASKS[task].used(given)
        if self.time_limit is not None:
            given.pop("time_limit", None)
        if (solver := given.pop("solver", None)) is not None:
            given["solver"] = solver = checked_solver(solver)
        labels |= {key: label(value) for key, value in given.items()}
        limit = checked_seconds(given.pop("time_limit", self.time_limit or TIME_LIMIT))
        given.pop("solver", None)
        for key in ("controller", "start"):
            if isinstance(name := given.get(key), str) and name.startswith(":"):
                if not isinstance(given["plant"], str | os.PathLike):
                    raise InputError(
                        f"{key}: '{printable(name)}' needs a plant that is a file or an example."
                    )
                given[key] = os.fspath(given["plant"]) + name
        options = {key: self.reader.attach(key, given[key]) for key in sorted(given)}
        self._check_models(task, options)
        return StudyCase(digest([task, options, solver, limit]), task, options, solver, limit, labels)

    def _check_models(self, task: str, options: dict[str, Any]) -> None:
        """Read each plant and controller once, where the task reads it in the usual way."""
        for key in ("plant", "controller", "start"):
            value = options.get(key)
            if not isinstance(value, str | File | dict):
                continue
            if (mark := digest([task, key, value])) in self.checked:
                continue
            self.checked.add(mark)
            with located(key):
                if key == "plant" and task == "sync":
                    load_lure(self._path(value))
                elif key == "plant" and task == "identify":
                    if isinstance(value, str) and Path(value).suffix:
                        read_bytes(self._path(value))
                elif key == "plant" and not (task == "pair" and isinstance(value, File)):
                    load_plant(self._path(value))
                elif key != "plant" and isinstance(value, str):
                    (load_lure_controller if task == "sync" else load_controller)(self._path(value))
                elif key != "plant" and isinstance(value, File) and value.entry:
                    load_controller(str(value))

    def _path(self, value: Any) -> Any:
        """What to load. The name of a missing file is sought beside the study, for the error to say so."""
        if isinstance(value, str) and Path(value.partition(":")[0]).suffix[1:].isalpha():
            return str(self.reader.folder / os.path.expanduser(value))
        return detach(value)


def _takes(task: str, key: str) -> bool:
    return key in _EVERY_TASK or key in TASKS[task].parameters


def _tasks(grid: Mapping[str, Any]) -> list[str]:
    if "task" not in grid:
        raise InputError(f"A grid has no task. Give each one, out of: {', '.join(TASKS)}.")
    by_function = {task.function: name for name, task in TASKS.items()}
    return [by_function.get(str(x)) or choice("task", x, TASKS) for x in _axis("task", grid["task"])]


def _check_keys(table: Mapping[str, Any], tasks: list[str], more: tuple[str, ...]) -> None:
    """Each key must be an option of one of the tasks at least."""
    known = [key for task in tasks for key in TASKS[task].parameters]
    known += ["solver", "time_limit"]
    places = [("", table, [*known, *_EVERY_TASK, *more])]
    for inner in _tables("specification", table.get("specification", {})):
        places.append(("specification: ", inner, [*known, "name"]))
    for place, keys, allowed in places:
        for key in keys:
            if key not in allowed:
                names = " or ".join(dict.fromkeys(tasks))
                mend = suggestion(str(key), allowed)
                raise InputError(f"{place}'{printable(str(key))}' is not an option of {names}. {mend}")


def _axis(key: str, value: Any) -> list[Any]:
    if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1:
        if not len(value):
            raise InputError(f"{key}: The list is empty, so there is no case. Add a value or drop the key.")
        return list(value)
    return [value]


def _tables(key: str, value: Any) -> list[dict[str, Any]]:
    tables = _axis(key, value)
    if not all(isinstance(table, Mapping) for table in tables):
        raise InputError(f"{key} must be a table or a list of tables. Start each with a line [[{key}]].")
    return [dict(table) for table in tables]


def checked_seconds(value: object) -> float:
    """A time limit in seconds, from a number or text such as "2min"."""
    seconds = parse_time("time_limit", value, "s")
    if seconds > _LONGEST_LIMIT:
        raise refusal("time_limit", value, f"Give at most {_LONGEST_LIMIT:g} seconds.")
    return seconds


def checked_solver(name: Any) -> str:
    """CVXPY's name of an installed solver that takes LMIs."""
    try:
        with lmi.using(str(name)):
            return str(name).upper()
    except ValueError as error:
        raise InputError(f"solver: {printable(str(error))}") from None
