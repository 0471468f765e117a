"""A measured frequency response, from a table or from python-control."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, located, verb
from ...models import Array, Plant
from ...models.measured import Measured, disorder
from ...models.plant import MAX_SIGNALS
from ..disk import PathLike
from ..schema import shown
from .grid import CellGrid, read_grid

_PARTS = {
    "real": "re|real",
    "imag": "im|imag|imaginary",
    "phase": "phase|angle|arg",
    "magnitude": "mag|magnitude|gain|amplitude",
}
_UNITS = {"db": "db", "abs": "abs|absolute|lin|linear|ratio", "deg": "deg|degrees?|°", "rad": "rad|radians?"}
_TIMES = {"s": "s|sec|seconds?", "min": "min|minutes?", "h": "h|hr|hours?", "ms": "ms", "day": "d|days?"}
_HERTZ = {"Hz": 1.0, "hz": 1.0, "HZ": 1.0, "kHz": 1e3, "khz": 1e3, "mHz": 1e-3, "MHz": 1e6}
_APART = "(?<!/)(?:{})(?!/)"  # in 'gain/valve phase', a word beside the slash is a signal's name
_MAX_TITLE_ROWS = 20
_EXAMPLE = "'frequency [rad/s]', 'G11 real', 'G11 imag', or 'G11 mag [dB]', 'G11 phase [deg]'"


def read_response(path: PathLike) -> Plant:
    """The plant whose frequency response a CSV file or a workbook holds. docs/files.md has the columns."""
    grid = read_grid(path)
    heads = [[str(cell) for cell in row] for row in (grid.comment, *grid.rows[:_MAX_TITLE_ROWS])]
    named = [k for k, row in enumerate(heads) if len(row) > 1 and any(map(_names_frequency, row))]
    first = next((k for k in named if any(map(_parts, heads[k]))), named[0] if named else 1)
    header, place = heads[first], grid.place(first - 1) if first else grid.path
    at = [k for k, name in enumerate(header) if _names_frequency(name)]
    if len(at) != 1:
        raise InputError(
            f"{place}: A table serves as a plant only if it is a frequency response, with one column of "
            f"frequencies and a header such as {_EXAMPLE}. For a log over time, use {verb('identify')}."
        )
    for row in range(first, len(grid.rows)):
        if len(grid.rows[row]) > len(header):
            raise InputError(f"{grid.place(row)}: There are more cells than names in the header. Match them.")
    with located(place):
        factor, time_unit = _frequency_unit(header[at[0]])
        elements: dict[tuple[str, str], dict[str, tuple[int, str]]] = {}
        for k, name in enumerate(header):
            if _parts(name):  # others, such as a coherence, are passed over
                element, part, unit = _column(name)
                if elements.setdefault(element, {}).setdefault(part, (k, unit))[0] != k:
                    raise InputError(f"The column {shown(name)} repeats another. Keep one.")
        outputs, inputs, numbered = _signals(elements)
    w = _numbers(grid, at[0], first)
    if (fault := disorder(w)) is not None:
        raise InputError(f"{grid.place(first + fault[0], at[0])}: {fault[1]}")
    rows = [[_values(grid, first, elements[y, u]) for u in inputs] for y in outputs]
    with located(grid.path):
        names: dict[str, Any] = {} if numbered else {"inputs": inputs, "outputs": outputs}
        data = Measured(factor * w, np.moveaxis(np.array(rows), -1, 0))
        return Plant(data, name=Path(path).stem, time_unit=time_unit, **names)


def from_frd(system: Any) -> Plant:
    """The plant of a python-control FrequencyResponseData."""
    if system.isdtime(strict=True):
        raise InputError("The response is of a system in discrete time. Give one in continuous time.")
    values = system.frdata if hasattr(system, "frdata") else system.fresp
    labels = {"inputs": system.input_labels, "outputs": system.output_labels}
    names = {key: x for key, x in labels.items() if not all(re.fullmatch(r"[uy]\[\d+\]", name) for name in x)}
    return Plant(Measured(system.omega, np.moveaxis(values, -1, 0)), **names)


def _word(words: str, text: str) -> tuple[bool, str]:
    """Whether the text has one of the words, and the text without the last of them."""
    found = list(re.finditer(rf"(?<![^\W\d_])(?:{words})(?![^\W\d_])", text, re.IGNORECASE))
    return (True, f"{text[: found[-1].start()]} {text[found[-1].end() :]}") if found else (False, text)


def _parts(name: str) -> list[tuple[str, str]]:
    """Each part of a response that a column's name mentions, with the rest of the name."""
    found = {part: _word(_APART.format(words), name) for part, words in _PARTS.items()}
    return [(part, rest) for part, (has, rest) in found.items() if has]


