"""Multi-start non-smooth descent: BFGS on the spectral abscissa, then a race of the starts on the norm.

The starts are projected Riccati gains and random ones. Algorithms 7.5 and 7.6 give one if none of those can
be stabilized. Very high gains and poles at the axis pay a small penalty, since many optima lie there.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.linalg import solve_continuous_are

from lmi.bfgs import Function, bfgs
from lmi.deadline import Deadline
from lmi.lyapunov import gramian
from lmi.synthesis.feedback import Array, Iteration, OpenLoop, Outcome, Task
from lmi.synthesis.objective import GainObjective
from lmi.synthesis.units import rates, signal_sizes

_MOST_WORK = 5e6
AUDITED = 1e3  # the size of gain from which a record is checked by other code
_RICCATI = {0: 1.0, 3: 1e2, 6: 1e-2, 9: 1e4}  # before which random start, and the weight on the outputs
_GOOD_DECAY = 0.2  # where mere stabilization stops, relative to the plant's mean rate

Audit = Callable[[Array, float], bool]
"""Whether a gain really has the norm that the descent found for it."""


class _Enough(Exception):
    """The level asked for is met."""


class Contender:
    """A descent on the norm from one start, which can be resumed."""

    def __init__(self, objective: GainObjective, x: Array, sizes: Array) -> None:
        self.objective, self.sizes = objective, sizes
        self.restart(x)

    def restart(self, x: Array) -> None:
        self.x, self.value, self.converged = x, math.inf, False
        self.iterates = self._with_restarts(self.objective.norm())

    def _with_restarts(self, function: Function) -> Iterator[None]:
        """BFGS stalls once its matrix is singular to rounding, and a fresh one often goes on."""
        objective = self.objective
        for restart in itertools.count():
            before = self.value
            steps = objective.steps(0.3 * np.abs(self.x) + (0.03 if restart else 0.3) * self.sizes)
            for self.x, self.value in bfgs(function, self.x, steps, 3e-6):  # noqa: B020
                yield
            decay = objective.task.decay
            if decay and objective.weight < 1e3 and objective.abscissa()(self.x, math.inf)[0] > -decay:
                objective.weight *= 4
            elif not before - self.value > 2e-5:
                return

    def advance(self, work: float) -> None:
        objective, end = self.objective, self.objective.meter.work + work
        for _ in self.iterates:
            if objective.enough or objective.meter.work > end:
                return
        self.converged = True


class _MultiStart:
    def __init__(
        self, task: Task, seed: int, effort: float, progress: Callable[[str], None], audit: Audit
    ) -> None:
        self.task, self.objective, self.random = task, GainObjective(task), np.random.default_rng(seed)
        self.progress, self.audit = progress, audit
        n, unknowns = len(task.plant.A), int(task.free.sum())
        evaluation = (350 + 1.5 * n * n) * {"hinf": 1.0, "peak": 2.0}.get(task.norm, 0.5)
        # A large plant gets the work of a thousand evaluations, however long that takes.
        self.budget = effort * min(evaluation * (1400 + 220 * unknowns), max(_MOST_WORK, 1000 * evaluation))
        self.history: list[Iteration] = []
        self.runs: list[Contender] = []
        self.fastest: tuple[float, Array | None] = (-task.decay, None)

    @property
    def spent(self) -> float:
        return self.objective.meter.work / self.budget

    def explore(self, starts: Iterable[tuple[Array, Array]]) -> None:
        """Give each start a short run, until enough of them agree or half of the work is spent."""
        for count, (K, sizes) in enumerate(starts, 1):
            sizes = sizes[self.task.free]
            x = self.stabilize(self.objective.point(K), sizes)
            if x is not None and self.task.norm != "none":
                self.runs.append(Contender(self.objective, x, sizes))
                self.advance(self.runs[-1], self.budget / 36)
            self.progress(f"start {count}: {len(self.runs)} stable, {min(self.spent, 1):.0%} of the effort")
            if self.task.norm == "none" and self.fastest[1] is not None:
                if count >= 4 or self.fastest[0] < -_GOOD_DECAY:
                    return
            elif self.spent > (0.45 if self.runs else max(1.5, 2e6 / self.budget)) or self.agreed():
                return

    def agreed(self) -> bool:
        same = sum(run.converged and run.value < self.objective.best + 1e-4 for run in self.runs)
        return len(self.runs) >= 12 and same >= max(6, 0.4 * len(self.runs))

    def distinct(self) -> list[Contender]:
        """The runs from the best on, less those that are near a better one or on its level."""
        kept: list[Contender] = []
        for run in sorted(self.runs, key=lambda run: run.value):
            near = 0.15 * np.linalg.norm(run.x)
            if all(np.linalg.norm(run.x - k.x) > near and run.value > k.value + 1e-5 for k in kept):
                kept.append(run)
        return kept

    def race(self) -> bool:
        """Give ever more work to ever fewer runs, then shake the winner. True if it converged."""
        end = max(1.0, self.spent + 0.4)
        for count in (6, 3, 1):
            leaders = self.distinct()[:count]
            share = (end - self.spent) * (0.3 if count > 1 else 1.0) / len(leaders)
            for run in leaders:
                self.advance(run, share * self.budget)
        best = self.distinct()[0]
        failures = 0
        while self.spent < end and failures < (2 if self.agreed() else 12):
            noise = self.random.standard_normal(len(best.x)) * 10 ** self.random.uniform(-1.5, 0)
            x = self.stabilize(
                best.x + noise * self.objective.steps(np.abs(best.x) + 0.1 * best.sizes), best.sizes
            )
            failures += 1
            if x is not None:
                run = Contender(self.objective, x, best.sizes)
                self.advance(run, min(end - self.spent, 0.2) * self.budget)
                if run.value < best.value - 1e-4:
                    self.advance(run, (end - self.spent) * self.budget)
                    best, failures = run, 0
        return best.converged

    def advance(self, run: Contender, work: float) -> None:
        """Go on with a run. If its gains grew until rounding lowered the norm, lower their ceiling."""
        objective = self.objective
        x, trail, best = run.x, list(objective.trail), objective.best
        try:
            run.advance(work)
        finally:
            norm, K = objective.trail[-1] if objective.best < best else (0.0, np.zeros(1))
            if (size := np.abs(K).max()) > AUDITED and not self.audit(K, norm):
                objective.trail, objective.best, objective.largest = (
                    trail,
                    best,
                    min(objective.largest, size / 10),
                )
                run.restart(x)
            if objective.trail and (line := Iteration("norm", objective.trail[-1][0])) not in self.history:
                self.history.append(line)
        if objective.enough:
            raise _Enough

    def stabilize(self, x: Array, sizes: Array) -> Array | None:
        """A point near x whose poles decay as fast as the task demands, if one is found."""
        objective, task = self.objective, self.task
        needed = -max(1.001 * task.decay, objective.least_decay)
        goal = needed - (_GOOD_DECAY if task.norm == "none" else 0.0)
        abscissa, end = objective.abscissa(), objective.meter.work + self.budget / 8

        def lowered(function: Function, x: Array, count: int, target: float = -math.inf) -> Array:
            steps = objective.steps(0.3 * (np.abs(x) + sizes))
            for reached, value in itertools.islice(bfgs(function, x, steps, 1e-6), count):
                x = reached
                if value < target or objective.meter.work > end:
                    break
            return x

        x = lowered(abscissa, x, 60 + 4 * len(x), goal)
        value = abscissa(x, math.inf)[0]
        gap, y, reached = 0.3 * (abs(value) + task.decay) + 1e-3, x, value
        for _ in range(12):
            if value < goal or not math.isfinite(reached) or objective.meter.work > end:
                break
            y = lowered(objective.smoothed(reached + gap), y, 25)
            before, reached = reached, abscissa(y, math.inf)[0]
            gap *= 0.8 if before - reached > gap else 0.35
            if reached < value:
                x, value = y, reached
        if not self.runs and math.isfinite(value):
            self.history.append(Iteration("abscissa", value))
        if value < min(self.fastest[0], -1e-10):
            self.fastest = (value, objective.gain(x))
        return x if value < min(-task.decay, -1e-10) else None

    def starts(self, given: Iterable[Array], only_random: bool) -> Iterator[tuple[Array, Array]]:
        """Gains and their usual sizes: those given, and then those of `starting_gains`."""
        for K in given:
            yield K, np.full(K.shape, 0.1)
        for start in starting_gains(self.task, self.random, only_random):
            yield start
            self.objective.meter.eigenvalues(len(self.task.core.A), 25)


def starting_gains(
    task: Task, random: np.random.Generator, only_random: bool = False
) -> Iterator[tuple[Array, Array]]:
    """Gains and their usual sizes, without end: nearly zero, projected Riccati gains, and random ones."""
    core, ones = task.core, np.ones(task.free.shape)
    if not only_random:
        yield 1e-3 * random.standard_normal(ones.shape), ones
    low, high = np.log(rates(core)[[0, -1]])
    for k in itertools.count():
        if k in _RICCATI and not only_random and (F := _projected(core, _RICCATI[k], task.decay)) is not None:
            yield F, 0.3 * ones
        # Loops of every speed, from the slowest pole to well past the fastest, evenly spread.
        share = (0.75 + 0.618034 * k) % 1
        u, y = signal_sizes(task.plant, math.exp(low + share * (high + 2 - low)) if k % 3 else 1.0)
        sizes = np.outer(u, 1 / y)
        yield sizes * random.standard_normal(ones.shape) * 10 ** random.uniform(-1.5, 1.5), sizes


def _projected(plant: OpenLoop, weight: float, decay: float) -> Array | None:
    """The output feedback nearest to an optimal state feedback, on the states that this one visits."""
    A, B, C = plant.A + decay * np.eye(len(plant.A)), plant.B2, plant.C2
    try:
        P = solve_continuous_are(A, B, weight * (C.T @ C + 1e-3 * np.eye(len(A))), np.eye(B.shape[1]))
        W = gramian(A - B @ B.T @ P, np.eye(len(A)))
        return plant.actual(-B.T @ P @ W @ C.T @ np.linalg.pinv(C @ W @ C.T, rcond=1e-8))
    except (np.linalg.LinAlgError, ValueError):
        return None


def descend(
    task: Task,
    *,
    starts: Iterable[Array] = (),
    rescue: Callable[[], Iterable[Array]] = tuple,
    audit: Audit = lambda *_: True,
    seed: int = 0,
    effort: float = 1.0,
    progress: Callable[[str], None] = lambda _: None,
    only_random: bool = False,
) -> Outcome:
    """Search a balanced task. It ends by counted work or by convergence, unless a time limit comes first.

    `starts` are tried first. `rescue` gives costly ones, and is called only if no other could be stabilized.
    `only_random` leaves out the starts that are the same for every seed.
    """
    search = _MultiStart(task, seed, effort, progress, audit)
    status, deadline = "feasible", Deadline.current()
    try:
        with deadline.keep_best(), np.errstate(all="ignore"):
            search.explore(search.starts(starts, only_random))
            if search.fastest[1] is None and not only_random:
                search.objective.meter.work = 0.0
                search.explore((K, np.ones(K.shape)) for K in rescue())
            if search.runs and search.race() and search.objective.trail:
                status = "optimal"
    except _Enough:
        status = "optimal" if task.gamma is None else "feasible"
    status = deadline.stopped or status
    trail = search.objective.trail
    ends = [
        (math.exp(run.value), search.objective.gain(run.x)) for run in search.runs if run.value < math.inf
    ]
    earlier = [trail[-k] for k in np.unique(np.geomspace(1, len(trail), 12).astype(int))] if trail else []
    gains = [K for _, K in earlier[:1] + sorted(earlier[1:] + ends, key=lambda pair: pair[0])]
    gains += [] if search.fastest[1] is None else [search.fastest[1]]
    status = "not_found" if not gains and status in ("optimal", "feasible") else status
    return Outcome(status, tuple(gains), tuple(search.history))
