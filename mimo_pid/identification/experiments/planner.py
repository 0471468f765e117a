"""Planning a test: which moves, how large, and for how long.

A test starts with a rest. Holds last 1 to 1.35 settling times, on round times. For an integrator they are
even, and long enough for the slope to settle, so that the level comes back. Without a model, after the single
steps every two inputs move once together and once against each other. The logging interval is a sixtieth of
the shortest settling time, or a third of the shortest delay. A plan has at most 5000 moves.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...errors import InputError, argument
from ...files import ControllerLike
from ...models import Array, Plant
from ...options import SECONDS
from ...results import Status
from ...simulation import NonlinearPlant
from .allowance import Allowance
from .forecast import Forecast, WeakDirection, trace, weak_directions
from .patterns import Holds, Phase, binary_phase, binary_sequences, doublet, round_time, sign_patterns
from .step_test import runs_away, step_test, time_grid
from .timetable import ExperimentPlan, ScheduledMove

PLANS = ("steps", "binary")

_REST = 0.5  # settling times before the first move, which show the noise and any drift
_TICKS = 10  # to a settling time, at least: every move is at a whole tick
_SAMPLES = 60  # to the shortest settling time
_SAMPLES_IN_DELAY = 3
_MOST_SAMPLES = 600  # to the shortest settling time, however short a delay is
_SWITCHES = 5  # to the shortest settling time: a binary sequence then has power up to about 3 / lag
_PERIOD = 5  # settling times in a binary sequence, at least, so that it reaches the steady gains
_SHIFT = 1.5  # settling times between the sequences of two inputs, at least
_LARGEST_RATIO = 10  # of the response to one input over that to the weak direction
_SMALLEST_SHARE = 0.1  # of the allowed move; a valve may not follow less
_CLEAR_OF_NOISE = 20  # standard deviations that a reduced move must still give
_RESERVE = 0.8  # of an allowed deviation, since the first model is rough
_WEAK_GAIN_ERROR = 0.1  # the relative standard error at which the sign of a gain is beyond doubt
_MOST_REPEATS = 4  # of the weak direction
_SHORTEST_HOLDS = 0.25  # of a settling time, below which a test shows no steady gain
_MOST_MOVES = 5000
_DIGITS = 3  # of the largest move of each signal


def plan_test(
    kind: str,
    G: Plant | None,
    controller: ControllerLike | None,
    allowance: Allowance,
    horizon: float | None,
    dt: float | None,
    start_time: float | None,
    noise: Array,
    seed: int,
    model: NonlinearPlant | None = None,
) -> ExperimentPlan:
    """The schedule of a test, and if there is a model, its run on that."""
    if start_time is not None and allowance.time_unit not in SECONDS:
        raise InputError(
            f"{argument('start_time')} needs the unit of time. Give it with {argument('time_unit')}."
        )
    closed_loop, absolute = controller is not None, allowance.point is not None
    plan = ExperimentPlan(
        Status.FEASIBLE, "", kind, allowance.signals, closed_loop, absolute, allowance.time_unit, G
    )
    forecast = Forecast(G, controller) if G else None
    reason = _instability(forecast) if forecast else ""
    settling = allowance.settling_times
    if forecast and not reason and np.isnan(settling).any():
        settling = np.where(np.isnan(settling), forecast.settling_times(allowance.moves), settling)
        if np.isinf(settling).any():
            reason = f"the plant does not settle after a step. Test it under a {argument('controller')}"
    if reason:
        return replace(plan, status=Status.UNSTABLE, reason=reason)
    longest = settling[allowance.moves > 0].max()
    if not longest > 0:
        raise InputError(f"The model has no lag or dead time to go by. Give a {argument('settling_time')}.")
    settling = np.where(np.nan_to_num(settling) > 0, settling, longest)

    planner = _Planner(kind, allowance, forecast, settling, noise, dt, horizon)
    plan = replace(planner.fill(plan), start_time=start_time)
    if G is None:
        return plan
    simulation = step_test(G, plan.steps, controller, plan.horizon, plan.dt, noise, seed, model)
    return replace(plan, simulation=simulation)


def _instability(forecast: Forecast) -> str:
    from ...analysis import analyze

    if forecast.controller is None:
        if runs_away(forecast.plant):
            return (
                f"the plant is unstable. Test it under a {argument('controller')}, whose set points then move"
            )
        return ""
    verdict = analyze(forecast.plant, forecast.controller, uncertainty="none")
    return "the loop is not stable under this controller" if verdict.stable is False else ""


class _Planner:
    """Builds the phases of one test, and collects what there is to say about them."""

    def __init__(
        self,
        kind: str,
        allowance: Allowance,
        forecast: Forecast | None,
        settling: Array,
        noise: Array,
        dt: float | None,
        horizon: float | None,
    ) -> None:
        self.kind, self.allowance, self.forecast = kind, allowance, forecast
        self.settling, self.noise, self.horizon = settling, noise, horizon
        self.notes: list[str] = []
        self.warnings: list[str] = []
        moving = allowance.moves > 0
        self.shortest, self.longest = settling[moving].min(), settling[moving].max()
        self.holds = Holds(even=bool(forecast and forecast.integrates))
        self.tick, self.dt = self._clock(dt)
        self.responses = np.zeros((0, 0, 0))  # the model's, as far as they were needed so far

    def fill(self, plan: ExperimentPlan) -> ExperimentPlan:
        """The plan with its schedule and what the model expects of it."""
        allowance, forecast = self.allowance, self.forecast
        directions: list[WeakDirection] = []
        if forecast and forecast.controller is None:
            directions = weak_directions(forecast.gains(self.longest), allowance.moves)

        weak = [self._within_bounds(phase) for phase in self._weak_phases(directions)]
        error = self._gain_error(weak[:1], directions[0]) if weak else None
        repeats = min(math.ceil((error / _WEAK_GAIN_ERROR) ** 2), _MOST_REPEATS) if error else 1
        main = self._steps() if self.kind == "steps" else [self._binary(weak + weak[:1] * (repeats - 1))]
        main = [self._beside_weak(self._within_bounds(phase), weak) for phase in main]
        whole, phases = self._joined(main + weak + weak[:1] * (repeats - 1))
        if weak:
            kept = [phase for phase in phases if phase.purposes == weak[0].purposes]
            error = self._gain_error(kept, directions[0])
        self._explain(whole, directions, error)
        return replace(
            plan,
            schedule=self._schedule(whole),
            horizon=round(float(whole.holds.sum()), 9),
            dt=self.dt,
            settling_times=tuple(self.settling.tolist()),
            weak_directions=tuple(directions),
            weak_gain_error=error,
            excursions=self._excursions(whole),
            warnings=tuple(self.warnings),
            notes=tuple(self.notes),
        )

    def _clock(self, stated_dt: float | None) -> tuple[float, float]:
        """The tick at which moves are made, and the sampling interval, which goes evenly into it."""
        unit = self.allowance.time_unit
        tick = round_time(self.shortest / _TICKS, unit)
        if stated_dt:
            if stated_dt > self.shortest / _TICKS:
                self.warnings.append(
                    f"A settling time has fewer than {_TICKS} samples, too few to tell a lag from a dead "
                    "time. Log faster."
                )
            return stated_dt * max(1, round(tick / stated_dt)), stated_dt
        wanted = self.shortest / _SAMPLES
        if self.forecast:
            delay = self.forecast.plant.delays.min(initial=np.inf)
            wanted = max(min(wanted, delay / _SAMPLES_IN_DELAY), self.shortest / _MOST_SAMPLES)
        return tick, round_time(wanted, unit, divides=tick)

    def _on_ticks(self, phase: Phase, stretch: float = 1.0) -> Phase:
        """The phase with its holds rounded up to whole ticks, or down if they are being shortened."""
        ticks = stretch * phase.holds / self.tick
        ticks = np.ceil(ticks - 1e-9) if stretch == 1 else np.maximum(np.floor(ticks), 1)
        return replace(phase, holds=self.tick * ticks)

    def _reach(self, direction: Array) -> Array:
        """As much of a move as the signals' ranges have room for."""
        room = np.where(direction > 0, self.allowance.room[:, 1], self.allowance.room[:, 0])
        moved = direction != 0
        return direction * min(1.0, (room[moved] / direction[moved]).min())

    def _sides(self, direction: Array) -> tuple[Array, Array]:
        """A move and its opposite. They are of one size where a ramping output must come back."""
        up, down = self._reach(direction), self._reach(-direction)
        if self.forecast and self.forecast.integrates and up.any() and down.any():
            up = min(up, -down, key=np.linalg.norm)
            down = -up
        return up, down

    def _doublet(self, name: str, direction: Array, settling_time: float) -> Phase:
        return self._on_ticks(doublet(name, *self._sides(direction), self.holds, settling_time))

    def _steps(self) -> list[Phase]:
        """Each signal up, down and back; without a model, also all at once, in patterns of signs."""
        signals, moves = self.allowance.signals, self.allowance.moves
        moving = np.flatnonzero(moves)
        phases = [self._doublet(signals[j], np.diag(moves)[j], self.settling[j]) for j in moving]
        if self.forecast or len(moving) < 2:
            return phases
        for number, signs in enumerate(sign_patterns(len(moving))):
            direction = np.zeros(len(moves))
            direction[moving] = signs * moves[moving]
            level = max(self._sides(direction), key=np.linalg.norm)
            if level.any():
                purposes = ("against each other" if number else "all together", "back")
                phase = Phase(
                    np.array([level, np.zeros_like(level)]), self.holds.take(2, self.longest), purposes
                )
                phases.append(self._on_ticks(phase))
        return phases

    def _binary(self, others: list[Phase]) -> Phase:
        """One period of a sequence for each signal: long enough, or the longest that the horizon allows."""
        moves = self.allowance.moves
        moving = np.flatnonzero(moves)
        switch = self.tick * max(1, int(self.shortest / _SWITCHES / self.tick + 1e-9))
        ticks = max(_PERIOD, _SHIFT * len(moving)) * self.longest / switch
        if self.horizon:
            taken = sum(phase.holds.sum() for phase in others) + (1 + _REST) * self.longest + 2 * self.tick
            ticks = max((self.horizon - taken) / switch, 1.0)
            ticks = 2 ** math.floor(math.log2(ticks + 1)) - 1
        sequences = binary_sequences(len(moving), ticks)
        if len(sequences) // len(moving) * switch < self.longest and len(moving) > 1:
            self.warnings.append(
                "The sequences repeat each other within a settling time, so the inputs' effects may be mixed "
                f"up. Allow a longer {argument('horizon')}, or test fewer inputs at once."
            )
        switches, high, low = np.zeros((len(sequences), len(moves)), bool), *np.zeros((2, len(moves)))
        switches[:, moving] = sequences
        for j in moving:
            high[j], low[j] = (side[j] for side in self._sides(np.diag(moves)[j]))
        return self._on_ticks(binary_phase(high, low, switches, switch, self.longest))

    def _weak_phases(self, directions: list[WeakDirection]) -> list[Phase]:
        phases = []
        for number, direction in enumerate(directions, 1):
            name = "weak direction" if len(directions) == 1 else f"weak direction {number}"
            phase = self._doublet(name, np.array(direction.moves), self.longest)
            if not phase.levels.any():
                self.warnings.append(
                    f"The inputs stand at the ends of their ranges, which leaves no room for the {name}. "
                    f"Test at another {argument('input_point')}."
                )
                return []
            phases.append(phase)
        return phases

    def _trace(self, phase: Phase) -> Array:
        assert self.forecast
        count = time_grid(max(phase.holds.sum(), _TICKS * self.dt), self.dt)[1] + 1
        if len(self.responses) <= count:
            self.responses = self.forecast.step_responses(self.dt, count)
        return trace(phase, self.responses, self.dt)

    def _share_within_bounds(self, phase: Phase) -> float:
        """The share of a phase's moves that keeps the watched signals within their bounds."""
        bounds = _RESERVE * self.allowance.bounds
        if not self.forecast or not np.isfinite(bounds).any():
            return 1.0
        values = self._trace(phase)
        ends = np.c_[values.min(axis=0), values.max(axis=0)]
        beyond = (abs(ends) > abs(bounds)) & (abs(ends) > 1e-6 * abs(values).max(axis=0)[:, None])
        shares = np.ones(ends.shape)
        shares[beyond] = bounds[beyond] / ends[beyond]
        if not shares.min() > 0:
            name = self.allowance.watched[int(shares.min(axis=1).argmin())]
            raise InputError(f"'{name}' stands at the end of its range. Plan the test at another point.")
        return float(shares.min())

    def _within_bounds(self, phase: Phase) -> Phase:
        return phase.scaled(self._share_within_bounds(phase))

    def _beside_weak(self, phase: Phase, weak: list[Phase]) -> Phase:
        """A phase with smaller moves, if its response would swamp the weak direction's.

        A fit weighs all errors alike, so a slight nonlinearity in a large response outweighs a small one.
        """
        if not weak:
            return phase
        own, faint = (abs(self._trace(x)).max(axis=0) for x in (phase, weak[0]))
        scales = abs(self.responses).max(axis=0).T @ self.allowance.moves
        felt = scales > 0
        large, small = (float(np.linalg.norm(peaks[felt] / scales[felt])) for peaks in (own, faint))
        ratio = large / max(small, 1e-12)
        if ratio <= _LARGEST_RATIO:
            return phase
        moving = self.allowance.moves > 0
        used = (abs(phase.levels).max(axis=0)[moving] / self.allowance.moves[moving]).max()
        audible = (_CLEAR_OF_NOISE * self.noise[own > 0] / own[own > 0]).max()
        share = min(1.0, max(_LARGEST_RATIO / ratio, _SMALLEST_SHARE / used, audible))
        note = "The other moves are smaller than allowed, so that they do not swamp the weak direction."
        if share < 1 and note not in self.notes:
            self.notes.append(note)
        return phase.scaled(share)

    def _gain_error(self, phases: list[Phase], direction: WeakDirection) -> float | None:
        """The relative standard error of a direction's gain by least squares, under white noise."""
        weights = np.array(direction.seen_in)
        deviation = np.linalg.norm(weights * self.noise)
        if not deviation:
            return None
        energy = sum(((self._trace(phase) @ weights) ** 2).sum() for phase in phases)
        return float(deviation / max(math.sqrt(energy), 1e-6 * deviation))

    def _joined(self, phases: list[Phase]) -> tuple[Phase, list[Phase]]:
        """The whole test, fitted to the horizon and the bounds, and its phases as they are then."""
        nothing = np.zeros((1, len(self.allowance.moves)))
        rest = self._on_ticks(Phase(nothing, np.array([_REST * self.longest]), ("rest",)))
        length = sum(phase.holds.sum() for phase in phases)
        if self.horizon and self.horizon < length + rest.holds[0]:
            stretch = self.horizon / (length + rest.holds[0])
            needed = f"{length + rest.holds[0]:.3g} {self.allowance.time_unit}".strip()
            if stretch < _SHORTEST_HOLDS:
                raise InputError(
                    f"{argument('horizon')} is too short: this test needs {needed}, and at least a quarter "
                    f"of that. Allow longer, move fewer signals, or try {argument('plan', 'binary')}."
                )
            rest, *phases = (self._on_ticks(phase, stretch) for phase in (rest, *phases))
            self.warnings.append(
                f"The holds are cut to {stretch:.0%} to keep the horizon, so the steady gains will be less "
                f"certain. The whole test needs {needed}."
            )
        elif self.horizon:
            phases = phases * int((self.horizon - rest.holds[0]) / length + 1e-9)
        if sum(len(phase.holds) for phase in phases) > _MOST_MOVES:
            raise InputError(
                f"The test would have over {_MOST_MOVES} moves. Shorten its {argument('horizon')}."
            )
        whole = _concatenated([rest, *phases])
        share = self._share_within_bounds(whole)  # a phase may start before the last has died away
        return self._rounded(whole.scaled(share)), [phase.scaled(share) for phase in phases]

    def _rounded(self, phase: Phase) -> Phase:
        """The levels with few digits, rounded toward the operating point."""
        sizes = abs(phase.levels).max(axis=0)
        units = 10.0 ** (np.floor(np.log10(np.where(sizes > 0, sizes, 1.0)) + 1e-9) + 1 - _DIGITS)
        return replace(phase, levels=np.trunc(np.round(phase.levels / units, 6)) * units)

    def _schedule(self, whole: Phase) -> tuple[ScheduledMove, ...]:
        point = self.allowance.point
        values = whole.levels if point is None else whole.levels + point
        times = np.r_[0.0, np.cumsum(whole.holds)]
        rows = zip(times, [*values, values[-1]], [*whole.purposes, "end"], strict=True)
        return tuple(
            ScheduledMove(_tidy(time), tuple(map(_tidy, row)), purpose) for time, row, purpose in rows
        )

    def _excursions(self, whole: Phase) -> dict[str, tuple[float, float]]:
        if not self.forecast:
            return {}
        G, values = self.forecast.plant, self._trace(whole)
        points = [
            np.zeros(n) if x is None else x
            for x, n in zip((G.output_point, G.input_point), G.shape, strict=True)
        ]
        values[abs(values) < 1e-9 * abs(values).max(axis=0)] = 0.0
        values += np.concatenate(points)[: values.shape[1]]
        watched = zip(self.allowance.watched, values.T, strict=True)
        return {name: (float(own.min()), float(own.max())) for name, own in watched}

    def _explain(self, whole: Phase, directions: list[WeakDirection], error: float | None) -> None:
        if directions:
            self.notes.append(
                f"In the weak direction the model has 1/{directions[0].ratio:.3g} of its largest gain. "
                "Change those inputs at the same moment, by exactly the amounts shown."
            )
        elif not self.forecast and np.count_nonzero(self.allowance.moves) > 1:
            self.notes.append(
                "Without a model, the direction in which the inputs nearly cancel is only guessed. If the "
                "fit calls it undetermined, plan again from the fitted model."
            )
        if error is not None and error > _WEAK_GAIN_ERROR:
            self.warnings.append(
                f"The noise would leave the weak direction's gain uncertain by {min(error, 10):.0%} or more. "
                f"Allow larger {argument('moves')} or a longer {argument('horizon')}."
            )
        elif error is not None:
            self.notes.append(f"Noise alone would leave its gain uncertain by {100 * error:.2g} %.")
        if self.forecast and self.noise.any():
            reached = abs(self._trace(whole)).max(axis=0)
            for name, size, deviation in zip(self.allowance.watched, reached, self.noise, strict=False):
                if size < 3 * deviation:
                    self.warnings.append(f"'{name}' would hardly leave its noise. Allow larger moves.")


def _concatenated(phases: list[Phase]) -> Phase:
    return Phase(
        np.vstack([phase.levels for phase in phases]),
        np.concatenate([phase.holds for phase in phases]),
        tuple(purpose for phase in phases for purpose in phase.purposes),
    )


def _tidy(value: float) -> float:
    """A number without the rounding errors of its last digits."""
    return float(f"{value:.12g}") + 0.0
