"""Diagrams by name, each as a specification that users can print and edit.

Each minimizes the IAE after output steps, loads and set-point steps, and has set-point weights. Its noise
gain is at most three times that of the same diagram with PI blocks. A decoupler starts from the inverse of
the steady gain, and feedforward from the ratio of the two models.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...analysis.commissioning import USUAL_OVERSHOOT
from ...errors import InputError
from ...models import Array, Plant, Scaling
from ...models.members import part
from ..refusals import slow_gain
from ..specification import errors_settle_under_loads
from ..staged.speed import gain_caps

DIAGRAMS = ("cascade", "feedforward", "decoupler", "lead-lag-decoupler", "smith")
NOISE = "noise gain"
"""The name of the bound whose value comes from the same diagram with PI blocks."""

_DELAY_ERROR = 0.2  # of the longest dead time, that a Smith predictor must bear
_FEEDFORWARD_PEAK = 3.0  # of the inputs' response to a load, over what the load needs at rest
_SETPOINT_SCALE = 5.0  # makes the set-point response, which only the weights shape, a lesser goal
_DIGITS = 4


def diagram_name(structure: object) -> str | None:
    """The ready diagram that a structure names, if it names one."""
    word = structure.strip().casefold().replace("_", "-") if isinstance(structure, str) else ""
    word = {"smith-predictor": "smith", "static-decoupler": "decoupler"}.get(word, word)
    return word if word in DIAGRAMS else None


def ready_spec(
    name: str, plant: Plant, scales: Scaling, terms: str, pairing: Sequence[int] | None, ms: float
) -> dict[str, Any]:
    """The diagram with the demands of the default design.

    Its bound on noise is only a cap on speed so far.
    """
    p, m = plant.shape
    if name == "cascade" and p != 2 * m:
        raise InputError(
            "A cascade needs an intermediate and a final output for each input, in that order. The plant "
            f"has {p} outputs and {m} inputs."
        )
    if name != "cascade" and p != m:
        raise InputError(
            f"The structure '{name}' needs as many inputs as outputs. Write a specification for this plant."
        )
    loops: dict[str, Any] = {"type": terms}
    if m > 1:
        loops |= {"structure": "diagonal"} if pairing is None else {"pairing": list(pairing)}
    y = "y2" if name == "cascade" else "y"
    inner = part(plant, np.arange(m), np.arange(m))
    cap = gain_caps([inner], Scaling(scales.inputs, scales.outputs[:m]), list(range(m))).max()
    spec: dict[str, Any] = {
        "name": name,
        "scaling": "auto",
        "equations": ["e = r - y", "u = C e + W r"],
        "blocks": {"C": loops, "W": {"type": "setpoint-weights", "of": "C"}},
        "minimize": [
            {"name": "IAE after output steps", "kind": "iae", "from": y, "to": y},
            {"name": "IAE after input loads", "kind": "iae", "from": "u", "to": y},
            {"name": "IAE after set-point steps", "kind": "iae", "from": "r", "to": f"r - {y}"},
        ],
        "require": [
            {"name": "peak of S", "kind": "gain", "from": y, "to": y, "max": ms},
            {"name": "peak of S at the inputs", "kind": "gain", "from": "u", "to": "u", "max": ms},
            {"name": NOISE, "kind": "gain", "from": "n", "to": "u", "max": rounded(cap)},
        ],
    }
    if errors_settle_under_loads(plant) if name != "cascade" else plant.load_model is not None:
        spec["minimize"].append({"name": "IAE after loads of Gd", "kind": "iae", "from": "d", "to": y})
    if plant.lasting_poles.real.max(initial=0.0) <= 0:
        spec["require"].append({"kind": "overshoot", "max": f"{USUAL_OVERSHOOT:g}%"})
    if m == 1 and name != "cascade":
        del spec["require"][1]
    {"cascade": _cascade, "feedforward": _feedforward, "smith": _smith}.get(name, _decoupler)(
        spec, plant, scales, pairing
    )
    return spec


def scale_goals(spec: dict[str, Any], values: Sequence[float]) -> None:
    """Make each goal count by its ratio to these values."""
    for goal, value in zip(spec["minimize"], values, strict=True):
        goal["scale"] = rounded(value * (_SETPOINT_SCALE if goal["from"] == "r" else 1.0))


def rounded(value: float) -> float:
    """To the digits that a specification shows."""
    return float(f"{value:.{_DIGITS}g}")


def _cascade(spec: dict[str, Any], plant: Plant, scales: Scaling, pairing: Sequence[int] | None) -> None:
    loops = spec["blocks"]["C"]
    outer = {key: value for key, value in loops.items() if key != "pairing"} | (
        {"structure": "diagonal"} if "pairing" in loops else {}
    )
    spec["equations"] = ["e2 = r - y2", "r1 = Co e2 + W r", "e1 = r1 - y1", "u = Ci e1"]
    spec["blocks"] = {"Co": outer, "Ci": loops, "W": {"type": "setpoint-weights", "of": "Co"}}
    alone = {
        "name": "peak of S of the inner loop alone",
        "kind": "gain",
        "from": "y1",
        "to": "y1",
        "open": ["y2"],
    }
    spec["require"][0]["name"] = "peak of S of the outer loop"
    spec["require"].insert(2, alone | {"max": spec["require"][0]["max"]})


def _feedforward(spec: dict[str, Any], plant: Plant, scales: Scaling, pairing: Sequence[int] | None) -> None:
    if plant.load_model is None or not errors_settle_under_loads(plant):
        raise InputError(
            "Feedforward needs the model of loads that the inputs can make up for. Add Gd to the plant."
        )
    s = 1e-6 * plant.rates[0]
    at_rest = -np.linalg.solve(plant.response(s).real, plant.load_model.response(s).real)
    lag, lead = 1 / np.median(plant.load_model.rates[:1]), 1 / plant.rates[0]
    delay = max(_least_delay(plant.load_model) - _least_delay(plant), 0.0)
    rows: list[list[str]] = []
    parameters: dict[str, dict[str, float]] = {}
    for i, gains in enumerate(at_rest):
        rows.append([])
        for j, gain in enumerate(gains):
            k, a, b, L = (
                f"{word}{i + 1}{j + 1}" if at_rest.size > 1 else word
                for word in ("k", "lead", "lag", "delay")
            )
            rows[-1].append(f"{k} ({a} s + 1) exp(-{L} s) / ({b} s + 1)")
            parameters |= {k: {"start": rounded(gain)}, a: {"start": rounded(min(lead, lag)), "min": 0}}
            parameters |= {
                b: {"start": rounded(lag), "min": rounded(lag / 1000)},
                L: {"start": rounded(delay), "min": 0},
            }
    spec["equations"][1] += " + F d"
    spec["blocks"]["F"] = {"formula": rows}
    spec["parameters"] = parameters
    needed = np.linalg.norm(at_rest / scales.inputs[:, None], 2)
    spec["require"].append(
        {
            "name": "inputs' response to the loads",
            "kind": "gain",
            "from": "d",
            "to": "u",
            "max": rounded(_FEEDFORWARD_PEAK * needed),
        }
    )


def _decoupler(spec: dict[str, Any], plant: Plant, scales: Scaling, pairing: Sequence[int] | None) -> None:
    """Ones on the pairing, and cross terms that start from the inverse of the steady gain."""
    m = plant.shape[1]
    if m == 1 or pairing is None:
        raise InputError("A decoupler is for two loops or more. Leave the structure out.")
    inverse: Array = np.linalg.pinv(slow_gain(plant))
    own = inverse[pairing, range(m)]
    inverse = inverse / np.where(own == 0, 1.0, own)
    lag = rounded(1 / np.median(plant.rates))
    rows: list[list[str | int]] = []
    parameters: dict[str, dict[str, float]] = {}
    for i in range(m):
        rows.append([])
        for j in range(m):
            k, a, b = (f"{word}{i + 1}{j + 1}" for word in ("d", "lead", "lag"))
            is_dynamic = spec["name"] != "decoupler"
            rows[-1].append(1 if pairing[j] == i else f"{k} ({a} s + 1) / ({b} s + 1)" if is_dynamic else k)
            if pairing[j] != i:
                parameters[k] = {"start": rounded(inverse[i, j])}
                parameters |= (
                    {a: {"start": lag, "min": 0}, b: {"start": lag, "min": rounded(lag / 1000)}}
                    if is_dynamic
                    else {}
                )
    spec["equations"] = ["e = r - y", "v = C e + W r", "u = D v"]
    spec["blocks"] |= {
        "C": {"type": spec["blocks"]["C"]["type"], "structure": "diagonal"},
        "D": {"formula": rows},
    }
    spec["parameters"] = parameters


def _smith(spec: dict[str, Any], plant: Plant, scales: Scaling, pairing: Sequence[int] | None) -> None:
    if len(plant.lasting_poles) or not len(plant.delays):
        raise InputError("A Smith predictor is for a stable plant with dead time. Leave the structure out.")
    spec["equations"] = ["e = r - y + Gm u - Gf u", "u = C e + W r"]
    spec["blocks"] |= {"Gm": "plant", "Gf": "plant without delay"}
    # An error θ in a dead time is a relative error of at most |θ s / (θ s / 2 + 1)|, with 5 % to spare.
    error = _DELAY_ERROR * plant.delays.max()
    weight = f"{rounded(1.05 * error)} s / ({rounded(error / 2)} s + 1)"
    name = f"T under a {100 * _DELAY_ERROR:.0f} % error in the dead time"
    spec["require"].append({"name": name, "kind": "gain", "from": "n", "to": "y", "weight": weight, "max": 1})


def _least_delay(plant: Plant) -> float:
    if plant.elements:
        return min((g.delay for row in plant.elements for g in row if not g.is_zero), default=0.0)
    return float(plant.delays.min()) if len(plant.delays) else 0.0
