"""What the arguments of `design` add to a specification: a PID where it has no equations, and bounds."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from ...analysis import best_pairing
from ...errors import InputError, argument, choice
from ...models import Plant
from ...models.signal_graph import parse_equations
from ...options import parse_number, parse_structure
from ..specification import TERMS
from .circuit import is_cascade

OPTIONS = ("structure", "pairing", "terms", "tf", "scaling", "uncertainty", "sample_time")
BOUNDS = ("ms", "mt", "mq", "input_ms", "disk_margin", "overshoot")
"""The options of `design` that go with a specification."""


def completed(
    table: dict[str, Any], plant: Plant, options: Mapping[str, Any], is_ready: bool
) -> tuple[dict[str, Any], bool]:
    """The table, with the PID that the flags describe if it has no equations, and whether it had none."""
    table, terms = copy.copy(table), choice("terms", options["terms"], TERMS)
    is_pid = not table.get("equations")
    if is_pid and table.get("blocks"):
        raise InputError(
            'The blocks need equations that use them, such as ["e = r - y", "u = C e"]. Add them.'
        )
    if is_pid:
        pattern = parse_structure(
            options["structure"],
            plant,
            best_pairing=best_pairing,
            terms=terms,
            pairing=options["pairing"],
        )
        masks = dict(zip(("kp", "ki", "kd"), pattern.free.astype(int).tolist(), strict=True))
        table["blocks"] = {"C": {"type": terms, "structure": masks}}
        if "d" in terms:
            table["blocks"]["C"]["tf"] = options["tf"]
        table["equations"] = ["e = r - y", "u = C e"]
        if table.pop("setpoint_weights", False):
            table["blocks"]["W"] = {"type": "setpoint-weights", "of": "C"}
            table["equations"][1] = "u = C e + W r"
    elif not is_ready:
        for key in ("structure", "pairing", "tf", "terms"):
            if options[key] not in (None, "pid"):
                raise InputError(
                    f"The equations and blocks describe the controller, so {argument(key)} has no "
                    "use. Set it in a block."
                )
    if not table.get("minimize") and not table.get("require") and all(options[key] is None for key in BOUNDS):
        raise InputError("It asks for nothing. Add a [[minimize]] or a [[require]].")
    return table, is_pid


def flag_bounds(
    table: Mapping[str, Any], plant: Plant, options: Mapping[str, Any], skip: Sequence[str]
) -> list[dict[str, Any]]:
    """The requirements that flags state."""
    p, m = plant.shape
    y, noise = "y", "n"
    if p > m and _reads_inner_outputs(table["equations"]):  # the bounds are of a cascade's final outputs
        y, noise = "y2", ", ".join(f"n[{k}]" for k in range(p - m, p))
    gains = {"ms": (y, y), "mt": (noise, y), "mq": ("n", "u"), "input_ms": ("u", "u")}
    found: list[dict[str, Any]] = []
    for key in BOUNDS:
        value = options[key]
        if value is None or key in skip or str(value).strip() == "inf":
            continue
        if key in gains:
            bound = parse_number(key, value, above=0)
            found.append(
                {
                    "name": argument(key),
                    "kind": "gain",
                    "from": gains[key][0],
                    "to": gains[key][1],
                    "max": bound,
                }
            )
        elif key == "overshoot":
            found.append({"kind": key, "max": value})
        else:
            found += [
                {"kind": key, "at": at, "min": value} for at in (["u"] if plant.shape == (1, 1) else ["u", y])
            ]
    return found


def _reads_inner_outputs(equations: object) -> bool:
    """Faulty equations read none. The check of the whole file names the fault and its place."""
    texts = [str(equation) for equation in equations] if isinstance(equations, list | tuple) else []
    try:
        return is_cascade(parse_equations(texts))
    except InputError:
        return False
