"""The steps that drive a loop, and the signals that they name."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, suggestion
from ..models import Plant

_KINDS = {"setpoint": "set point", "load": "load", "disturbance": "disturbance"}


@dataclass(frozen=True)
class Step:
    """A step in the set point of an output, in a load on an input, or in a disturbance d1, d2, ... of `Gd`.

    The signal's name tells which. Where a name is used twice, `kind` ("setpoint", "load" or "disturbance")
    decides. As text, a step is ``[KIND:]SIGNAL[=SIZE][@TIME]``.

    Examples
    --------
    >>> Step("steam", size=-0.5, time=40).size
    -0.5
    """

    signal: str
    size: float = 1.0
    time: float = 0.0
    kind: str = ""

    @property
    def label(self) -> str:
        """The step's signal, as people read it."""
        return f"{self.signal} {_KINDS.get(self.kind, '')}".strip()


def channels(plant: Plant) -> list[tuple[str, str]]:
    """The kind and name of everything that can step, in the order of the loop's inputs."""
    loads = plant.load_model.inputs if plant.load_model else ()
    groups = zip(_KINDS, (plant.outputs, plant.inputs, loads), strict=True)
    return [(kind, name) for kind, names in groups for name in names]


def scenarios_of(plant: Plant, steps: Any) -> list[list[Step]]:
    """One run for a unit step on each channel, or else one run with all the given steps in time order."""
    known = channels(plant)
    if steps is None:
        return [[Step(name, kind=kind)] for kind, name in known]
    if isinstance(steps, Mapping):
        steps = [Step(name, size) for name, size in steps.items()]
    given = steps if isinstance(steps, list | tuple) else [steps]
    return [sorted((_checked(step, known) for step in given), key=lambda step: step.time)]


def _checked(step: Any, known: list[tuple[str, str]]) -> Step:
    size: Any
    time: Any
    if isinstance(step, Step):
        signal = f"{step.kind}:{step.signal}" if step.kind else str(step.signal)
        size, time = step.size, step.time
    elif isinstance(step, str):
        # A name may itself hold "=" or "@", so the longest one that the text starts with comes first.
        names = [name for key in known for name in (key[1], ":".join(key))]
        starts = [name for name in names if f"{step}=".startswith((f"{name}=", f"{name}@"))]
        signal = max(starts, key=len, default=re.split("[=@]", step)[0])
        amount, at, time = step[len(signal) :].partition("@")
        signal, size, time = (
            signal if starts else signal.strip(),
            amount[1:] if amount else 1,
            time if at else 0,
        )
    else:
        raise InputError(f"{step!r} is not a step. Write SIGNAL=SIZE@TIME, such as {known[0][1]}=1@0.")
    matches = [key for key in known if signal in (key[1], ":".join(key))] or [
        key for key in known if signal.casefold() in (key[1].casefold(), ":".join(key).casefold())
    ]
    if not matches:
        near = suggestion(signal, [name for _, name in known])
        raise InputError(f"The plant has no signal '{signal}' to step. {near}")
    if len(matches) > 1:
        options = " or ".join(":".join(key) for key in matches)
        raise InputError(f"The plant has more than one signal '{signal}'. Write {options}.")
    try:
        size, time = (float(str(value).replace("−", "-")) for value in (size, time))
    except ValueError:
        size = time = math.nan
    if not (0 < abs(size) < 1e50 and 0 <= time < math.inf):
        raise InputError(
            f"The step on '{signal}' needs a size other than 0 and a time from 0 on, such as {signal}=0.5@10."
        )
    return Step(matches[0][1], size, time, matches[0][0])
