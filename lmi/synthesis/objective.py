"""What the descent minimizes: the task's norm or abscissa over its free gains, with its limits built in."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from lmi.bfgs import Function
from lmi.deadline import Deadline
from lmi.synthesis.feedback import Array, OpenLoop, Task
from lmi.synthesis.gradients import H2, Hinf, Meter, PeakBound, Value, abscissa
from lmi.synthesis.units import rates

_NORMS: dict[str, type[Hinf] | type[H2]] = {"hinf": Hinf, "h2": H2, "peak": PeakBound}
_USUAL_GAIN = 30.0
_GAIN_PRICE = 2e-4  # above the usual gain, ten times more must lower the norm by 0.05 %
_NEGLIGIBLE = 1e-11  # a norm that counts as zero
_RESOLUTION = 1e-13  # of the slowest pole's real part, relative to the fastest pole


class GainObjective:
    """The functions of a balanced task. A bounded gain is limit·sin(x / limit), so x is never constrained."""

    def __init__(self, task: Task) -> None:
        self.task, self.meter, self.deadline = task, Meter(), Deadline.current()
        self.limit = task.limit[task.free]
        self.bounded = np.flatnonzero(np.isfinite(self.limit))
        real = -np.linalg.eigvals(task.plant.A).real
        # Many optima lie on the edge of stability. This much decay is kept in hand where the plant allows it.
        wanted = max(1e-5 * rates(task.core)[0], task.margin)
        self.least_decay = min(wanted, 0.5 * real[real > 1e-11].min(initial=np.inf))
        self.weight = 2.0  # of the penalty on too slow a decay
        self.trail: list[tuple[float, Array]] = []
        self.best, self.largest = math.inf, 1e8

    @property
    def enough(self) -> bool:
        """Whether the best gain meets the level asked for, or makes the norm vanish."""
        return bool(self.trail) and self.trail[-1][0] < max(0.998 * (self.task.gamma or 0.0), _NEGLIGIBLE)

    def gain(self, x: Array) -> Array:
        """The gain matrix at x."""
        K = np.zeros(self.task.free.shape)
        if len(self.bounded):
            x, limit = x.copy(), self.limit[self.bounded]
            x[self.bounded] = limit * np.sin(x[self.bounded] / limit)
        K[self.task.free] = x
        return K

    def point(self, K: Array) -> Array:
        """The x of a gain matrix, pulled inside the bounds."""
        x, limit = K[self.task.free], self.limit[self.bounded]
        x[self.bounded] = limit * np.arcsin(np.clip(x[self.bounded] / limit, -0.98, 0.98))
        return x

    def steps(self, sizes: Array) -> Array:
        """Usual steps in x, for gains of these sizes."""
        return np.minimum(sizes, 0.5 * self.limit)

    def abscissa(self) -> Function:
        """The largest real part of a pole."""
        core = self.task.core
        return self._in_x(core, lambda K, _: abscissa(core, core.close(K).A, self.meter))

    def smoothed(self, shift: float) -> Function:
        """The log of the energy of all states and inputs with the poles moved left by `shift`.

        It is smooth, and falls as the poles leave the line Re s = shift, so it passes kinks of the abscissa.
        """
        core = self.task.core
        n, m = core.B2.shape
        channel = {"B1": np.eye(n), "C1": np.eye(n + m, n), "D12": 0.03 * np.eye(n + m, m, -n)}
        plant = OpenLoop.of(core.A - shift * np.eye(n), core.B2, core.C2, core.D22, **channel)
        energy = H2(plant, self.meter)

        def function(K: Array, _: float) -> tuple[float, Array | None]:
            norm, gradient, *_rest = energy(plant.close(K))
            return (math.inf, None) if gradient is None else (math.log(norm), gradient / norm)

        return self._in_x(plant, function)

    def norm(self) -> Function:
        """The log of the norm, plus penalties on slow decay and on huge gains. It records the best gains."""
        task, plant = self.task, self.task.plant
        evaluate = self._evaluator()
        wanted = max(1.0005 * task.decay, self.least_decay)

        def function(K: Array, ceiling: float) -> tuple[float, Array | None]:
            size = _USUAL_GAIN**2 + np.vdot(K, K)
            price = _GAIN_PRICE / 2 * math.log(size / _USUAL_GAIN**2)
            norm, gradient, slowest, radius = evaluate(K, math.exp(min(ceiling - price, 700)))
            if gradient is None or not slowest < -_RESOLUTION * radius:
                return math.inf, None
            norm = max(norm, 1e-150)
            value, gradient = math.log(norm) + price, gradient / norm
            if not plant.direct:
                gradient += _GAIN_PRICE / size * K
            else:  # the gradient is by the effective gain
                left, right = (np.linalg.inv(M).T for M in _sensitivities(plant, K))
                gradient += _GAIN_PRICE / size * left @ K @ right
            if slowest > -wanted:  # the slow pole may be a weight's, which does not count
                slowest, slope = self._slowest_pole(K)
                if not slowest < 0:
                    return math.inf, None
                if slowest > -wanted:
                    value += self.weight * math.log(wanted / -slowest)
                    gradient -= self.weight / slowest * slope
            if slowest < -task.decay and value < self.best:
                self._record(value, norm, K)
            return value, gradient

        return self._in_x(plant, function)

    def _evaluator(self) -> Callable[[Array, float], Value]:
        """From a gain and a ceiling to the norm. It remembers its peaks, so each descent has its own."""
        plant = self.task.plant
        of_loop = _NORMS[self.task.norm](plant, self.meter)
        return lambda K, ceiling: of_loop(plant.close(K), ceiling)

    def _slowest_pole(self, K: Array) -> tuple[float, Array]:
        """The largest real part of a pole that is not a weight's, and its gradient."""
        return abscissa(self.task.core, self.task.core.close(K).A, self.meter)

    def _record(self, value: float, norm: float, K: Array) -> None:
        self.best = value
        if len(self.trail) > 1 and self.trail[-2][0] < 1.003 * self.trail[-1][0]:
            self.trail.pop()
        self.trail.append((norm, K))

    def _in_x(self, plant: OpenLoop, function: Function) -> Function:
        """A function of K with a gradient by the effective gain, as a function of x."""

        def wrapped(x: Array, ceiling: float) -> tuple[float, Array | None]:
            self.deadline.check()
            self.meter.work += (115 if plant.direct else 45) + 0.002 * len(x) ** 2
            if not np.abs(x).max() < self.largest:
                return math.inf, None
            K = self.gain(x)
            try:
                value, gradient = function(K, ceiling)
                if gradient is not None and plant.direct:
                    left, right = _sensitivities(plant, K)
                    gradient = left.T @ gradient @ right.T
            except np.linalg.LinAlgError:
                return math.inf, None
            if gradient is None or not math.isfinite(value + gradient.sum()):
                return math.inf, None
            gradient = gradient[self.task.free]
            if len(self.bounded):
                gradient[self.bounded] *= np.cos(x[self.bounded] / self.limit[self.bounded])
            return value, gradient

        return wrapped


def _sensitivities(plant: OpenLoop, K: Array) -> tuple[Array, Array]:
    """The factors in dF = left · dK · right."""
    m, p = K.shape
    return np.linalg.inv(np.eye(m) - K @ plant.D22), np.linalg.inv(np.eye(p) - plant.D22 @ K)
