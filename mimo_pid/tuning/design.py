"""From a stable plant to a checked multivariable PID."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

from threadpoolctl import threadpool_limits

from ..analysis import Peaks
from ..errors import InputError, choice
from ..files import load_plant
from .method import Budget
from .problem import Problem
from .result import Design
from .search import METHODS, Outcome, Search, load_method
from .specification import Specification, formulate, specify

_ROOM = 1.05  # a relaxed bound over the least peak found, since right at that peak the loop is very slow
_RUNG = 1.1  # bounds rise in whole steps, so that rounding in the search does not move them
_RELAXATIONS = 3


def design(
    plant: Any,
    *,
    structure: Any = "full",
    terms: str = "pid",
    ms: float | None = None,
    mt: float | None = None,
    mq: float | None = None,
    tf: float | None = None,
    scaling: str = "auto",
    method: str = "auto",
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Design:
    """The PID matrix with the most integral action that keeps the peaks of S, T and KS within bounds.

    It minimizes ||(G(0) Ki)^-1||, the integrated error after the worst unit set-point step (Boyd, Hast and
    Åström, 2016). Stability and the peaks are then checked on the exact plant at all frequencies.

    Parameters
    ----------
    plant
        Anything that `load_plant` takes. It must be stable, with at least as many inputs as outputs.
    structure
        "full", "diagonal", a mask (inputs x outputs) with 1 for each free entry, or a dict of masks with the
        keys "kp", "ki" and "kd".
    terms
        "pid", "pi" or "i".
    ms, mt, mq
        Bounds on the peaks of S, T and KS; by default 1.4, 1.4 and 3/σmin(G(0)). `inf` lifts mt or mq. A
        default that cannot be met is relaxed, with a warning. A bound that is given never is.
    tf
        The time constant of the derivative filter; by default a tenth of the fastest likely loop's.
    scaling
        "auto" measures peaks and objective in signals of even size, so that units do not matter. "none"
        keeps the plant's units. The gains are always in the plant's units.
    method
        "auto" (a barrier method from several starts) or "ilmi" (iterated LMI restriction in CVXPY).
    time_limit
        Seconds after which the best checked design so far is returned, as it is on Ctrl-C.
    progress
        Called with a line of text as the search advances.

    Examples
    --------
    >>> result = design("wood_berry", scaling="none", mq=0.738, tf=0.3)
    >>> result.status, result.stable, round(result.objective, 2)
    ('optimal', True, 2.25)
    """
    method = choice("method", method, METHODS)
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"The time limit cannot be {time_limit}. Give a positive number of seconds.")
    model, improve = load_plant(plant), load_method(method)
    began = time.monotonic()
    budget = Budget(began + (time_limit or math.inf))
    with threadpool_limits(1):  # threads only slow small matrices down
        asked = spec = specify(
            model, structure=structure, terms=terms, ms=ms, mt=mt, mq=mq, tf=tf, scaling=scaling
        )
        for attempt in range(_RELAXATIONS + 1):
            problem = formulate(model, spec)
            outcome = Search(problem, spec, budget, progress or (lambda _: None)).run(improve)
            if outcome.status != "not_found" or outcome.closest is None or attempt == _RELAXATIONS:
                break
            looser = _relaxed(spec, outcome.closest.peaks)
            if looser is None:
                break
            spec = looser
    common = {"seconds": time.monotonic() - began, "method": method, "specification": spec, "plant": model}
    return _result(outcome, problem, _relaxation_warnings(asked, spec), common)


def _relaxed(spec: Specification, peaks: Peaks) -> Specification | None:
    """The specification with room for these peaks in the bounds that the user left open, if any is short."""
    short: dict[str, Any] = {
        key: float(f"{limit * _RUNG ** math.ceil(math.log(_ROOM * getattr(peaks, key) / limit, _RUNG)):.3g}")
        for key, limit in spec.limits.items()
        if key in spec.picked and limit < getattr(peaks, key) < math.inf
    }
    relaxed = tuple(dict.fromkeys((*spec.relaxed, *short)))
    return dataclasses.replace(spec, relaxed=relaxed, **short) if short else None


def _relaxation_warnings(asked: Specification, used: Specification) -> tuple[str, ...]:
    if not used.relaxed:
        return ()
    changes = ", ".join(
        f"{key} from {asked.limits[key]:.4g} to {used.limits[key]:.4g}" for key in used.relaxed
    )
    mend = "" if used.free.all() else " More free gains, or other pairs of signals, may meet the defaults."
    return (f"No gains were found within the default bounds, so they were relaxed: {changes}.{mend}",)


def _result(outcome: Outcome, problem: Problem, warnings: tuple[str, ...], common: dict[str, Any]) -> Design:
    check = outcome.best
    if check is None:
        return Design(
            outcome.status, None, None, None, None, None, reason=_why(outcome), warnings=warnings, **common
        )
    x = problem.vector(check.controller)
    if problem.unlimited(x):
        warnings += (
            "Nothing in the model limits the loop's speed, so the search stopped at an arbitrary high gain. "
            "Add the actuators' lags or the dead time to the model.",
        )
    return Design(
        outcome.status, check.controller, check.stable, check.peaks, check.peak_frequencies,
        problem.objective(x) / problem.rate, reason=check.reason, warnings=warnings + check.warnings,
        **common,
    )  # fmt: skip


def _why(outcome: Outcome) -> str:
    if outcome.status != "not_found":
        ending = "was interrupted" if outcome.status == "interrupted" else "ran out of time"
        return f"the search {ending} before any gains met the bounds"
    if outcome.closest is None:
        return (
            "no gains with integral action in this structure could be proved to stabilize the plant. "
            "Pair the signals differently, or free more gains"
        )
    reached = ", ".join(
        f"{key} = {value:.4g}" for key, value in dataclasses.asdict(outcome.closest.peaks).items()
    )
    return f"no gains met the bounds; the closest had {reached}. Raise the bounds, or free more gains"
