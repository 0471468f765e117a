"""The goal "balanced": a controller that an engineer would commission."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from lmi import Deadline

from ...analysis.commissioning import USUAL_OVERSHOOT
from ...analysis.discrete import discrete_commissioning
from ...analysis.spectrum import Spectrum
from ...errors import argument
from ...files import ControllerLike
from ...models import PID, Plant
from ...options.signals import listed
from ...results import Status, printable
from ..block_fit import same_feedback
from ..checks import GRACE, DesignCheck
from ..conclusions import why_not
from ..design_findings import DesignFindings, checked_findings, commissioning_of
from ..linear_formulation import formulate
from ..optimizer.search import SearchOutcome
from ..result import Alternative
from ..specification import Specification
from . import explanation
from .antiwindup_gain import with_tracking
from .gain_layout import GainLayout, TunedLayout, describe
from .given_gains import fitting_pid, given_start, is_usable, within_layout
from .recheck_loop import model_peak, search_deadline, verified
from .relaxation import loosen
from .setpoints import with_setpoint_weights
from .stages import WORTHWHILE, Stages, Staging
from .workbench import Workbench

_ADJUSTMENTS = 12  # of the demands, each followed by all the stages
_PRICE_OF_CALM = 0.03  # the share of the cost that the usual overshoot is worth
_SAME_LAW = 1e-9  # the share by which typing a typed law again may move it
_OVERSHOOT_ERROR = 0.05  # per cent that step responses from a grid cannot tell apart
_BEGAN_ANEW = "No search from the gains to retune met the demands, so this design began anew."


def design_balanced(
    plant: Plant,
    spec: Specification,
    *,
    may_simplify: bool,
    start: ControllerLike | None,
    retune: ControllerLike | None = None,
    deadline: Deadline,
    progress: Callable[[str], None],
) -> DesignFindings:
    """The design of least cost. With `may_simplify`, cross terms that buy little are left out."""
    bench = Workbench(spec, formulate(plant, spec), search_deadline(deadline), progress)
    staging, stages, asked = Staging(bench, may_simplify), Stages([]), spec
    if start is not None:
        staging.add_start(given_start(bench, GainLayout(spec.free, staging.loops[0].pairing), start))
    last = None if retune is None else fitting_pid(bench, retune, "retune")
    remarks: tuple[str, ...] = ()
    with bench.deadline.keep_best():
        staging.set_noise_and_speed()
        asked = bench.spec
        for _ in range(_ADJUSTMENTS):
            retuned = None if last is None else _retuned(staging, last)
            if last is not None and retuned is None and not bench.deadline.expired:
                last, remarks = None, (_BEGAN_ANEW,)
            stages = retuned or staging.run()
            if not stages.ranked or bench.deadline.expired or not _adjust(bench, stages.ranked[0]):
                break
        stages = _with_usual_overshoot(bench, stages)
    if bench.deadline.stopped or bench.deadline.expired:
        stages = stages if stages.ranked else staging.so_far()
        deadline.stopped = "interrupted" if bench.deadline.stopped == "interrupted" else None
    with deadline.keep_best():
        for rank, candidate in enumerate(stages.ranked):
            passed = verified(bench, candidate, plant, deadline)
            if passed is not None and _weighted(bench, passed[0].controller)[1]:
                found = _found(bench, asked, plant, stages, *passed, deadline, is_first_choice=not rank)
                return dataclasses.replace(found, advice=(*remarks, *found.advice))
            if deadline.expired and bench.deadline.stopped != "interrupted":
                break
    return _not_found(bench, asked, stages, deadline.stopped or _stopped(bench))


def _retuned(staging: Staging, last: PID) -> Stages | None:
    layout = staging.layout_to_keep(last)
    start = within_layout(staging.bench, layout, last)
    return staging.retuned(layout, start) if is_usable(staging.bench, layout, start) else None


def _stopped(bench: Workbench) -> str | None:
    return bench.deadline.stopped or ("time_limit" if bench.deadline.expired else None)


def _adjust(bench: Workbench, best: TunedLayout) -> bool:
    """Change the demands if the best design calls for it, and say whether they changed."""
    if not best.tuned.feasible:
        return loosen(bench, best.tuned)
    if bench.limits_overshoot or bench.spec.overshoot == math.inf or _weighted(bench, best.controller)[1]:
        return False
    bench.limits_overshoot = True  # weights alone do not meet it, so the loop must help
    return True


def _with_usual_overshoot(bench: Workbench, stages: Stages) -> Stages:
    """Where weights just miss the usual overshoot, a nearby design that meets it may cost next to nothing."""
    if not stages.ranked or bench.spec.overshoot < math.inf or bench.deadline.expired:
        return stages
    best, *rest = stages.ranked
    if not best.tuned.feasible or not best.controller.ki.any():
        return stages
    weighted, _, overshoot = _weighted(bench, best.controller)
    if overshoot <= USUAL_OVERSHOOT:
        return stages
    calmer = bench.improve(dataclasses.replace(best.layout, calm=True), weighted, best.tuned.peaks)
    rivals = [x.tuned.cost for x in rest if x.shortfall == best.shortfall and x.tuned.cost > best.tuned.cost]
    most = min([(1 + _PRICE_OF_CALM) * best.tuned.cost, *rivals])
    if calmer is None or calmer.shortfall != best.shortfall or calmer.tuned.cost > most:
        return stages
    return dataclasses.replace(stages, ranked=[calmer.counting_as_moved(), best, *rest])


def _weighted(bench: Workbench, K: PID) -> tuple[PID, bool, float]:
    """The controller with set-point weights, whether it meets any limit on overshoot, and its overshoot."""
    if K not in bench.weighted:
        limit = bench.spec.overshoot
        aim = USUAL_OVERSHOOT if limit == math.inf else limit
        fit, scales = bench.spec.block, bench.spec.scales
        accepted = fit.accepted if fit else None
        weighted, overshoot = with_setpoint_weights(bench.models, K, scales, aim, bench.outputs, accepted)
        if fit:
            weights = {"setpoint_p": weighted.setpoint_p, "setpoint_d": weighted.setpoint_d}
            typed = bench.as_typed(dataclasses.replace(bench.laws[K], **weights))
            # Only the weights may change, since the check is of K.
            weighted = typed if typed is not None and same_feedback(typed, K, _SAME_LAW) else K
            overshoots = [Spectrum(model, weighted, scales).overshoots() for model in bench.models]
            overshoot = float(np.nan_to_num(overshoots).max())
        bench.weighted[K] = weighted, overshoot <= limit + _OVERSHOOT_ERROR, overshoot
    return bench.weighted[K]


def _found(
    bench: Workbench,
    asked: Specification,
    plant: Plant,
    stages: Stages,
    tuning: TunedLayout,
    check: DesignCheck,
    deadline: Deadline,
    is_first_choice: bool,
) -> DesignFindings:
    K, _, overshoot = _weighted(bench, tuning.controller)
    if not bench.spec.block:  # a block has its own anti-windup
        K = with_tracking(bench.models, K, bench.spec.scales, tuning.layout.pairing)
    spec = dataclasses.replace(bench.spec, tf=float(K.tf.max()), pairing=tuning.layout.pairing)
    if tuning.layout.is_multiloop and spec.structure != "mask" and plant.shape != (1, 1):
        spec = dataclasses.replace(
            spec, structure="diagonal", free=spec.free & tuning.layout.free.any(axis=0)
        )
    settled = tuning.tuned.converged and (stages.full is None or stages.full.tuned.converged)
    status = _stopped(bench) or ("optimal" if settled and is_first_choice else "feasible")
    if spec.discrete:
        late = deadline.extended(GRACE)
        table = discrete_commissioning(spec.discrete[0], K, spec.scales, check.analysis.peaks, late)
    else:
        table = commissioning_of(check, K, spec, deadline)
    limited_by, advice = explanation.limiting_demand(tuning, spec, plant)
    warnings = explanation.relaxations(asked, bench.spec) + explanation.remarks(tuning, spec, plant, table)
    if spec.ms < asked.ms:
        warnings += (
            f"ms was lowered from {asked.ms:g} to {spec.ms:g}, since the sampled loop was unstable. Sample "
            "faster, or give a larger tf.",
        )
    findings = checked_findings(
        Status(status), bench.laws.get(K, K), check, spec, _objective(bench, K), table
    )
    worst = findings.worst | ({"overshoot": overshoot} if spec.overshoot < math.inf else {})
    if spec.model_ms < spec.ms:
        worst["model_ms"] = model_peak(check)
    return dataclasses.replace(
        findings,
        warnings=warnings + findings.warnings,
        worst=worst,
        cost=tuning.tuned.cost,
        iae=tuning.tuned.goals,
        alternatives=_alternatives(bench, stages, tuning),
        limited_by=limited_by or None,
        advice=(*_choices(asked, plant, stages, tuning), advice),
    )


def _objective(bench: Workbench, K: PID) -> float | None:
    """The paper's objective, where the controller has one."""
    spec = bench.spec
    if spec.integrated is not None or not K.ki.any():
        return None
    goal = "setpoint" if bench.frame.settles else "load"
    frame = dataclasses.replace(bench.frame, goal=goal, tf=float(K.tf.max()))
    return frame.performance(frame.vector(K), spec.scales)


