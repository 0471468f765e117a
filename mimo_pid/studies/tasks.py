"""The tasks of a study: which function each one calls, and which of its results become columns."""

from __future__ import annotations

import functools
import importlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

TIME_LIMIT = 300.0  # seconds for a case, unless the study sets a limit
_KEYWORD = inspect.Parameter.KEYWORD_ONLY


@dataclass(frozen=True)
class StudyTask:
    """A public function. A study's `plant` is its argument `subject`.

    `columns` are paths into the saved result, the first being the one to plot. `extra` names a task whose
    options this one passes on.
    """

    function: str
    columns: str
    subject: str = "plant"
    extra: str | None = None

    def load(self) -> Callable[..., Any]:
        """The function."""
        return getattr(importlib.import_module("mimo_pid"), self.function)

    @functools.cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """The options that it takes by name, with the subject under "plant"."""
        found = dict(TASKS[self.extra].parameters) if self.extra else {}
        for name, parameter in inspect.signature(self.load()).parameters.items():
            if parameter.kind is not parameter.VAR_KEYWORD and name != "progress":
                found["plant" if name == self.subject else name] = parameter
        for name in _batch_options(self.function):
            found[name] = inspect.Parameter(name, _KEYWORD, default=0 if name == "seed" else None)
        return found

    def used(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options, less those that only another kind of structure takes."""
        unused = () if str(options.get("kind")).lower() == "learning" else _batch_options(self.function)
        return {name: value for name, value in options.items() if name not in unused}

    def measures(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        """The columns of one saved result. One that has the name of an option starts with "result_"."""
        found = (pair for path in self.columns.split() for pair in _leaves(saved, path.split("."), ""))
        return {f"result_{name}" if name in self.parameters else name: value for name, value in found}


TASKS = {
    "design": StudyTask("design", "cost objective stable peaks"),
    "tradeoff": StudyTask("tradeoff", "points.objective points.ms", extra="design"),
    "synthesize": StudyTask("synthesize", "norm stable robust_norm lower_bound method"),
    "analyze": StudyTask("analyze", "peaks stable"),
    "simulate": StudyTask(
        "simulate", "metrics.iae stable metrics.overshoot metrics.settling_time metrics.effort"
    ),
    "pair": StudyTask("pair", "niederlinski integrity condition_number pairing"),
    "margins": StudyTask("loop_margins", "common_delay common_phase stable gain phase delay disk lmi"),
    "ranges": StudyTask("stabilizing_ranges", "ranges.high ranges.low stable"),
    "robust": StudyTask("robust_stability", "spectral_radius robust stable"),
    "sync": StudyTask("synchronize", "decay_rate overshoot", subject="system"),
    "compare": StudyTask("compare", "designs.iae designs.stable designs.peaks.ms best"),
    "structure": StudyTask("structure", "peaks stable converges metrics.iae"),
    "identify": StudyTask("identify", "fit validation_fit", subject="data"),
}


def _batch_options(function: str) -> tuple[str, ...]:
    """What `structure` takes for a batch process, which its signature does not list."""
    return importlib.import_module("mimo_pid.structures.batch").OPTIONS if function == "structure" else ()


def _leaves(value: Any, path: list[str], name: str) -> Iterator[tuple[str, Any]]:
    """The plain values under `path`, each named by the keys and list entries that lead to it."""
    if isinstance(value, Mapping):
        for key in path[:1] or value:
            if key in value:
                yield from _leaves(value[key], path[1:], f"{name}_{key}")
    elif isinstance(value, list):
        labels = [_label(item, index) for index, item in enumerate(value)]
        for index, (label, item) in enumerate(zip(labels, value, strict=True)):
            yield from _leaves(item, path, f"{name}_{label if labels.count(label) == 1 else index}")
    elif not path and value is not None:
        yield name[1:], value


def _label(item: Any, index: int) -> str:
    keys = [key for key in ("method", "term", "row", "col") if isinstance(item, Mapping) and key in item]
    return "_".join(str(item[key]) for key in keys) or str(index)
