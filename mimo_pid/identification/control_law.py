"""Whether a controller made the logged inputs, and whether anything outside its loops moved them.

In a loop that nothing moves from outside, the input is a function of the output. The controller's inverse
then explains the log perfectly, and the plant cannot be told from the disturbance.

Feedback is recognized by regressing each input's moves on the outputs, and on the set points if the log has
them. The fit itself stays direct, from inputs to outputs under a noise model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..files.tables.logs import Log
from ..models import Array
from .coarse_feedback import follows_pi_law, switches_at_thresholds
from .log_channel import Projection
from .screening import is_compressed

_LAGS = 4  # earlier rows that a control law may use; a derivative filter has faded by then
_MOST_ROWS = 50_000  # of each log
_BUSY = 0.1  # a controller moves its output in at least this share of the rows
_FEWEST_MOVES = 30
_TIGHT = 0.5  # a law leaves at most this much of what the input's own past leaves unexplained
_STATIC = 0.25  # the same for proportional action alone
_EXACT = 0.03  # and for a law that holds but for rounding
_INTEGRAL = 0.8  # integral action shows if it cuts what is unexplained to this share
_GRANGER = 6.0  # F statistic for earlier outputs as a cause of the input
_OUTLIER = 8.0  # robust standard deviations, for the kick of a set point or of an operator
_SMALLEST_KICK = 0.02  # of the input's range
_OUTSIDE_SHARE = 0.25  # of the input's range, that a smooth move from outside must cause


@dataclass(frozen=True, eq=False)
class LoggedFeedback:
    """The inputs that a controller made (`closed`), and those of them that nothing else moved (`unmoved`).

    `integral` has a row of integral gains, a sample, for each input whose law the log shows in full.
    """

    closed: Sequence[int]
    unmoved: Sequence[int]
    integral: dict[int, Array]


@dataclass(frozen=True, eq=False)
class _History:
    """Signals by [lag, signal, row], and each input's move in that row."""

    moves: Array
    u: Array
    y: Array
    r: Array

    @classmethod
    def of(cls, logs: Sequence[Log]) -> _History:
        parts = []
        for log in logs:
            u = log.u[:, : len(log.inputs)]
            r = np.zeros((len(u), 0)) if log.r is None else log.r
            y = np.column_stack([_interpolated(log.time, column) for column in log.y.T])
            parts.append([_lagged(signals[:_MOST_ROWS]) for signals in (u, y, r)])
        u, y, r = (np.concatenate(blocks, axis=2) for blocks in zip(*parts, strict=True))
        return cls(u[0] - u[1], u, y, r)


def find_feedback(logs: Sequence[Log]) -> LoggedFeedback:
    """Look for a control law from the outputs to each input."""
    closed, unmoved, integral = [], [], {}
    busy = [j for j in range(len(logs[0].inputs)) if _is_busy(np.concatenate([log.u[:, j] for log in logs]))]
    history = _History.of(logs) if busy else None
    for j in busy:
        assert history is not None
        law = _ControlLaw(history, j)
        if not law.is_testable:
            continue
        if law.is_tight(declared=any(log.r is not None or log.automatic is not None for log in logs)):
            closed.append(j)
            others = [k for k in closed[:-1] if k not in unmoved]
            if not (law.is_moved_from_outside(others) or _starts_with_a_kick(logs, j)):
                unmoved.append(j)
            if (gains := law.integral_gains()) is not None:
                integral[j] = gains
        elif law.follows_earlier_outputs() or law.is_tight_between_kicks():
            closed.append(j)
    outputs = [np.column_stack([_interpolated(log.time, column) for column in log.y.T]) for log in logs]
    for j in range(len(logs[0].inputs)):
        pairs = list(zip(logs, outputs, strict=True))
        moving = sum(np.count_nonzero(np.diff(log.u[:, j])) for log in logs) >= _FEWEST_MOVES
        # Compression passes for kicks from outside. Otherwise a law that was seen row by row tells more.
        blurred = j not in closed or all(is_compressed(log.u[:, j]) for log in logs)
        if moving and blurred and all(follows_pi_law(log, y, j) for log, y in pairs):
            closed.append(j)
            unmoved.append(j)
        elif any(switches_at_thresholds(log.u[:, j], y) for log, y in pairs):
            closed.append(j)  # its own cycle excites the plant
    return LoggedFeedback(sorted(set(closed)), sorted(set(unmoved)), integral)


