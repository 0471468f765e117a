"""The loop around every method: improve on a grid, check on the exact plant, refine the grid, repeat."""

from __future__ import annotations

import dataclasses
import importlib
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ..analysis import Analysis, analyze
from ..models import Array
from . import barrier
from .frequencies import missed_peaks, scan_grid, working_grid
from .method import Budget, Method
from .problem import Grid, Problem
from .specification import Specification
from .starts import starts

METHODS = {"auto": "barrier", "ilmi": "ilmi"}
TOLERANCE = 3e-4  # by which a checked peak may exceed its bound
_ROUNDS = 20
_HOPELESS = 1.05  # a level that the barrier's penalty left this high will not come down to one
_CONCESSION = 3e-4  # the share of the objective, for each output, that is not worth another round


def load_method(name: str) -> Method:
    """The method's `improve`. Only ilmi brings in CVXPY."""
    return importlib.import_module(f"{__package__}.{METHODS[name]}").improve


@dataclass(frozen=True, eq=False)
class Outcome:
    """The check of the best gains that meet the bounds, or else of the stable ones that came `closest`."""

    status: str
    best: Analysis | None = None
    closest: Analysis | None = None


class Search:
    """One run of a method on a problem."""

    def __init__(
        self, problem: Problem, specification: Specification, budget: Budget, progress: Callable[[str], None]
    ) -> None:
        self.problem, self.specification = problem, specification
        self.budget, self.progress = budget, progress
        self.trail: list[Array] = []
        self.checked: dict[bytes, Analysis] = {}

    def run(self, improve: Method) -> Outcome:
        """Search until convergence, the deadline or Ctrl-C, and give the best checked gains."""
        try:
            converged = self._converge(improve)
            status = "time_limit" if self.budget.expired else "optimal" if converged else "feasible"
        except KeyboardInterrupt:
            status = "interrupted"
        try:
            if status != "optimal":
                self._check_trail()
        except KeyboardInterrupt:
            status = "interrupted"
        stable = [check for check in self.checked.values() if check.stable]
        good = [check for check in stable if self._meets(check)]
        if good:
            best = min(good, key=lambda check: self.problem.objective(self.problem.vector(check.controller)))
            return Outcome(status, best)
        closest = min(stable, key=lambda check: max(self._levels(check).values()), default=None)
        return Outcome("not_found" if status == "feasible" else status, None, closest)

    def _converge(self, improve: Method) -> bool:
        problem, candidates = self.problem, starts(self.problem)
        if not candidates:
            return False
        x = candidates[0]
        grid = working_grid(problem, x, 0.6 if improve is barrier.improve else 2.0)
        self.trail.append(x)
        if self.budget.remaining < np.inf:  # have an answer in hand, and keep time for the last check
            before = time.monotonic()
            self._check(x)
            self.budget = Budget(self.budget.deadline - 2 * (time.monotonic() - before))
        if improve is barrier.improve or grid.levels(x).max() >= 1:
            for x, refined in barrier.explore(grid, candidates, self.budget):
                grid = refined
                self._follow([x])
                if improve is not barrier.improve and grid.levels(x).max() < 1:
                    break
        return grid.levels(x).max() < _HOPELESS and self._refine(improve, grid, x)

    def _refine(self, improve: Method, grid: Grid, x: Array) -> bool:
        """Improve and check until the true peaks meet the bounds."""
        problem, settled = self.problem, False
        for _ in range(_ROUNDS):
            if self.budget.expired or problem.unlimited(x):
                break
            if not settled:
                x = self._follow(improve(grid.problem, grid, x, self.budget), x)
            if self.budget.expired:
                break
            missed, level = missed_peaks(grid, scan_grid(grid), x)
            grid = grid.including(missed)
            if level <= 1 + TOLERANCE or not len(missed):
                check = self._check(x)
                if self._meets(check):
                    return not problem.unlimited(x)
                if not check.stable:
                    break
                grid = self._learn(grid, x, check)
            # A peak lay between the frequencies. If stepping back costs next to nothing, that will do.
            back = self._retreat(grid, x)
            if back is None:
                break
            settled = problem.objective(back) < problem.objective(x) * (1 + _CONCESSION * len(problem.G0))
            x = self._follow([back])
        return False

    def _follow(self, iterates: Iterable[Array], x: Array | None = None) -> Array:
        for x in iterates:
            self.trail.append(x)
            self.progress(f"objective {self.problem.objective(x) / self.problem.rate:.5g}")
        return self.trail[-1] if x is None else x

    def _learn(self, grid: Grid, x: Array, check: Analysis) -> Grid:
        """The grid with the true peak frequencies. Any excess that it still misses tightens a bound."""
        at = np.array(dataclasses.astuple(check.peak_frequencies)) / self.problem.rate
        grid = grid.including(np.outer(at[np.isfinite(at) & (at > 0)], (0.99, 1.0, 1.01)).ravel())
        true, limits = self._levels(check), dict(grid.problem.limits)
        for name, level in zip(list(limits), grid.levels(x).max(axis=1), strict=True):
            seen = level * limits[name] / self.problem.limits[name]
            if true[name] > max(1 + TOLERANCE, seen * (1 + TOLERANCE)):
                limits[name] = max(limits[name] / min(true[name], 1.04), 1.0001)
        return Grid(dataclasses.replace(grid.problem, limits=limits), grid.w, grid.G)

    def _retreat(self, grid: Grid, x: Array) -> Array | None:
        """The best gains between `x` and earlier ones that meet the bounds on the grid."""
        earlier = [*self.trail[-4:], self.trail[0]]
        blends = [x + share * (y - x) for y in earlier for share in 3.0 ** -np.arange(1, 8)]
        ranked = sorted([x, *blends, *self.trail], key=self.problem.objective)
        return next((y for y in ranked if grid.levels(y).max() < 1 + TOLERANCE / 30), None)

    def _check_trail(self) -> None:
        """Check the gains passed on the way, the most promising first, until some meet the bounds."""
        if not self.trail:
            return
        scan = scan_grid(working_grid(self.problem, self.trail[0]))
        ranked = sorted(self.trail, key=self.problem.objective)
        levels, tries = [], 0
        for x in ranked:
            levels.append(scan.levels(x).max())
            for y in (x, 0.97 * x) if levels[-1] < 1.03 else ():
                if scan.levels(y).max() <= 1 + TOLERANCE and tries < 6:
                    tries += 1
                    if self._meets(self._check(y)):
                        return
        if not self._check(ranked[int(np.argmin(levels))]).stable or tries:
            self._check(self.trail[0])

    def _check(self, x: Array) -> Analysis:
        key = x.tobytes()
        if key not in self.checked:
            self.progress("checking on the exact plant")
            controller = self.problem.controller(x)
            self.checked[key] = analyze(self.problem.plant, controller, self.specification.scales)
        return self.checked[key]

    def _levels(self, check: Analysis) -> dict[str, float]:
        limits = self.specification.limits
        return {name: getattr(check.peaks, name) / limits[name] for name in self.problem.limits}

    def _meets(self, check: Analysis) -> bool:
        return check.stable is True and all(level <= 1 + TOLERANCE for level in self._levels(check).values())
