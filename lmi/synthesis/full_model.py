"""Descent on the response of a whole large plant, for where no small model of it is faithful."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from lmi.deadline import Deadline
from lmi.synthesis.descent import Contender, starting_gains
from lmi.synthesis.feedback import Array, Iteration, Outcome, Task
from lmi.synthesis.gradients import Value
from lmi.synthesis.mixing import Mixing
from lmi.synthesis.objective import GainObjective
from lmi.synthesis.response import LoopResponse, LoopValue
from lmi.synthesis.units import Balanced, balance

_RETREATS = 0.5 ** np.arange(12)  # the shares of the way from a stable gain to a start that are tried
_NEAR_THE_AXIS = 1e-5  # the real part of a pole, in balanced units
_ANCHORS, _SMALL = 40, 0.01  # random gains that are tried for a stable one, and the factor on their size
_EVALUATIONS, _FOR_EACH_GAIN = 100, 25  # of one descent, at an effort of one


def has_response(task: Task) -> bool:
    """Whether the task asks for nothing but what a `LoopResponse` gives."""
    return task.norm in ("hinf", "h2") and not task.decay and not task.uncertain[0]


class FullModel:
    """The level of any gain on a large task, and descents on it. Gains are in the user's units.

    Parameters
    ----------
    small
        A reduced model of the task, which sets the units and suggests starts.

    Raises
    ------
    Unresolved
        If the plant has a pole on the axis that no gain moves, or too large a response.
    """

    def __init__(self, task: Task, small: Task) -> None:
        self.mixing = mixing = Mixing.of(small)
        self.units = balance(mixing.task(small))
        base = _base_gain(self.units.task) * self.units.gain
        self.response = LoopResponse(mixing.task(task).plant, task.norm, base)

    def keep_in_hand(self, margin: float) -> None:
        """Set the task's `margin` for the descents to come."""
        self.units = replace(self.units, task=replace(self.units.task, margin=margin / self.units.rate))

    def level(self, K: Array) -> float:
        """The norm, or infinity if the loop is not stable."""
        try:
            with np.errstate(all="ignore"):
                return self.response(self.mixing.mixed(K)).norm
        except np.linalg.LinAlgError:
            return math.inf

    def starts(self, seed: int) -> Iterator[Array]:
        """Random gains of many sizes that the task allows, without end."""
        task = self.units.task
        for K, _ in starting_gains(task, np.random.default_rng(seed), only_random=True):
            yield self.mixing.restored(np.clip(K, -task.limit, task.limit) * task.free * self.units.gain)

    def stable_toward(self, K: Array, known: Array | None) -> Array | None:
        """K if it is stable, or else a stable gain on the way from it to zero or to a `known` stable one."""

        def on_the_way(anchor: Array) -> Array | None:
            tried = (anchor + share * (K - anchor) for share in _RETREATS)
            return next((gain for gain in tried if self.level(gain) < math.inf), None)

        if (start := on_the_way(0 * K)) is not None:
            return start
        anchor = self._small_stable_gain if known is None else known
        return None if anchor is None else on_the_way(anchor)

    @cached_property
    def _small_stable_gain(self) -> Array | None:
        """On a stable plant with integral action, a small gain is stable if its signs are right."""
        tried = (_SMALL * K for K in itertools.islice(self.starts(0), _ANCHORS))
        return next((gain for gain in tried if self.level(gain) < math.inf), None)

    def descend(self, K: Array, effort: float) -> Outcome:
        """BFGS from a stable gain, within the current deadline."""
        units, deadline = self.units, Deadline.current().within(None)
        with deadline.enforced():
            objective = _FullObjective(units, self.response)
        x = objective.point(self.mixing.mixed(K) / units.gain)
        run = Contender(objective, x, np.full(len(x), min(0.1 * np.abs(x).max(), 1.0) or 0.01))
        with deadline.keep_best(), np.errstate(all="ignore"):
            run.advance(effort * (_EVALUATIONS + _FOR_EACH_GAIN * len(x)) * self.response.work)
        status = deadline.stopped or ("optimal" if run.converged else "feasible")
        if not objective.trail:
            return Outcome(status, (), ())
        norm, scaled = objective.trail[-1]
        gain = self.mixing.restored(scaled * units.gain)
        return Outcome(status, (gain,), (Iteration("norm", norm * units.level),))


class _FullObjective(GainObjective):
    """The objective of a balanced reduced task, with the norm and the poles of the full plant."""

    def __init__(self, units: Balanced, response: LoopResponse) -> None:
        super().__init__(units.task)
        self.units, self.response, self._last = units, response, LoopValue(math.inf)

    def _evaluator(self) -> Callable[[Array, float], Value]:
        units = self.units

        def evaluate(K: Array, _: float) -> Value:
            self.meter.work += self.response.work
            self._last = last = self.response(K * units.gain, self.least_decay * units.rate)
            if last.gradient is None:
                return Value(math.inf)
            gradient = last.gradient * units.gain / units.level
            return Value(last.norm / units.level, gradient, last.pole / units.rate, 0.0)

        return evaluate

    def _slowest_pole(self, K: Array) -> tuple[float, Array]:
        """It is asked for only after an evaluation of the same gain has shown such a pole."""
        assert self._last.pole_gradient is not None
        return self._last.pole / self.units.rate, self._last.pole_gradient * self.units.gain / self.units.rate


def _base_gain(task: Task) -> Array:
    """Zero, or for a balanced task with poles near the axis a modest gain that moves them well off it."""

    def clearance(K: Array) -> float:
        return float(np.abs(np.linalg.eigvals(task.plant.close(K).A).real).min())

    random, zero = np.random.default_rng(0), np.zeros(task.free.shape)
    if clearance(zero) > _NEAR_THE_AXIS:
        return zero
    return max([zero, *(0.1 * task.free * random.standard_normal((8, *zero.shape)))], key=clearance)
