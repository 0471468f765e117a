"""The user's options for a rule, checked against the plant."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...analysis import pair, parse_pairing
from ...errors import InputError, choice, located
from ...files import load_plant
from ...models import Array, Element, Plant, as_matrix, as_vector
from .case import Case


def per_loop(name: str, value: Any, plant: Plant, above: float = 0.0, below: float = math.inf) -> Array:
    """One number for each output, strictly between the limits."""
    values = as_vector(name, np.squeeze(value) if np.size(value) == 1 else value, plant.shape[0])
    if ((values <= above) | (values >= below)).any():
        span = f"above {above:g}" + (f" and below {below:g}" if below < math.inf else "")
        raise InputError(
            f"{name} cannot be {', '.join(f'{x:g}' for x in np.unique(values))}. Give values {span}."
        )
    return values


def bounds_of(**bounds: float | None) -> dict[str, float]:
    """The finite bounds that were given."""
    given = {key: float(as_vector(key, x, 1)[0]) for key, x in bounds.items() if x not in (None, math.inf)}
    for key, value in given.items():
        if value <= (0 if key == "mq" else 1):
            usual = "a positive number" if key == "mq" else "more than 1; 1.2 to 2 is usual"
            raise InputError(f"No rule meets {key} = {value:g}. Give {usual}.")
    return given


def pairing_of(plant: Plant, pairing: Any, structure: Any, central: bool = False) -> tuple[int, ...] | None:
    """The input of each output; None for a rule that uses all inputs together."""
    p, m = plant.shape
    if m < p:
        raise InputError(f"The plant has {p} outputs but only {m} inputs. Drop an output or add an input.")
    if isinstance(structure, str):
        structure = None if choice("structure", structure, ("full", "diagonal")) == "full" else "diagonal"
    if central:
        if structure is not None and p > 1:
            raise InputError("The rule gives a full controller. Leave the structure out, or use 'blt'.")
        return None
    if pairing is not None:
        return parse_pairing(pairing, plant)
    if structure is None or isinstance(structure, str):
        return _recommended(plant)
    mask = (
        None
        if isinstance(structure, dict)
        else as_matrix("The mask (inputs x outputs)", structure, m, p) != 0
    )
    if mask is None or (mask.sum(axis=0) != 1).any() or (mask.sum(axis=1) > 1).any():
        raise InputError("A rule takes a mask only as a pairing. Give each output one input of its own.")
    return tuple(mask.argmax(axis=0).tolist())


def _recommended(plant: Plant) -> tuple[int, ...]:
    """The choice of `pair`, or the plant's own order where that has none."""
    try:
        pairs = pair(plant, top=1, time_limit=10).pairing if plant.shape != (1, 1) else None
    except InputError:
        pairs = None
    found = tuple(int(j) for j in pairs or () if j is not None)
    return found if len(found) == plant.shape[0] else tuple(range(plant.shape[0]))


def case_of(plant: Plant, pairs: tuple[int, ...] | None, terms: str, options: dict[str, Any]) -> Case:
    """The plant with its paired inputs in order, and the options for each loop."""
    ranges = {"damping": (0.0, 1.0), "dominance": (1.0, math.inf), "kp": (-math.inf, math.inf)}
    settings: dict[str, Any] = {}
    for key, value in options.items():
        if value is None:
            continue
        if key == "tf":
            settings[key] = float(as_vector(key, value, 1)[0])
            if settings[key] < 0:
                raise InputError(f"tf cannot be {value}. Give 0 or more, or leave it out to have it picked.")
        elif key == "models":
            settings[key] = _models(value, plant.shape[0])
        else:
            settings[key] = per_loop(key, value, plant, *ranges.get(key, ()))
    return Case(plant if pairs is None else _paired(plant, list(pairs)), terms, **settings)


def _models(given: Any, count: int) -> list[Element]:
    entries = given if isinstance(given, list | tuple) else [given]
    if len(entries) != count:
        raise InputError(f"models has {len(entries)} entries. Give one for each of the {count} outputs.")
    with located("models"):
        elements = load_plant([list(entries)]).elements
    assert elements is not None
    return list(elements[0])


def _paired(plant: Plant, pairs: list[int]) -> Plant:
    if pairs == list(range(plant.shape[1])):
        return plant
    labels: dict[str, Any] = {
        "inputs": [plant.inputs[j] for j in pairs],
        "outputs": plant.outputs,
        "Gd": plant.Gd,
    }
    if plant.elements:
        return Plant([[row[j] for j in pairs] for row in plant.elements], **labels)
    if ss := plant.state_space:
        delays = {"input_delay": ss.input_delay[pairs], "output_delay": ss.output_delay}
        return Plant.from_state_space(ss.A, ss.B[:, pairs], ss.C, ss.D[:, pairs], **delays, **labels)
    return Plant(plant.system[:, pairs], **labels)