class _ControlLaw:
    """Regressions of one input's moves, on the rows where it moves freely."""

    def __init__(self, history: _History, j: int) -> None:
        self.history, self.j = history, j
        u = history.u[:, j]
        self.range = float(np.ptp(u))
        self.rows = history.moves[j] != 0
        for end in (u.min(), u.max()):
            if (u[0] == end).sum() >= 3:  # on a limit, the law does not hold
                self.rows &= (u[0] != end) & (u[1] != end)
        self.target = history.moves[j, self.rows]
        self.is_testable = len(self.target) >= 4 * (history.y[..., 0].size + history.r[..., 0].size)

    def _regressors(self, *blocks: Array) -> Array:
        rows = np.concatenate([block.reshape(-1, len(self.rows))[:, self.rows] for block in blocks])
        return np.vstack([rows - rows.mean(axis=1, keepdims=True), np.ones(len(self.target))])

    def _fit(self, *blocks: Array) -> tuple[Array, Array, Array]:
        """The coefficients, the residual, and which rows are no outliers."""
        rows, usual = self._regressors(*blocks), np.ones(len(self.target), dtype=bool)
        for _ in range(4):
            coefficients = Projection(rows[:, usual]).solve(self.target[usual])
            residual = self.target - coefficients @ rows
            size = max(1.5 * np.median(abs(residual)), 1e-6 * self.range)
            usual = abs(residual) <= _OUTLIER * size
        return coefficients, residual, usual

    def _left(self, usual: Array, *blocks: Array) -> float:
        """The size of what the regressors leave unexplained on the usual rows."""
        rest = Projection(self._regressors(*blocks)[:, usual]).remainder(self.target[usual])
        return float(np.sqrt(np.mean(rest**2)))

    def is_tight(self, declared: bool) -> bool:
        """Whether a PID law explains the input. A plant that answers within the row can look like a PD law.

        `declared` tells that the log has a set point or a mode, so that a controller is known to exist.
        """
        y, r, u = self.history.y, self.history.r, self.history.u[:, self.j]
        usual = self._fit(y, r)[2]
        left, alone = self._left(usual, y, r), self._left(usual, np.diff(u[1:], axis=0))
        if left >= _TIGHT * alone or alone < 1e-7 * self.range:
            return False
        if declared:
            return True
        has_integral = left < _INTEGRAL * self._left(usual, np.diff(y, axis=0))
        static = self._left(usual, y[0] - y[1]) / alone
        wanders = np.corrcoef(u[0], u[1])[0, 1] > 0.5  # as under a load, and unlike a white test signal
        return bool(has_integral or static < _EXACT or (static < _STATIC and wanders))

    def is_tight_between_kicks(self) -> bool:
        """Whether a law holds but for a few kicks, as with set points that were not logged.

        The input's last move stands in for the unknown level of the set point.
        """
        y, moves = self.history.y, -np.diff(self.history.u[1:, self.j], axis=0)
        _, outside, usual = self._fit(y, moves[0])
        kicked = (abs(outside[~usual]) > _SMALLEST_KICK * self.range).any()
        return bool(kicked and self._left(usual, y, moves[0]) < _STATIC * self._left(usual, moves))

    def follows_earlier_outputs(self) -> bool:
        """Granger's test: whether earlier outputs tell more of the input than all earlier inputs do."""
        y, u = self.history.y[1:], self.history.u[1:]
        freedom = len(self.target) - y[..., 0].size - u[..., 0].size
        if freedom < len(self.target) / 2:
            return False
        every = np.ones(len(self.target), dtype=bool)
        without, beside = self._left(every, u) ** 2, self._left(every, u, y) ** 2
        material = beside < 0.9 * without and without > 1e-6 * np.var(self.target)
        return bool(material and (without - beside) * freedom > _GRANGER * y[..., 0].size * beside)

    def is_moved_from_outside(self, others: Sequence[int]) -> bool:
        """Whether the input moves in a way that neither the outputs nor the inputs `others` explain."""
        history = self.history
        _, outside, usual = self._fit(history.y, history.moves[list(others)])
        if (abs(outside[~usual]) > _SMALLEST_KICK * self.range).any():
            return True
        setpoints_rest = history.r.size and not np.ptp(history.r, axis=(0, 2)).any()
        if setpoints_rest:
            return False
        if history.r.size:
            every = np.ones(len(outside), dtype=bool)
            explained = self._left(every, history.y, history.r, history.moves[list(others)])
            return bool(explained < _TIGHT * np.std(outside) and np.std(outside) > 1e-5 * self.range)
        return bool(np.ptp(np.cumsum(outside)) > _OUTSIDE_SHARE * self.range)

    def integral_gains(self) -> Array | None:
        """The integral gain on each output, if the law has integral action and its set points are logged."""
        y, r = self.history.y, self.history.r
        coefficients, _, usual = self._fit(y, r)
        without = self._left(usual, np.diff(y, axis=0), np.diff(r, axis=0))
        if not r.size or self._left(usual, y, r) >= _INTEGRAL * without:
            return None
        return -coefficients[: y[..., 0].size].reshape(y.shape[:2]).sum(axis=0)


def _is_busy(u: Array) -> bool:
    """Whether an input moves as often, and to as many values, as a controller's output does."""
    moves = np.count_nonzero(np.diff(u))
    return bool(moves >= max(_FEWEST_MOVES, _BUSY * len(u))) and len(np.unique(u)) > 5


def _starts_with_a_kick(logs: Sequence[Log], j: int) -> bool:
    """Whether a set point steps in the first rows, which the regressions cannot use."""
    for log in logs:
        moves = abs(np.diff(log.u[:, j], prepend=log.before[j]))
        if moves[: _LAGS + 1].max() > max(_OUTLIER * np.median(moves), 0.2 * np.ptp(log.u[:, j])):
            return True
    return False


def _lagged(signals: Array) -> Array:
    """Columns of signals as [lag, signal, row]."""
    return np.array([signals[_LAGS - lag : len(signals) - lag].T for lag in range(_LAGS + 1)])


def _interpolated(time: Array, values: Array) -> Array:
    good = np.isfinite(values)
    if good.all():
        return values
    return np.interp(time, time[good], values[good]) if good.any() else np.zeros(len(time))
