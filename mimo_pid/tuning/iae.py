"""Lower the integrated absolute error of a checked design, under the same specification.

The IAE and its gradient come from the frequency response, so delays are exact, and the descent is sequential
quadratic programming. That integral loses accuracy on very resonant loops, with a peak of S near 10.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from threadpoolctl import threadpool_limits

from lmi import Deadline

from ..errors import InputError, argument, choice
from ..models import PID
from ..results import Status
from .design_findings import DesignFindings, checked_findings, commissioning_of
from .linear import with_concerns
from .linear_formulation import formulate
from .result import Design
from .specification import BALANCED, Specification
from .staged.gain_layout import GainLayout
from .staged.recheck_loop import search_deadline, verified
from .staged.workbench import Workbench

IAE_GOALS = {"iae": "load", "setpoint-iae": "setpoint"}
"""Each goal, and the steps that it counts."""


def refine_iae(
    start: Design,
    response: str = "load",
    *,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Design:
    """The design with the least IAE that a local search finds from `start`, and never a higher one.

    The free gains, the filter and the bounds stay those of `start.specification`. The result's `objective` is
    the IAE: the integral of |r - y| in scaled signals, summed over the outputs and over a unit step on each
    input ("load") or each "setpoint".

    Examples
    --------
    >>> from mimo_pid.tuning import design
    >>> result = refine_iae(design("exp(-s) / (5 s + 1)", terms="pi", mq=float("inf")))
    >>> result.stable, round(result.peaks.ms, 2)
    (True, 1.4)
    """
    response = choice("response", response, ("load", "setpoint"))
    if not start.ok:
        return start
    K, plant, deadline = start.controller, start.plant, Deadline(time_limit)
    if not isinstance(K, PID) or start.specification.ms == math.inf:
        raise InputError("The IAE can be lowered only for a PID that was designed under a bound on ms.")
    refuse_overshoot(start.specification)
    goal = next(name for name, steps in IAE_GOALS.items() if steps == response)
    spec = dataclasses.replace(start.specification, goal=goal)
    with threadpool_limits(1):
        fixed = dataclasses.replace(spec, picked=())
        bench = Workbench(
            fixed, formulate(plant, fixed), search_deadline(deadline), progress or (lambda _: None)
        )
        layout = GainLayout(spec.free, spec.pairing or ())
        least, passed = bench.cost(layout, K), None
        with deadline.keep_best():
            tuning = None if deadline.expired else bench.improve(layout, K)
            passed = tuning and verified(bench, tuning.counting_as_moved(), plant, deadline)
        stopped = (
            deadline.stopped or bench.deadline.stopped or ("time_limit" if bench.deadline.expired else None)
        )
        status = Status(stopped or ("optimal" if passed and passed[0].tuned.converged else "feasible"))
        seconds = start.seconds + deadline.elapsed
        if not passed or passed[0].tuned.cost >= least:
            kept: dict[str, Any] = {
                each.name: getattr(start, each.name) for each in dataclasses.fields(Design)
            }
            kept.update(status=status, objective=least, specification=spec, seconds=seconds)
            return Design(**kept)
        tuning, check = passed
        table = commissioning_of(check, tuning.controller, spec, deadline)
        findings: DesignFindings = checked_findings(
            status, tuning.controller, check, spec, tuning.tuned.cost, table
        )
    relaxations = tuple(warning for warning in start.warnings if "were relaxed" in warning)
    findings = dataclasses.replace(findings, warnings=relaxations + findings.warnings)
    return with_concerns(findings).as_design(plant, start.method, seconds)


def refuse_overshoot(spec: Specification) -> None:
    """The search would undo what the start did for the overshoot."""
    if spec.overshoot < math.inf:
        raise InputError(f"The IAE goal cannot allow for overshoot. Use {argument('goal', BALANCED)}.")
