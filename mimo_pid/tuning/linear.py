"""The paper's problem (Boyd, Hast and Åström, 2016) and its kin for loads, which are linear in the gains.

For a plant that integrates or is unstable, the default `mq` is 20 over the plant's least gain up to the
expected crossover, and more for a smaller `tf`. The default `tf` is 0.1 over that crossover, which is at
least twice an unstable pole; `tf` = 0 needs an infinite `mq`. A default bound that no gains meet is raised in
steps of 10 %, until it is at least 5 % above the closest peak found.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

from lmi import Deadline

from ..errors import argument
from ..files import ControllerLike
from ..models import PID, Array, Plant
from ..results import Status
from .conclusions import relaxation_warnings, why_not
from .design_findings import DesignFindings, checked_findings, commissioning_of
from .linear_formulation import formulate
from .optimizer.method import Method
from .optimizer.search import CheckedSearch, SearchOutcome, load_method
from .specification import BALANCED, Specification, without_uncertainty
from .staged.gain_layout import GainLayout
from .staged.given_gains import given_start
from .staged.recheck_loop import search_deadline, verified
from .staged.relaxation import raised
from .staged.stages import Staging
from .staged.workbench import Workbench
from .weights import FLAT, limit_overshoot

_RELAXATIONS = 5
_SAMPLED_RETREAT = 0.7  # on ms - 1, where the sampled loop is unstable
_MORE_EFFORT = 3.0
_TOUCHES = 0.99  # the share of its bound from which a peak counts as reached


def design_linear(
    plant: Plant,
    asked: Specification,
    *,
    method: str,
    start: ControllerLike | None,
    deadline: Deadline,
    progress: Callable[[str], None],
) -> DesignFindings:
    """The design of least objective. Defaults that cannot be met are relaxed."""
    improve, spec, least = load_method(method), asked, None
    for attempt in range(_RELAXATIONS + 1):
        search = CheckedSearch(formulate(plant, spec), plant, spec, deadline, progress)
        outcome = search.run(improve, None if start is None else _start(search, start))
        if attempt == _RELAXATIONS or outcome.status not in ("feasible", "not_found"):
            break
        if any(x.stable is False for found in search.checked.values() for x in found.sampled):
            # Near the Nyquist frequency the sampled loop has more gain than the delayed one.
            spec = dataclasses.replace(spec, ms=round(1 + _SAMPLED_RETREAT * (spec.ms - 1), 3))
            continue
        if outcome.closest is None:
            break
        looser = _relaxed(spec, outcome.closest.reached, not search.problem.settles)
        if looser is None:
            break
        spec, least = looser, outcome.closest.reached
    if outcome.status == "feasible" and outcome.best and not search.problem.unlimited(outcome.best.x):
        outcome = _past_stall(search, outcome, method)
    if outcome.best and start is None and search.trail and (outcome.best.x == search.trail[0]).all():
        outcome = SearchOutcome(
            Status.NOT_FOUND if outcome.status in ("feasible", "optimal") else outcome.status
        )
    findings = _findings(search, improve, outcome)
    warnings = relaxation_warnings(asked, spec, least) + findings.warnings
    if spec.ms < asked.ms:
        lowered = f"ms was lowered from {asked.ms:g} to {spec.ms:g}, since the sampled loop was unstable."
        warnings += (f"{lowered} Sample faster, or give a larger tf.",)
    if spec.uncertainty and spec.uncertainty is plant.uncertainty and (spec.relaxed or not findings.stable):
        warnings += (f"The design allows for {spec.uncertainty}. {without_uncertainty()}",)
    return dataclasses.replace(findings, warnings=warnings)


def with_concerns(findings: DesignFindings) -> DesignFindings:
    """The findings with warnings of what the goal does not look at, and with what limits the speed."""
    table, spec = findings.commissioning, findings.specification
    if table is None:
        return findings
    hint = f"{argument('goal', BALANCED)} also minds loads, the inputs' side, limits, manual mode and noise."
    warnings = table.concerns(spec.ms)
    if warnings:
        warnings += (f"The goal '{spec.goal}' does not look at that. {hint}",)
    levels = {
        name: findings.worst[name] / limit for name, limit in spec.limits.items() if name in findings.worst
    }
    reached = [name for name, level in levels.items() if level > _TOUCHES]
    advice = [] if warnings else [hint]
    if reached:
        options = " and ".join(map(argument, reached))
        advice.insert(
            0,
            f"The speed is limited by {options}. Raise {'them' if reached[1:] else 'it'} for a faster loop.",
        )
    return dataclasses.replace(
        findings,
        warnings=findings.warnings + warnings,
        limited_by=next(iter(reached), None),
        advice=tuple(advice),
    )


def _start(search: CheckedSearch, start: ControllerLike) -> Array:
    fixed_filter = dataclasses.replace(search.specification, picked=())
    bench = Workbench(fixed_filter, search.problem, Deadline(), search.progress)
    return search.problem.vector(given_start(bench, GainLayout(fixed_filter.free, ()), start))


def _past_stall(search: CheckedSearch, stalled: SearchOutcome, method: str) -> SearchOutcome:
    """The better of a search that did not converge and the staged one, which keeps within the bounds."""
    problem, spec = search.problem, dataclasses.replace(search.specification, picked=(), overshoot=math.inf)
    assert stalled.best is not None
    if method == "ilmi" and not (stalled.best.x == search.trail[0]).all():
        return stalled  # those who ask for LMIs get what the LMIs found
    bench = Workbench(spec, problem, search_deadline(search.deadline), search.progress)
    with search.deadline.keep_best():
        for tuning in Staging(bench, may_simplify=False).run().ranked[:2]:
            if (passed := verified(bench, tuning, search.plant, search.deadline)) is None:
                continue
            x = problem.vector(passed[0].controller)
            if problem.objective(x) < problem.objective(stalled.best.x):
                converged = passed[0].tuned.converged and not problem.unlimited(x)
                return SearchOutcome(
                    Status.OPTIMAL if converged else Status.FEASIBLE, dataclasses.replace(passed[1], x=x)
                )
    return stalled


def _relaxed(spec: Specification, peaks: dict[str, float], unstable: bool) -> Specification | None:
    """The specification with room for these peaks in the bounds that the user left open, if any is short."""
    short = {
        key: raised(limit, peaks[key])
        for key, limit in spec.all_limits.items()
        if key in spec.picked and limit < peaks.get(key, 0.0) < math.inf
    }
    if "mq" in short and "mq" not in spec.relaxed and unstable:  # effort gives way before robustness does
        short = {"mq": float(f"{_MORE_EFFORT * short['mq']:.3g}")}
    relaxed = tuple(dict.fromkeys((*spec.relaxed, *short)))
    return dataclasses.replace(spec, relaxed=relaxed, **short) if short else None  # type: ignore[arg-type]


def _findings(search: CheckedSearch, improve: Method, outcome: SearchOutcome) -> DesignFindings:
    problem, spec, found, status = search.problem, search.specification, outcome.best, Status(outcome.status)
    if found is None:
        return DesignFindings(status, spec, reason=why_not(outcome, problem, spec))
    K, worst, warnings = problem.controller(found.x), {}, []
    if spec.overshoot < math.inf:
        found, K, worst["overshoot"], change = limit_overshoot(search, improve, found)
        if worst["overshoot"] > spec.overshoot + FLAT:
            reason = (
                f"set-point weights and a slower loop brought the overshoot down to "
                f"{worst['overshoot']:.3g} % only. Allow more overshoot"
            )
            return DesignFindings(
                Status.TIME_LIMIT if search.deadline.expired else Status.NOT_FOUND, spec, reason=reason
            )
        if change:
            status = Status.FEASIBLE if status == Status.OPTIMAL else status
            warnings.append(f"Set-point weights alone left too much overshoot, so {change}.")
    elif isinstance(found.analysis.controller, PID):
        K = found.analysis.controller
    if problem.unlimited(found.x):
        warnings.append(
            "Nothing in the model limits the loop's speed, so the search stopped at an arbitrary high gain. "
            "Add the actuators' lags or the dead time to the model."
        )
    table = commissioning_of(found, K, spec, search.deadline)
    findings = checked_findings(status, K, found, spec, problem.performance(found.x, spec.scales), table)
    return dataclasses.replace(
        findings, worst=findings.worst | worst, warnings=(*warnings, *findings.warnings)
    )
