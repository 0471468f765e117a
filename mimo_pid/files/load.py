"""A plant or a controller from whatever the user has."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, choice, located, naming_flags, suggestion, verb
from ..models import PID, Diagram, Element, Plant, System
from ..models.schedule import GainSchedule
from ..options import PairingLike, parse_pairing
from ..results import Result, printable
from .disk import PathLike, is_file, nearest_file
from .documents import folded, read_document, without_format
from .example_files import example_files, lure_example
from .foreign import from_library, library_of, pid_from_library
from .formula import parse_formula
from .inline_gains import inline_keys, is_inline
from .sources import ControllerLike, PlantLike

_TELLING_KEYS = {"plant": {"g", "a", "frequency"}, "controller": {"kp", "ki", "kd", "kc", "equations"}}
_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm")


def load_plant(source: PlantLike) -> Plant:
    """A plant from a file, an example, formulas or another library.

    Parameters
    ----------
    source
        The path of a TOML, JSON, .mat or .npz file; the name of a bundled example (an existing file wins); a
        dict with the keys of a plant file; rows of formulas and numbers; one formula; a `Plant`, `System` or
        `Element`; a python-control or scipy.signal system; or a result, saved or not, that holds a plant.
        A CSV or .xlsx table, or python-control's FRD, is a measured frequency response.

    Returns
    -------
    Plant

    Raises
    ------
    InputError
        With the place, the cause and the mend.

    Notes
    -----
    Text is UTF-8 or UTF-16, with or without a byte-order mark, or UTF-32 with one. Other bytes are read as
    Windows-1252, and text that is plainly in another code page is refused. Outside a string, a no-break space
    is a blank.

    In a .mat file, `G` or `Gd` may be a struct with the fields `num`, `den` and `delay`, and the file's only
    variable may be a struct with the model's keys. `[]` stands for the default. A matrix `num` over one `den`
    has a numerator for each output, as ss2tf writes it, if its first column is zero or `inputs` has one name.
    It has a gain for each element if `den` is shorter than a row or not monic, or if `delay` or `inputs` has
    that shape. Otherwise it is refused: make it a cell array.

    A file may have 64 MiB, 256 MiB unpacked, and 32 levels of lists and tables. A formula may have 2000
    characters, 20 levels of brackets and exponents up to 100. A number may be up to 1e100 in size, and down
    to 1e-100 in a formula or at the head of `den`. A plant may have 100 named parameters, 200 operations in a
    formula that uses them, and 200 further models.

    Examples
    --------
    >>> load_plant("wood_berry").inputs
    ('reflux', 'steam')
    >>> load_plant([["2 exp(-3s)/(5s+1)", 0], ["1/s", "1/(s+1)^2"]]).shape
    (2, 2)
    """
    source = _held(source, "plant")
    if isinstance(source, Plant):
        return source
    if isinstance(source, System | Element):
        return Plant(source)
    if library_of(source):
        from .tables.frequency import from_frd

        return from_frd(source) if hasattr(source, "omega") else from_library(source)
    if isinstance(source, str | os.PathLike):
        path = _find(source)
        if path is None and isinstance(source, str) and _is_formula(source):
            return Plant(parse_formula(source))
        if Path(source).suffix.lower() in _TABLES:
            from .tables.frequency import read_response

            return read_response(source)
        data = read_document(path or _missing(source))
        with located(printable(str(source))):
            return _build("plant", data)
    if isinstance(source, list | tuple | np.ndarray | Real):
        return _build("plant", {"G": source})
    if isinstance(source, Mapping):
        return _build("plant", without_format(source))
    raise InputError(
        f"A {type(source).__name__} is not a plant. Give a file, an example, a dict or rows of formulas."
    )


def load_controller(source: ControllerLike, plant: Plant | None = None) -> PID | Diagram:
    """Any controller, from a file, a result or another library.

    Parameters
    ----------
    source
        The path of a TOML, JSON, .mat or .npz file; `"EXAMPLE:NAME"` or `"FILE:NAME"` for one of the
        `controllers` of a plant; the keys of a controller file as a dict, or in one line as
        `"kp=2, ki=0.5"`; a `PID` or a `Diagram`; a square
        `System`; a python-control or scipy.signal system that is a PID matrix; or a result, saved or not,
        that holds a controller. `"FILE:NAME"` also picks one design of a saved comparison, by its method, or
        of a saved trade-off, by its bound on Ms.
    plant
        Needed only for settings in a vendor's terms, which refer to its signals and ranges.

    Returns
    -------
    PID or Diagram
        Both are a `Controller`. Use `load_pid` where only PID gains will do.

    Raises
    ------
    InputError
        With the place, the cause and the mend.

    Examples
    --------
    >>> load_controller("wood_berry:BLT").kp.tolist()
    [[0.375, 0.0], [0.0, -0.075]]
    >>> load_controller({"kc": 2, "ti": 4}).ki.tolist()
    [[0.5]]
    """
    source = _held(source, "controller")
    if isinstance(source, PID | Diagram):
        return source
    if isinstance(source, GainSchedule):
        raise _is_scheduled()
    if isinstance(source, System):
        return Diagram(["e = r - y", "u = K e"], {"K": Plant(source)})
    if library_of(source):
        return pid_from_library(source)
    if isinstance(source, str) and is_inline(source) and not is_file(source):
        with located("the gains"):
            return _build("controller", inline_keys(source))
    if isinstance(source, str | os.PathLike):
        where, colon, name = str(source).rpartition(":")
        if is_file(source) or not colon or re.search(r"[/\\]", name):
            where, name = str(source), ""
        data = read_document(_find(where) or _missing(where))
        with located(printable(str(source))):
            return _controller_in(_named(data, where, name), plant, Path(where).parent)
    if isinstance(source, Mapping):
        return _controller_in(without_format(source), plant, Path())
    raise InputError(
        f"A {type(source).__name__} is not a controller. Give a file, a PID or a dict of kp, ki, kd and tf."
    )


def load_pid(source: ControllerLike, needed_by: str = "this", plant: Plant | None = None) -> PID:
    """A controller that must be a PID matrix.

    Parameters
    ----------
    source, plant
        As in `load_controller`.
    needed_by
        The verb or the argument that needs PID gains, for the message if `source` has none.

    Returns
    -------
    PID

    Examples
    --------
    >>> load_pid("wood_berry:BLT", needed_by="ranges").shape
    (2, 2)
    """
    controller = load_controller(source, plant)
    if isinstance(controller, PID):
        return controller
    place = f"{printable(str(source))}: " if isinstance(source, str | os.PathLike) else ""
    raise InputError(
        f"{place}This controller is a structure of several blocks, and {needed_by} needs the gains of a PID "
        "matrix. Give a PID, such as the default result of design. A structure serves analyze, margins, "
        "simulate and compare."
    )


def load_pairing(source: PairingLike | PathLike | None, plant: Plant) -> tuple[int, ...] | None:
    """The input of each output, from a saved result of `pair` or anything that `parse_pairing` takes.

    Returns
    -------
    tuple of int or None
        None if `source` is None.

    Examples
    --------
    >>> load_pairing("top=steam,bottom=reflux", load_plant("wood_berry"))
    (1, 0)
    """
    if source is None:
        return None
    if isinstance(source, str | os.PathLike):
        if Path(source).suffix.lower() not in (".json", ".toml"):
            return parse_pairing(str(source), plant)
        data = read_document(source)
        with located(printable(str(source))):
            return _saved_pairing(data, plant)
    if isinstance(source, Result):
        return _saved_pairing(source.to_dict(), plant)
    return parse_pairing(source, plant)


def _saved_pairing(data: Mapping[str, Any], plant: Plant) -> tuple[int, ...]:
    """A result's pairing. It goes by the signals' names where `plant` has the same ones, in any order."""
    pairs = data.get("pairing") or _by_folded(data.get("specification")).get("pairing")
    if not isinstance(pairs, list) or None in pairs:
        raise InputError("This holds no pairing of every output. Give a result of pair that found one.")
    own = _by_folded(data.get("plant"))
    outputs, inputs = own.get("outputs", ()), own.get("inputs", ())
    if sorted(map(str, outputs)) != sorted(plant.outputs) or sorted(map(str, inputs)) != sorted(plant.inputs):
        return parse_pairing(pairs, plant)
    by_name = zip(outputs, parse_pairing(pairs, plant), strict=True)
    return parse_pairing({output: inputs[j] for output, j in by_name}, plant)


def _is_scheduled() -> InputError:
    return InputError(
        "This controller is a gain schedule, which serves simulate and export. For "
        "anything else take the frozen PID at one value: in Python, result.controller.at(value)."
    )


def _is_lure() -> str:
    return f"a Lur'e system, not a linear plant. Use it with: {verb('sync', 'synchronize')}"


def _find(source: PathLike) -> PathLike | None:
    if is_file(source):
        return source
    return {folded(name): path for name, path in example_files().items()}.get(folded(source))


def _missing(source: PathLike) -> PathLike:
    """Refuse a bare word, which may be a misspelled example. Reading any other path tells what is wrong."""
    if re.search(r"[./\\]", str(source)) or os.path.isdir(source):
        return source
    if lure_example(source):
        raise InputError(f"{source}: This is {_is_lure()}")
    near = suggestion(str(source), example_files())
    near = near if near.endswith("?") else nearest_file(source)
    raise InputError(
        f"'{printable(str(source))}' is neither a file nor a bundled example. "
        + (near or f"Check the path, or list the examples with: {verb('examples')}")
    )


def _is_formula(text: str) -> bool:
    if re.search(r"\.[A-Za-z]{2,5}$", text) or os.path.isdir(text):
        return False
    return bool(re.search(r"[()^*+]", text) or re.fullmatch(r"[\W\d]*\d[\W\dseSE]*|s", text))


def _held(source: Any, key: str) -> Any:
    """What a result object holds under `key`; anything else is itself."""
    if getattr(source, key, True) is None:
        raise _nothing_held(key, getattr(source, "status", None))
    return getattr(source, key, source)


def _nothing_held(key: str, status: Any) -> InputError:
    why = f" (its status is {printable(str(status))})" if status else ""
    return InputError(f"This result holds no {key}{why}. Use the result of a run that found one.")


def _by_folded(data: Any) -> dict[str, Any]:
    return {folded(key): value for key, value in data.items()} if isinstance(data, Mapping) else {}


def _inner(data: Mapping[str, Any], key: str) -> Any:
    """The table that a saved result holds under `key`."""
    found = [value for name, value in data.items() if folded(name) == key]
    if len(found) > 1:
        raise InputError(f"The key '{key}' is given twice. Keep one.")
    if found[0] is None:
        raise _nothing_held(key, _by_folded(data).get("status"))
    with located(key):
        return without_format(found[0]) if isinstance(found[0], Mapping) else found[0]


def _controller_in(data: Any, plant: Plant | None, folder: Path) -> PID | Diagram:
    from .target_files import holds_target_settings, read_target_settings

    if isinstance(data, Mapping) and holds_target_settings(data):
        with naming_flags(None):
            return read_target_settings(data, plant, folder)
    return _build("controller", data)


def _build(kind: str, data: Any) -> Any:
    """The plant or the controller that a document describes or, if it is a saved result, holds."""
    from .layouts import build_controller, build_plant

    @naming_flags(None)  # a file's keys are not flags, even where a flag has the same name
    def build(table: Any) -> Plant | PID | Diagram:
        if isinstance(table, Plant if kind == "plant" else PID | Diagram):
            return table
        if kind == "plant":
            return build_plant(table)
        if "schedule" in _by_folded(table):
            raise _is_scheduled()
        return _build_diagram(table) if "equations" in _by_folded(table) else build_controller(table)

    other = "controller" if kind == "plant" else "plant"
    keys = _by_folded(data).keys()
    if kind == "plant" and "sector" in keys | _by_folded(_by_folded(data).get("system")).keys():
        raise InputError(f"This holds {_is_lure()}")
    if not keys & _TELLING_KEYS[kind]:
        if kind in keys:
            table = _inner(data, kind)
            with located(kind):
                return build(table)
        if keys & {other, *_TELLING_KEYS[other]}:
            raise InputError(
                f"This holds a {other} and no {kind}. Give the plant first, then the controller."
            )
    return build(data)


def _build_diagram(table: Mapping[str, Any]) -> Diagram:
    """The diagram that the keys `equations` and `parts` describe."""
    keys = _by_folded(table)
    for key in keys.keys() - {"equations", "parts", "name", "source", "note"}:
        raise InputError(f"The key '{printable(key)}' cannot be used together with equations. Remove it.")
    equations, parts = keys["equations"], keys.get("parts")
    if not (isinstance(equations, list | tuple) and all(isinstance(line, str) for line in equations)):
        raise InputError('equations must be a list of texts, such as ["e = r - y", "u = K e"].')
    if not (isinstance(parts, Mapping) and all(isinstance(x, Mapping | Plant) for x in parts.values())):
        raise InputError("parts must be a table that gives each block the keys of a plant, such as G.")
    blocks = {}
    for name, part in parts.items():
        with located(f"parts.{printable(str(name))}"):
            blocks[name] = load_plant(part)
    return Diagram(equations, blocks)


def _named(data: dict[str, Any], where: str, name: str) -> Any:
    """The entry `name` of a file's controllers, or the whole file where none is named or listed."""
    listed = _listed_controllers(data)
    if not listed:
        if name:
            raise InputError(f"There are no named controllers in {printable(where)}. Give a controller file.")
        return data
    if not name:
        options = printable(", ".join(f"{where}:{key}" for key in listed))
        raise InputError(f"Name one of its controllers: {options}.")
    return listed[name if name in listed else choice("The controller's name", name, listed)]


def _listed_controllers(data: Mapping[str, Any]) -> dict[str, Any]:
    """A plant's `controllers`, a comparison's designs by method, or a trade-off's by the bound on Ms."""
    keys = _by_folded(data)
    if isinstance(keys.get("controllers"), dict):
        return keys["controllers"]
    entries = keys.get("designs") or keys.get("points")
    listed = {}
    for entry in map(_by_folded, entries if isinstance(entries, list) else ()):
        name = f"{entry['ms']:.4g}" if isinstance(entry.get("ms"), int | float) else str(entry.get("method"))
        listed[name] = {"controller": entry.get("controller"), "status": entry.get("status")}
    return listed
