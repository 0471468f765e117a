"""The methods by name, in the user's units."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from lmi.deadline import Deadline
from lmi.size import TooLarge
from lmi.synthesis.accelerated import accelerated
from lmi.synthesis.descent import AUDITED, Audit, descend
from lmi.synthesis.feedback import Array, Iteration, Outcome, Task
from lmi.synthesis.iterations import Iterations, alternating, require_room, restricting, robust_stability
from lmi.synthesis.norms import achieved, closed_loop_norm, spectral_abscissa, weights
from lmi.synthesis.obstacles import single_gains
from lmi.synthesis.programs import Form
from lmi.synthesis.units import Balanced, balance

METHODS = {
    "auto": ("hinf", "h2", "peak", "none"),
    "ilmi": ("hinf", "h2", "peak", "none"),
    "book": ("hinf", "h2", "peak", "none"),
    "alternating": ("hinf", "h2", "none"),
    "descriptor": ("hinf", "none"),
    "robust": ("hinf",),
}
"""The norms that each method takes."""

_MOST_RESCUED = 14  # states
_CUT_SHORT = ("time_limit", "interrupted")

Progress = Callable[[str], None]


class Unsuited(ValueError):
    """The method cannot take this task. The message says what can."""


def search(
    task: Task,
    method: str = "auto",
    *,
    starts: Iterable[Array] = (),
    seed: int = 0,
    effort: float = 1.0,
    progress: Progress = lambda _: None,
    only_random: bool = False,
) -> Outcome:
    """Gains for a task. The solver and the time limit are those of the enclosing `lmi.using`.

    Parameters
    ----------
    starts
        Gains that "auto" tries first.
    effort
        A factor on the work of "auto", and on the iteration counts of the others.
    only_random
        Whether "auto" leaves out the starts that are the same for every seed, as a repeated search should.

    Returns
    -------
    Outcome
        The status, the gains from the best on, and the history. Check a gain on your own plant.

    Examples
    --------
    >>> from lmi.synthesis import OpenLoop
    >>> plant = OpenLoop.of([[0]], [[1]], [[1]], B1=[[1]], C1=[[1], [0]], D12=[[0], [1]])
    >>> search(Task.of(plant, "h2")).gains[0].round(2).tolist()
    [[-1.0]]
    """
    if task.norm not in METHODS[method]:
        raise Unsuited(
            f"The method '{method}' takes the norms {', '.join(METHODS[method])}, not '{task.norm}'."
        )
    if method != "auto":  # every LMI holds a Lyapunov inequality, and balancing a large task takes long
        try:
            require_room(task, [len(task.plant.A)] * 2)
        except TooLarge as error:
            raise Unsuited(str(error)) from None
    balanced = balance(task)

    def audit(K: Array, norm: float) -> bool:
        return _reliable(task, balanced, K * balanced.gain, norm)

    with Deadline.current().within(None).enforced():  # so that no earlier search's ending shows in this one
        if method == "auto":
            given = [K / balanced.gain for K in starts]
            outcome = _by_descent(balanced.task, given, seed, effort, progress, audit, only_random)
        else:
            outcome = _by_lmis(balanced.task, method, seed, effort, progress)
    outcome = balanced.restore(outcome)

    def in_doubt(K: Array) -> bool:
        """Out of time, only the very high gains are worth two more norms: rounding spoils those."""
        wanted = not Deadline.current().expired or np.abs(K / balanced.gain).max() > AUDITED
        return wanted and not _reliable(task, balanced, K)

    doubtful = tuple(itertools.takewhile(in_doubt, outcome.gains))
    status = "feasible" if doubtful and outcome.status == "optimal" else outcome.status
    return Outcome(status, outcome.gains[len(doubtful) :] + doubtful[::-1], outcome.history)


def _reliable(task: Task, balanced: Balanced, K: Array, claimed: float | None = None) -> bool:
    """Whether the loop is the same in the user's basis as in the balanced one, so not a work of rounding."""
    pair = (task, K), (balanced.task, K / balanced.gain)
    given, scaled = (spectral_abscissa(t.core.close(gain).A) for t, gain in pair)
    if not given < -task.decay or not math.isclose(given, scaled * balanced.rate, rel_tol=0.1):
        return False
    if task.norm == "none":
        return True
    given, scaled = (closed_loop_norm(t.nominal.close(gain), task.norm) for t, gain in pair)
    others = (given / balanced.level, claimed or scaled)
    return given < math.inf and all(math.isclose(x, scaled, rel_tol=5e-4, abs_tol=1e-9) for x in others)


def _by_descent(
    task: Task,
    starts: list[Array],
    seed: int,
    effort: float,
    progress: Progress,
    audit: Audit,
    only_random: bool,
) -> Outcome:
    if task.free.sum() == 1 and not task.core.direct:
        starts += [
            K for K in single_gains(task)[2::5] if spectral_abscissa(task.core.close(K).A) < -task.decay
        ]
    if task.uncertain[0]:
        return _robust_descent(task, starts, seed, effort, progress)
    rescue = partial(_by_complementarity, task, effort, progress)
    return descend(
        task,
        starts=starts,
        rescue=rescue,
        audit=audit,
        seed=seed,
        effort=effort,
        progress=progress,
        only_random=only_random,
    )


