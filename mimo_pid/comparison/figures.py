"""The figures by which a stable loop is compared: integrals of error, margins and commissioning findings."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from lmi import Deadline, OutOfTime

from ..analysis import loop_margins
from ..analysis.commissioning import commission
from ..models import Controller, Plant, Scaling, with_uncertainty
from ..simulation import Simulation, simulate
from .result import Entry, LeastMargins

_MARGIN_SECONDS = 20.0  # for one controller; after that its margins are lower bounds
_GRACE_SECONDS = 1.5  # beyond the time limit, for the controller that was found as the time ran out
_OFFSET = 0.05  # an error that ends above this share of its peak does not go away
_END = 0.05  # the share of a run that counts as its end


def with_figures(entry: Entry, plant: Plant, scales: Scaling, deadline: Deadline) -> Entry:
    """The entry with its responses and margins, or with a warning where they cannot be found."""
    stage = deadline.extended(_GRACE_SECONDS)
    try:
        with stage.enforced():
            stage.check()
            entry = _with_integrals(entry, simulate(plant, entry.controller, ideal=True), scales)
        entry = _with_commissioning(entry, plant, scales, stage)
        margins = _least_margins(plant, entry.controller, stage.within(_MARGIN_SECONDS))
    except OutOfTime:
        return dataclasses.replace(
            entry, warnings=(*entry.warnings, "The time ran out before its responses.")
        )
    except ValueError as error:
        return dataclasses.replace(entry, warnings=(*entry.warnings, str(error)))
    return dataclasses.replace(entry, margins=margins)


def _with_integrals(entry: Entry, run: Simulation, scales: Scaling) -> Entry:
    """The IAE for each kind of step and the effort, for steps of one scale each."""
    sizes = {
        "setpoint": dict(zip(run.plant.outputs, scales.outputs, strict=True)),
        "load": dict(zip(run.plant.inputs, scales.inputs, strict=True)),
    }
    iae, effort = {"setpoint": 0.0, "load": 0.0}, 0.0
    for metrics, error in zip(run.metrics, np.abs(run.r - run.y) / scales.outputs, strict=True):
        size = sizes.get(metrics.kind, {}).get(metrics.signal, 1.0)
        error = np.where(metrics.iae_by_output > 0, error, 0.0)  # a cascade's inner output has no set point
        end = error[-max(int(_END * len(error)), 1) :]
        has_offset = end.max(axis=1).min() > _OFFSET * error.max()
        integral = math.inf if has_offset else float(size * (metrics.iae_by_output / scales.outputs).sum())
        iae[metrics.kind] = iae.get(metrics.kind, 0.0) + integral
        effort += float(size * (metrics.effort_by_input / scales.inputs).sum())
    return dataclasses.replace(
        entry,
        simulation=run,
        iae=iae["setpoint"] + iae["load"],
        setpoint_iae=iae["setpoint"],
        load_iae=iae["load"],
        disturbance_iae=iae.get("disturbance"),
        effort=effort,
    )


def _with_commissioning(entry: Entry, plant: Plant, scales: Scaling, deadline: Deadline) -> Entry:
    if entry.peaks is None:
        return entry
    found = commission(
        plant, entry.controller, scales, ms=entry.peaks.ms, mq=entry.peaks.mq, deadline=deadline
    )
    return dataclasses.replace(entry, commissioning=found)


def _least_margins(plant: Plant, K: Controller, deadline: Deadline) -> LeastMargins | None:
    seconds = deadline.remaining
    if not seconds:
        return None
    found = loop_margins(with_uncertainty(plant, "none"), K, multiloop=False, time_limit=seconds)
    if not found.gain:
        return None
    down = min(1 / span.low if span.low > 0 else math.inf for span in found.gain)
    return LeastMargins(min(down, *(span.high for span in found.gain)), min(found.phase))