def _names_frequency(name: str) -> bool:
    return _word("freq|frequency|omega|w|f|ω", name)[0] and not _parts(name)


def _frequency_unit(name: str) -> tuple[float, str]:
    """The factor to radians per unit of time, and that unit."""
    for word in re.findall("[A-Za-z]+", name):
        if word in _HERTZ:
            return 2 * np.pi * _HERTZ[word], "s"
    for unit, words in _TIMES.items():
        for turn, factor in (("rad|radians?", 1.0), ("cycles?", 2 * np.pi)):
            if _word(rf"(?:{turn})[\s_/]*(?:per[\s_]*)?(?:{words})", name)[0]:
                return factor, unit
    raise InputError(
        f"The column {shown(name)} is ambiguous: hertz and radians differ by 2π. State its unit, as in "
        "'frequency [rad/s]', 'frequency [rad/min]' or 'frequency [Hz]'."
    )


def _column(name: str) -> tuple[tuple[str, str], str, str]:
    """The output and input, the part and the unit that a column's name gives."""
    parts = _parts(name)
    if len(parts) != 1:
        raise InputError(f"The column {shown(name)} does not name one part of a response. Write {_EXAMPLE}.")
    (part, rest), unit = parts[0], ""
    if allowed := {"magnitude": ("db", "abs"), "phase": ("deg", "rad")}.get(part):
        stated = [
            (key, left) for key in allowed for has, left in [_word(_APART.format(_UNITS[key]), rest)] if has
        ]
        if len(stated) != 1:
            options = "[dB] or [abs]" if part == "magnitude" else "[deg] or [rad]"
            raise InputError(f"The column {shown(name)} is ambiguous. State its unit: add {options}.")
        unit, rest = stated[0]
    label = rest.strip(" _.,:-()[]")
    if numbers := re.fullmatch(
        r"[a-z]?[\s_(]*(?:(\d)(\d)|(\d{1,3})[\s_,]+(\d{1,3}))|[gh]?", label, re.IGNORECASE
    ):
        row, column = [str(int(x)) for x in numbers.groups() if x] or ["1", "1"]
        return (row, column), part, unit
    signals = [signal.strip() for signal in label.split("/")]
    if len(signals) != 2 or not all(signals):
        raise InputError(
            f"The column {shown(name)} does not name its element. Write G12 for output 1 and input 2, "
            "or OUTPUT/INPUT with the signals' names."
        )
    return (signals[0], signals[1]), part, unit


def _signals(elements: dict[tuple[str, str], Any]) -> tuple[list[str], list[str], bool]:
    """The outputs and inputs in order, and whether they are numbers."""
    if not elements:
        raise InputError(f"There is no response beside the frequencies. Add columns such as {_EXAMPLE}.")
    sides = [list(dict.fromkeys(side)) for side in zip(*elements, strict=True)]
    numbered = all(re.fullmatch("[0-9]{1,3}", name) for side in sides for name in side)
    if numbered:
        ends = [(min(1, *map(int, side)), min(max(map(int, side)), MAX_SIGNALS + 1)) for side in sides]
        sides = [[str(k) for k in range(low, high + 1)] for low, high in ends]
    for y in sides[0]:
        for u in sides[1]:
            if elements.get((y, u), {}).keys() not in ({"real", "imag"}, {"magnitude", "phase"}):
                has = " and ".join(elements.get((y, u), ())) or "no column"
                raise InputError(
                    f"Output {shown(y)} from input {shown(u)} has {has}. Give either its real and imaginary "
                    "parts or its magnitude and phase, with zeros if there is no effect."
                )
    return sides[0], sides[1], numbered


def _numbers(grid: CellGrid, column: int, first: int) -> Array:
    cells = grid.column(column, first)
    values = grid.numbers(cells) if cells else np.zeros(0)
    for k in np.flatnonzero(np.isnan(values)).tolist():
        what = "The cell is empty" if cells[k] == "" else f"{shown(cells[k])} is not a finite number"
        raise InputError(f"{grid.place(first + k, column)}: {what}. Give the value, or delete the row.")
    return values


def _values(grid: CellGrid, first: int, parts: dict[str, tuple[int, str]]) -> Array:
    read = {part: _numbers(grid, column, first) for part, (column, _) in parts.items()}
    if "real" in read:
        return read["real"] + 1j * read["imag"]
    size, phase = read["magnitude"], read["phase"]
    if parts["magnitude"][1] == "db":
        size = 10 ** (np.minimum(size, 2000) / 20)
    for k in np.flatnonzero(size < 0).tolist():
        place = grid.place(first + k, parts["magnitude"][0])
        raise InputError(f"{place}: The magnitude is negative. If it is in decibels, write [dB] in its name.")
    return size * np.exp(1j * (np.radians(phase) if parts["phase"][1] == "deg" else phase))
