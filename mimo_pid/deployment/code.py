"""The runtime as source code.

Users' text reaches the code in three ways only: `identifiers`, `comment`, and Python's own `ascii`. Every
template puts a prefix or a suffix on an identifier, so none can be a keyword.

An identifier has at most 24 ASCII letters, digits and underscores, with a number added where two differ only
in case or punctuation. Accents are dropped and Greek is spelled out; a name with nothing left becomes u1, y2
and so on. The Structured Text has no loop with equal bounds, which matiec skips.
"""

from __future__ import annotations

import dataclasses
import re
import unicodedata
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.disk import PathLike
from ..simulation.digital.diagram_runtime import DiagramCoefficients
from ..simulation.digital.runtime import HUGE, Coefficients
from ..simulation.digital.scheduled_runtime import SCHEDULED, CoefficientTable

LANGUAGES = {".py": "python", ".c": "c", ".h": "h", ".st": "st"}
_LONGEST = 24  # with its prefix, within the 31 characters that every linker and PLC tells apart


def language_of(path: PathLike) -> str:
    """The language that the name of a file asks for."""
    if Path(path).suffix.lower() not in LANGUAGES:
        raise InputError(f"{path}: The name must tell the language. End it in {', '.join(LANGUAGES)}.")
    return LANGUAGES[Path(path).suffix.lower()]


def identifiers(names: Sequence[str], fallback: str) -> list[str]:
    """ASCII letters, digits and single inner underscores for each name, distinct in any letter case.

    Examples
    --------
    >>> identifiers(["Débit (kg/h)", "ΔP", "flow", "FLOW", "温度"], "y")
    ['Debit_kg_h', 'delta_P', 'flow', 'FLOW_2', 'y5']
    """
    stems = [_stem(name) or f"{fallback}{k + 1}" for k, name in enumerate(names)]
    chosen: dict[int, str] = {}
    taken: set[str] = set()
    for k in sorted(range(len(names)), key=lambda k: stems[k] != names[k]):  # a valid name keeps itself
        word, count = stems[k], 1
        while word.lower() in taken or (count > 1 and word.lower() in map(str.lower, stems)):
            count += 1
            word = f"{stems[k][: _LONGEST - 4].rstrip('_')}_{count}"
        chosen[k] = word
        taken.add(word.lower())
    return [chosen[k] for k in range(len(names))]


def block_name(name: str) -> str:
    """The identifier that the names in C begin with."""
    stem = _stem(name)
    return stem if stem[:1].isalpha() else _stem(f"pid {stem}")


def _stem(name: str) -> str:
    def spelled(character: str) -> str:
        words = unicodedata.name(character, "").split()
        if words[:1] == ["GREEK"]:
            return f" {words[-1].lower()} "
        return "" if unicodedata.combining(character) else character

    text = "".join(map(spelled, unicodedata.normalize("NFKD", name.replace("ß", "ss"))))
    return "_".join(re.findall("[A-Za-z0-9]+", text))[:_LONGEST].rstrip("_")


def comment(text: str) -> str:
    """Text that cannot end a comment, open one, or form a trigraph or a pragma: the rest is spelled out."""
    return re.sub(r"[^A-Za-z0-9 _.,:;+=%/()\[\]'-]", lambda found: f"<U+{ord(found[0]):04X}>", text[:200])


def real(value: float) -> str:
    """A literal that all three languages read back as the same double."""
    digits, mark, power = repr(float(value) + 0.0).partition("e")
    if "." not in digits:
        digits += ".0"
    return digits + mark.upper() + power