def keeps_structure(task: Task) -> bool:
    """Whether the zeros and bounds of the gain carry over to the effective gain, as eq. 7.5 needs."""
    free, loop = task.free, task.core.D22 != 0
    if not (free @ loop @ free).any():
        return True
    return not (free @ loop @ free & ~free).any() and not np.isfinite(task.limit[free]).any()


def _by_lmis(task: Task, method: str, seed: int, effort: float, progress: Progress) -> Outcome:
    descriptor = method == "descriptor" or (method == "robust" and task.core.direct)
    if not descriptor and not keeps_structure(task):
        raise Unsuited(
            f"The method '{method}' changes variables to remove the direct path from u to y, which would "
            "lose the zeros and bounds of the gains. Use 'auto' or 'descriptor'."
        )
    first = robust_stability(task) if task.uncertain[0] else task
    loop = {"ilmi": accelerated, "alternating": alternating}.get(method, restricting)
    run = Iterations(first, Form(descriptor), effort, progress, seed)
    try:
        outcome = run.outcome(loop)
    except TooLarge as error:
        raise Unsuited(str(error)) from None
    if run.ill_posed and not descriptor and outcome.status not in _CUT_SHORT:  # as section 7.3.2 advises
        again = Iterations(first, Form(guarded=True), effort, progress)
        if (guarded := again.outcome(loop)).gains or not outcome.gains:
            run, outcome = again, guarded
    if first is task:
        return outcome
    if outcome.status in _CUT_SHORT or not run.level < 1:
        return _short_of_robust(outcome, run.level < 1)
    run.task, run.gains, run.history = task, run.gains[-1:], _without_levels(run.history)
    run.level = achieved(task, run.gains[-1])[0]
    return run.outcome(Iterations.lower)


def _by_complementarity(task: Task, effort: float, progress: Progress) -> tuple[Array, ...]:
    """Starts from Algorithms 7.5 and 7.6, for a plant that no cheaper start could stabilize."""
    if len(task.core.A) > _MOST_RESCUED or Deadline.current().remaining < 3 or not keeps_structure(task):
        return ()
    run = Iterations(replace(task, norm="none"), Form(), 0.3 * effort, progress)
    if run.outcome(alternating).status == "interrupted":
        raise KeyboardInterrupt
    return (*run.gains, *run.rejected)


def _robust_descent(task: Task, starts: list[Array], seed: int, effort: float, progress: Progress) -> Outcome:
    """Reach robust stability, then in turn scale by the level and its multiplier, and descend on that."""
    outcome = descend(robust_stability(task), starts=starts, seed=seed, effort=effort, progress=progress)
    level, rho = achieved(task, outcome.gains[0]) if outcome.gains else (math.inf, 1.0)
    if outcome.status in _CUT_SHORT or math.isinf(level):
        return _short_of_robust(outcome, math.isfinite(level))
    gains, history = [outcome.gains[0]], [*_without_levels(outcome.history), Iteration("norm", level)]
    status, leap, deadline = "feasible", 0.5, Deadline.current()
    with deadline.keep_best():
        for turn in range(math.ceil(16 * effort)):
            if level < (task.gamma or 0.0):
                break
            w, z = weights(task.plant.D11.shape, task.uncertain, (1 - leap) * level, rho)
            scaled = replace(task, plant=task.plant.scaled(w=w, z=z), gamma=None, uncertain=(0, 0))
            outcome = descend(scaled, starts=gains[:1], seed=seed + turn, effort=0.15 * effort)
            if outcome.status in _CUT_SHORT:
                status = outcome.status
                break
            before, new = level, achieved(task, outcome.gains[0]) if outcome.gains else (level, rho)
            if new[0] < level:
                (level, rho), gains = new, [outcome.gains[0], *gains]
                history.append(Iteration("norm", level))
            if level > 0.998 * before and leap < 0.01:
                status = "optimal"
                break
            leap = min(0.5, 1 - level / before) if level < before else leap / 8
    return Outcome(deadline.stopped or status, tuple(gains), tuple(history))


def _short_of_robust(outcome: Outcome, robustly_stable: bool) -> Outcome:
    status = outcome.status if outcome.status in _CUT_SHORT else "not_found"
    return Outcome(
        status, outcome.gains[:1] if robustly_stable else (), tuple(_without_levels(outcome.history))
    )


def _without_levels(history: Iterable[Iteration]) -> list[Iteration]:
    """Levels on the uncertainty's channel are renamed, since they are not the norm asked for."""
    return [Iteration("margin", x.value) if x.phase == "norm" else x for x in history]