def _alternatives(bench: Workbench, stages: Stages, chosen: TunedLayout) -> tuple[Alternative, ...]:
    """The stages beside the chosen one, as far as they meet the demands and are proved stable."""
    found: dict[str, Alternative] = {}
    for tuning in (chosen, stages.multiloop_pi, stages.multiloop, stages.full):
        if tuning is None or not tuning.tuned.feasible or describe(tuning.layout) in found:
            continue
        if tuning is chosen or (
            not bench.deadline.expired and bench.is_stable(tuning.controller, bench.models)
        ):
            name, tuned = describe(tuning.layout), tuning.tuned
            found[name] = Alternative(
                name,
                tuning is chosen,
                tuned.cost,
                tuned.goals,
                tuning.layout.pairing,
                bench.laws.get(tuning.controller, tuning.controller),
            )
    return tuple(sorted(found.values(), key=lambda alternative: -alternative.cost))


def _choices(asked: Specification, plant: Plant, stages: Stages, chosen: TunedLayout) -> list[str]:
    """What the design decided for the user."""
    said = []
    if asked.integrated is not None:
        others = [i for i in range(plant.shape[0]) if i not in asked.integrated]
        use = "serve as extra feedback" if chosen.controller.used[:, others].any() else "are not used"
        said.append(
            f"Only {listed(plant.outputs, asked.integrated)} can be held at set points here; the other "
            f"outputs {use}. {argument('integrate')} names the outputs to hold. The bounds on S and T are "
            "of those."
        )
    if stages.full and stages.multiloop and stages.multiloop.tuned.feasible and asked.structure == "full":
        saved = 100 * max(1 - stages.full.tuned.cost / stages.multiloop.tuned.cost, 0.0)
        if not chosen.layout.is_multiloop:
            said.append(f"The cross terms cut the cost by {saved:.0f} % against the best single loops.")
        elif saved < 100 * WORTHWHILE:
            keep = f" {argument('structure', 'full')} keeps them." if saved >= 1 else ""
            said.append(
                f"Cross terms would cut the cost by only {saved:.0f} %, so these are single loops.{keep}"
            )
    return said


def _not_found(bench: Workbench, asked: Specification, stages: Stages, stopped: str | None) -> DesignFindings:
    spec, warnings = bench.spec, explanation.relaxations(asked, bench.spec)
    closest = stages.ranked[0] if stages.ranked else None
    if stopped or closest is None:
        reason = why_not(SearchOutcome(Status(stopped or "not_found")), bench.frame, spec)
    elif not closest.tuned.feasible:
        reason = explanation.conflict(bench, closest)
        if spec.uncertainty:
            reason += f", over {spec.uncertainty}"
    elif not closest.tuned.moved:
        reason = "the search could not improve on its own starting point. Give gains that work as the start"
    elif not _weighted(bench, closest.controller)[1]:
        least = np.ceil(_weighted(bench, closest.controller)[2])
        reason = (
            "the overshoot stays above its limit. The nearest that can be met is "
            f"{argument('overshoot', f'{least:g}%')}"
        )
    else:
        reason = (
            "the gains that the search found did not pass the exact check. Try a lower ms, or fewer terms"
        )
    if spec.block and not stopped:
        reason = f"within what {printable(spec.block.target.name)} accepts, {reason}"
    return DesignFindings(Status(stopped or "not_found"), spec, reason=reason, warnings=warnings)