def render(
    language: str,
    coefficients: Coefficients | DiagramCoefficients | CoefficientTable,
    name: str,
    preamble: Sequence[str],
    sample_time: float,
    unit: str,
    seconds: float | None,
) -> str:
    """The source of the controller in one of the `LANGUAGES`."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(real=real, reals=lambda row: ", ".join(map(real, row)), ascii=ascii)
    table = coefficients if isinstance(coefficients, CoefficientTable) else None
    if isinstance(coefficients, CoefficientTable):
        coefficients = coefficients.rows[0]
    numbers = dataclasses.asdict(coefficients)
    is_diagram = isinstance(coefficients, DiagramCoefficients)
    if isinstance(coefficients, DiagramCoefficients):
        layout = _diagram_layout(coefficients, numbers, language)
    else:
        layout = {"coupled": coefficients.tracking_matrix is not None, "loads": [], "plain": {}}
        if layout["coupled"] and language != "python":
            del numbers["tracking"]  # the matrix holds it, and a strict compiler refuses an unused constant
    schedule = None if table is None else _schedule_layout(table, numbers, language)
    signals = {}
    for key, letter in (("inputs", "u"), ("outputs", "y")):
        names = numbers.pop(key)
        signals[key] = [
            {"name": given, "id": word, "comment": comment(given)}
            for given, word in zip(names, identifiers(names, letter), strict=True)
        ]
    template = f"diagram_{language}" if is_diagram and language != "python" else language
    runtime = "diagram_runtime.py" if is_diagram else "runtime.py"
    return environment.get_template(f"{template}.jinja").render(
        **signals,
        matrices={key: x for key, x in numbers.items() if np.ndim(x) == 2},
        vectors={key: x for key, x in numbers.items() if np.ndim(x) == 1},
        **layout,
        is_diagram=is_diagram,
        schedule=schedule,
        name=name,
        preamble=[comment(line) for line in preamble],
        sample_time=sample_time,
        unit=comment(unit),
        seconds=seconds,
        huge=HUGE,
        runtime=_runtime_source(runtime) + ("" if table is None else _scheduled_source()),
    )


def _runtime_source(file: str) -> str:
    return (files("mimo_pid.simulation.digital") / file).read_text("utf-8")


def _scheduled_source() -> str:
    """The scheduled runtime, to follow the plain one in one file: less its docstring and that import."""
    return (
        "\n\nfrom dataclasses import replace\n"
        + _runtime_source("scheduled_runtime.py").partition("Runtime, Vector\n")[2]
    )


def _schedule_layout(table: CoefficientTable, numbers: dict[str, Any], language: str) -> dict[str, Any]:
    """What the templates need of a schedule. Except in Python, its gains are taken out of `numbers`."""
    names = [*SCHEDULED, *(key for key in ("tracking", "tracking_matrix") if numbers.get(key) is not None)]
    if language != "python":
        for key in names:
            del numbers[key]
    inputs = len(table.rows[0].inputs)
    by_point = [{key: getattr(row, key) for key in names} for row in table.rows]
    return {
        **{key: getattr(table, key) for key in ("signal", "kind", "index", "start", "points")},
        "comment": comment(table.signal),
        "gains": SCHEDULED,
        "by_point": by_point,
        "tables": {
            key: np.reshape([row[key] for row in by_point], (len(by_point) * inputs, -1)) for key in names
        },
    }


def _diagram_layout(c: DiagramCoefficients, numbers: dict[str, Any], language: str) -> dict[str, Any]:
    """The sizes that the templates of a diagram need. What is no real number is taken out of `numbers`."""
    lines = len(c.delay_samples)
    plain = {key: numbers.pop(key) for key in ("setpoints", "loads", "delay_samples", "sweeps")}
    if not lines and language != "python":
        del numbers["delay_fraction"]  # neither C nor Structured Text has an empty array
    # The delays share one array, in which each has a ring of its own.
    ends = np.cumsum([0, *(samples + 1 for samples in c.delay_samples)]).tolist()
    return {
        "plain": plain,
        "counts": {"line_first": ends[:-1], "line_last": [end - 1 for end in ends[1:]]} if lines else {},
        "loads": [{"id": name} for name in c.loads],
        "unfollowed": len(c.outputs) - len(c.setpoints),
        "readings": len(c.reading_point),
        "states": len(c.law) - len(c.inputs) - lines,
        "lines": lines,
        "stored": ends[-1],
        "sweeps": c.sweeps,
    }
