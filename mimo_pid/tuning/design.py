"""From a plant to a checked multivariable PID."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from ..errors import InputError, argument, choice
from ..files import ControllerLike, PlantLike, load_pairing
from ..files.target_files import TargetLike
from ..models import PID, MatrixLike, Plant
from ..models.uncertainty import UncertaintyLike
from ..options import (
    NamesLike,
    NumberLike,
    NumbersLike,
    PairingLike,
    PerSignal,
    PerSignalIntervals,
    StructureLike,
    TimeLike,
    start_deadline,
)
from .by_rule import rule_design, rule_settings
from .by_spec import SpecLike, spec_design
from .diagrams.ready import diagram_name
from .free_gains import GainLimitsLike
from .given_models import load_models, with_signal_facts
from .iae import IAE_GOALS, refine_iae, refuse_overshoot
from .linear import design_linear, with_concerns
from .optimizer.search import METHODS, load_method
from .result import Design
from .rules import RULES
from .scheduling.operating_points import ScheduleLike
from .scheduling.scheduled import design_scheduled
from .specification import BALANCED, GOALS, TERMS
from .specify import specify
from .staged.as_built import specify_as_built
from .staged.balanced import design_balanced


def design(
    plant: PlantLike | Sequence[PlantLike],
    *,
    structure: StructureLike | None = None,
    pairing: PairingLike | None = None,
    terms: str = "pid",
    goal: str | None = None,
    ms: NumberLike | None = None,
    mt: NumberLike | None = None,
    mq: NumberLike | None = None,
    input_ms: NumberLike | None = None,
    model_ms: NumberLike | None = None,
    tf: TimeLike | None = None,
    response_time: TimeLike | None = None,
    load_weight: NumberLike | None = None,
    noise: PerSignal | None = None,
    input_range: PerSignalIntervals | None = None,
    input_noise: NumberLike | None = None,
    integrate: NamesLike | None = None,
    spec: SpecLike | None = None,
    target: TargetLike | None = None,
    schedule: ScheduleLike | None = None,
    scaling: str = "auto",
    uncertainty: UncertaintyLike | None = None,
    integrity: bool = False,
    failures: NumberLike | None = None,
    coupling: NumberLike | None = None,
    disk_margin: NumberLike | None = None,
    gain_limits: GainLimitsLike | None = None,
    signs: str | MatrixLike | None = None,
    sample_time: TimeLike | None = None,
    overshoot: NumberLike | None = None,
    method: str = "auto",
    knob: NumbersLike | None = None,
    rule_options: Mapping[str, object] | Sequence[str] | str | None = None,
    start: ControllerLike | None = None,
    retune: ControllerLike | None = None,
    time_limit: NumberLike | None = None,
    progress: Callable[[str], None] | None = None,
) -> Design:
    """A PID matrix to commission, checked on the exact plant at all frequencies.

    By default it has the least errors after set-point and load steps, among the controllers that keep the
    peak of S at the outputs and the inputs to 1.4, stay stable with any one input held, cannot lock up
    against their limits, and pass at most three times the noise of the best PI.

    Parameters
    ----------
    plant
        Anything that `load_plant` takes, or a list of models that one controller must serve. It may be
        integrating, unstable, in discrete time, or a measured frequency response.
    structure
        "full", "multiloop" (or "diagonal"), "identity", a mask (inputs x outputs) with 1 for each free entry,
        or a dict of masks with the keys "kp", "ki" and "kd". By default it is full, unless the goal is
        "balanced" and the cross terms save under 10 % of the cost. Or a ready diagram: "cascade",
        "feedforward", "decoupler", "lead-lag-decoupler" or "smith"; see `structure_spec`.
    pairing
        The input of each output, such as "top=steam,bottom=reflux". Alone, it asks for single loops. By
        default the few best are tuned. The gains keep the plant's order of inputs. With "full" or a mask, it
        says which output a held input gives up.
    terms
        "pid", "pi", "i", "p" or "pd". Without integral action the errors count over ten times the plant's
        slowest lag and dead time.
    goal
        "balanced" is the least geometric mean of the IAE after output steps and after loads. "setpoint" is
        the least ||(G(0) Ki)^-1|| (Boyd, Hast and Åström, 2016), and "load" and "gd" are its kin for steps at
        the inputs and through `Gd`; "iae" and "setpoint-iae" go on from there to the least IAE of one kind.
        The default is "balanced", but with `mq` or the method "ilmi" it is "setpoint" for a stable plant and
        else "load".
    ms, mt, mq, input_ms
        Bounds on the peaks of S, T, KS and S at the inputs; `inf` lifts all but ms. By default 1.4, 1.4,
        three times the best PI's (3/σmin(G(0)) for the other goals), and ms. A default that cannot be met is
        relaxed, with a warning. A given bound never is.
    model_ms
        A bound on S for the model itself, where `ms` is over its uncertainty. Unless given, `ms` and `mt`
        then exceed 1 by half as much again. By default it is 1.4 for a model from `identify`.
    tf
        The time constant of the derivative filter. By default it is tuned, or for the other goals picked.
    response_time
        The time constant of the fastest loop that is wanted, for a model that does not limit the speed. The
        size of T(jω) then stays below 1 / (ω response_time), down to 0.1.
    load_weight
        From 0 to 1: how much loads count in the cost, against set points. By default 0.5. Every other demand
        of the goal "balanced" holds at any weight.
    noise, input_range
        The standard deviation of each output's noise, and the (low, high) of each input. By default the
        plant's own. They stay with the result's plant.
    input_noise
        The share of its range by which an input may jitter, if those two are known; by default 2 %.
    integrate
        The outputs to hold at their set points. With more outputs than inputs they are chosen by default.
        `pairing` may name them too. A full controller uses the others as extra feedback, and the bounds on S
        and T are of the held outputs.
    spec
        A specification file, or a dict of its keys: a diagram of blocks, what to minimize, and what to
        require. Only the bounds that it or an argument states apply.
    target
        A vendor's PID block, by name or as a file: see `load_target`. The design is then single loops within
        what the block accepts, and its controller is the block's law after rounding.
    schedule
        The signal that the gains follow, with a model for each of several operating points: the name of an
        output or an input, or any name with its value at each model, as "load=20,50,90". The result is then
        a `ScheduledDesign`.
    scaling
        "auto" measures peaks and costs in signals of even size, so that units do not matter. "none" keeps the
        plant's units. The gains are always in the plant's units.
    uncertainty
        Within which the bounds must hold, as "gain=10%,delay=30%,lag=10%" or a dict. By default the plant's
        own; "none" ignores that.
    integrity, failures
        Keep the loop stable with any set of loops in manual, or with at most `failures` of them.
    coupling
        A bound on the other outputs' response to each set point, at any frequency.
    disk_margin
        The least multiloop disk margin, at the inputs and at the outputs; below 2.
    gain_limits, signs
        Such as `{"kp": (-1, 1), "ki[steam,top]": (0, None)}`; and a matrix of 1, -1 and 0 (either) for all
        three terms, or "auto" for the signs that the steady gains call for.
    sample_time
        Counts as a dead time of half a sample. The sampled loop is then checked exactly.
    overshoot
        In per cent. It is met by set-point weights, and by a slower loop if they do not suffice. Without it,
        the goal "balanced" aims at 10 % with weights alone.
    method, knob
        "auto", "ilmi" (iterated LMI restriction in CVXPY), or one of the tuning rules, such as "blt" or
        "simc", which `knob` detunes.
    rule_options
        A rule's own settings, each one value or one for each loop: "time_constant", "models", "damping",
        "settling_time", "dominance" or "kp".
    start
        A stabilizing controller from which to search too.
    retune
        A controller to go on from, such as the last design or the one that runs today. It keeps its single
        loops or its cross terms, and one search takes the place of all the stages, which is quicker. If that
        misses a demand, the design begins anew and says so. It is for the goal "balanced".
    time_limit
        Seconds after which the best checked design so far is returned, as it is on Ctrl-C.
    progress
        Called with a line of text as the search advances.

    Returns
    -------
    Design
        The controller with its check and its commissioning table, or the reason why there is none. With
        `schedule` it is a `ScheduledDesign`.

    Notes
    -----
    With a load model `Gd`, the load's IAE in the cost is the geometric mean of those after input loads and
    after the loads of `Gd`. With several models the cost is the geometric mean over them. There may be 2000
    free gains.

    The default bound on KS is three times the peak of the best multiloop PI, or of one with half its noise if
    that costs only 3 % more. If a default bound cannot be met, the noise gain first rises threefold where
    that helps much. Then the peaks rise to 5 to 15 % above the least that were found. If no set-point weight
    keeps the overshoot to 10 %, up to 3 % of the cost is spent on it.

    The other goals meet a given `overshoot`, where weights do not suffice, by lowering `mt` and then ki, with
    a warning. If a sampled loop turns out unstable, `ms` is lowered, with a warning. A start for an unstable
    plant is searched on at most 300 states.

    Examples
    --------
    >>> result = design("exp(-s) / (100 s + 1)")
    >>> result.stable, round(result.peaks.ms, 2), result.limited_by
    (True, 1.4, 'ms')
    >>> paper = design("wood_berry", scaling="none", mq=0.738, tf=0.3)
    >>> paper.specification.goal, round(paper.objective, 2)
    ('setpoint', 2.25)
    """
    model, *others = load_models(plant)
    model = with_signal_facts(model, noise, input_range)
    method = choice("method", method, (*METHODS, *RULES))
    pairs_some = integrate is not None or model.shape[0] > model.shape[1]
    basic: dict[str, Any] = {
        "structure": structure,
        "pairing": pairing if pairs_some else load_pairing(pairing, model),
        "terms": terms,
        "ms": ms,
        "mt": mt,
        "mq": mq,
        "tf": tf,
        "scaling": scaling,
    }
    further: dict[str, Any] = {
        "uncertainty": uncertainty,
        "integrity": integrity,
        "failures": failures,
        "coupling": coupling,
        "disk_margin": disk_margin,
        "gain_limits": gain_limits,
        "signs": signs,
        "sample_time": sample_time,
        "overshoot": overshoot,
    }
    balanced_only: dict[str, Any] = {
        "input_ms": input_ms,
        "model_ms": model_ms,
        "input_noise": input_noise,
        "response_time": response_time,
        "integrate": integrate,
        "load_weight": load_weight,
        "target": target,
        "retune": retune,
    }
    if start is not None and retune is not None:
        raise InputError(
            f"{argument('start')} adds a search to the usual ones, and {argument('retune')} replaces "
            "them. Give one."
        )
    if schedule is not None:
        excluded = {
            "spec": spec,
            "target": target,
            "start": start,
            "retune": retune,
            "knob": knob,
            "rule_options": rule_options,
        }
        _refuse_with_schedule(**excluded, structure=diagram_name(structure), method=method != "auto")
        models = [model, *(with_signal_facts(other, noise, input_range) for other in others)]
        at_each = basic | further | balanced_only | {"goal": goal or BALANCED}
        deadline, tell = start_deadline(time_limit), progress or (lambda _: None)
        return design_scheduled(models, schedule, design, at_each, deadline, tell)  # type: ignore[return-value]
    is_discrete = any(each.discrete for each in (model, *others))
    if is_discrete and (
        spec is not None
        or diagram_name(structure)
        or method != "auto"
        or str(goal or BALANCED).casefold() != BALANCED
    ):
        for one in (model, *others):
            one.require_continuous()
    if spec is not None or diagram_name(structure):
        others_given = {"goal": goal, "start": start, "knob": knob, "rule_options": rule_options}
        others_given |= {"method": None if method == "auto" else method}
        options = basic | further | balanced_only | others_given
        return spec_design([model, *others], spec, options, time_limit, progress)
    if method in RULES:
        refused = further | balanced_only | {"goal": goal, "start": start, "several models": others or None}
        options = basic | {"knob": knob, "progress": progress} | rule_settings(rule_options)
        return rule_design(model, method, options, refused, time_limit)
    if knob is not None or rule_options:
        raise InputError(f"Only a tuning rule has a knob and options. With the method '{method}', set ms.")

    goal = _goal(BALANCED if is_discrete else goal, model, terms, method, mq, balanced_only)
    load_method(method)  # so that the imports do not count as computing time
    deadline, tell = start_deadline(time_limit), progress or (lambda _: None)
    with threadpool_limits(1):  # threads only slow small matrices down
        first_goal = None if goal in IAE_GOALS else goal
        del balanced_only["target"], balanced_only["retune"]
        stated, searched = basic | further | balanced_only, model
        if is_discrete or target is not None:
            searched, asked = specify_as_built([model, *others], target, stated)
        else:
            asked = specify(model, models=others, goal=first_goal, **stated)
        if goal == BALANCED:
            findings = design_balanced(
                searched,
                asked,
                may_simplify=structure is None,
                start=start,
                retune=retune,
                deadline=deadline,
                progress=tell,
            )
        else:
            if goal in IAE_GOALS:
                refuse_overshoot(asked)
            findings = design_linear(
                model, asked, method=method, start=start, deadline=deadline, progress=tell
            )
            findings = with_concerns(findings)
    if uncertainty is None and asked.uncertainty:
        own = f"The uncertainty is the plant's own; {argument('uncertainty', 'none')} ignores it."
        findings = dataclasses.replace(findings, claims=(*findings.claims, own))
    if asked.block and isinstance(findings.controller, PID):
        advice = (*findings.advice, *asked.block.advice(findings.controller, str(terms).casefold()))
        findings = dataclasses.replace(findings, advice=advice)
    if is_discrete:
        as_given = dataclasses.replace(findings.specification, models=tuple(others))
        findings = dataclasses.replace(findings, specification=as_given)
    result = findings.as_design(model, method, deadline.elapsed)
    if goal not in IAE_GOALS:
        return result
    left = 0.0 if result.status == "interrupted" else deadline.remaining
    return refine_iae(result, IAE_GOALS[goal], time_limit=left, progress=progress)


def _refuse_with_schedule(**given: object) -> None:
    for key, value in given.items():
        if value:
            raise InputError(
                f"A schedule is a table of PID matrices from the default search, so {argument('schedule')} "
                f"does not go with this {argument(key)}. Leave one out."
            )


def _goal(
    goal: str | None,
    plant: Plant,
    terms: str,
    method: str,
    mq: NumberLike | None,
    balanced_only: dict[str, Any],
) -> str | None:
    """The goal by its own name. None is the paper's problem, in whichever form suits the plant."""
    needs = [argument(name) for name, value in balanced_only.items() if value is not None]
    if "i" not in choice("terms", terms, TERMS):
        needs.append(argument("terms", terms))
    if goal is None:
        p, m = plant.shape
        goal = BALANCED if needs or (method == "auto" and (mq is None or p > m)) else None
    else:
        names = {name.replace("-", ""): name for name in (BALANCED, *GOALS, *IAE_GOALS)}
        spelled = str(goal).strip().casefold().replace("-", "").replace("_", "")
        goal = choice("goal", names.get(spelled, goal), names.values())
    if needs and goal != BALANCED:
        raise InputError(
            f"{needs[0]} is for the goal '{BALANCED}'. Leave it out, or leave out the goal '{goal}'."
        )
    if goal == BALANCED and method == "ilmi":
        what = needs[0] if needs else f"the goal '{BALANCED}'"
        raise InputError(
            f"The method 'ilmi' solves the paper's problem, which has no place for {what}. Use the method "
            "'auto'."
        )
    return goal
