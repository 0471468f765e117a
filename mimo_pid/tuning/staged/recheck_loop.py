"""From a search's result to a checked one: what the exact check finds goes back into the search."""

from __future__ import annotations

import dataclasses

import numpy as np

from lmi import Deadline

from ...models import PID, Plant
from ..checks import TOLERANCE, DesignCheck, check_controller
from .as_built import check_in_z
from .gain_layout import TunedLayout
from .workbench import Workbench

_ROUNDS = 5
_SEARCH_SHARE = 0.7  # of a time limit; the rest is for the exact check
_OVERCORRECTION = 1.2  # on the logarithm of a miss, so that the next round lands inside
_SAMPLED_RETREAT = 0.7  # on ms - 1, where the sampled loop is unstable


def search_deadline(deadline: Deadline) -> Deadline:
    """When the search must end, so that its result can still be checked."""
    return deadline.within(_SEARCH_SHARE * deadline.remaining)


def verified(
    bench: Workbench, tuning: TunedLayout, plant: Plant, deadline: Deadline
) -> tuple[TunedLayout, DesignCheck] | None:
    """The tuning, or one near it, with an exact check that it passes. A mere start does not count."""
    current: TunedLayout | None = tuning
    for _ in range(_ROUNDS):
        if current is None or not (current.tuned.feasible and current.tuned.moved):
            return None
        bench.progress("checking on the exact plant")
        K, frame = current.controller, bench.frame
        if bench.spec.discrete:
            found = check_in_z(K, frame.cases, bench.spec, deadline)
        else:
            found = check_controller(K, frame.cases, frame.families, bench.spec, deadline, plant=plant)
        if found.meets(bench.spec) and model_peak(found) <= bench.spec.model_ms * (1 + TOLERANCE):
            return current, found
        if bench.deadline.expired:
            current = _slowed(bench, current) if found.stable and not deadline.expired else None
        else:
            current = _retuned(bench, current, found)
    return None


def model_peak(found: DesignCheck) -> float:
    """The peak of S at either side, on the given models."""
    models = [trial.reached for trial in found.trials if trial.kind == "model"]
    return max(reached.get(name, 0.0) for reached in models for name in ("ms", "input_ms"))


def _retuned(bench: Workbench, tuning: TunedLayout, found: DesignCheck) -> TunedLayout | None:
    """The search again, with what the check has shown."""
    members = [trial.plant for trial in found.trials if trial.kind == "worst_case"]
    is_stable = all(trial.stable for trial in found.trials if trial.kind != "worst_case")
    if not (is_stable or bench.spec.discrete):
        return None
    if is_stable and (bench.spec.discrete or bench.spec.block):
        _tighten(bench, found)
    if not is_stable or any(verdict.stable is False for verdict in found.sampled):
        # Near the Nyquist frequency the sampled loop has more gain than the delayed one.
        bench.spec = dataclasses.replace(bench.spec, ms=round(1 + _SAMPLED_RETREAT * (bench.spec.ms - 1), 3))
    bench.add_members(members, tuning.controller)
    at = np.array([w for trial in found.trials for w in trial.at.values() if 0 < w < np.inf])
    peaks = np.r_[tuning.tuned.peaks, np.outer(at, (0.99, 1.0, 1.01)).ravel()]
    start = bench.slowed_until_stable(tuning.controller, members)
    again = None if start is None else bench.improve(tuning.layout, start, peaks)
    return None if again is None else again.counting_as_moved()


def _tighten(bench: Workbench, found: DesignCheck) -> None:
    """Make room in the search for what rounding or sampling has added to each peak."""
    limits = bench.spec.all_limits | {"model_ms": bench.spec.model_ms}
    for name, value in (found.reached | {"model_ms": model_peak(found)}).items():
        if limits[name] * (1 + TOLERANCE) < value < np.inf:
            bench.room[name] = bench.room.get(name, 1.0) * (limits[name] / value) ** _OVERCORRECTION


def _slowed(bench: Workbench, tuning: TunedLayout) -> TunedLayout | None:
    """With no time to search, a little less gain. The cost rises by about as much."""
    K, share = tuning.controller, 0.95
    wanted = PID(share * K.kp, share**2 * K.ki, share * K.kd, K.tf)
    slower = bench.as_typed(bench.spec.block.law(wanted)) if bench.spec.block else wanted
    if slower is None:
        return None
    goals = {name: value / share**2 for name, value in tuning.tuned.goals.items()}
    tuned = dataclasses.replace(tuning.tuned, cost=tuning.tuned.cost / share**2, goals=goals, converged=False)
    return dataclasses.replace(tuning, controller=slower, tuned=tuned)
