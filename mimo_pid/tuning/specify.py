"""From the user's options to a specification: checked against the plant, and with the defaults."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..analysis.commissioning import USUAL_JITTER
from ..errors import InputError, argument, choice, located
from ..models import Plant, Scaling, choose_scaling, with_uncertainty
from ..models.members import delayed, part
from ..models.plant_set import PlantSet
from ..options import (
    NamesLike,
    NumberLike,
    PairingLike,
    StructureLike,
    TimeLike,
    parse_fraction,
    parse_number,
    parse_percent,
    parse_time,
    refusal,
)
from . import refusals
from .defaults import least_effort, speed_and_gain
from .free_gains import check_failures, failure_count, free_gains, gain_box, integrated_outputs
from .specification import (
    BALANCED,
    DEFAULT_PEAK,
    EVEN_WEIGHT,
    GOALS,
    TERMS,
    Specification,
    errors_settle_under_loads,
    model_name,
    without_uncertainty,
)

# The models drawn from a fit reach far into its errors, and a peak of 1.4 is itself an allowance for those.
# To demand it of them all would count the errors twice.
_EXCESS_OVER_FIT = 1.5  # on the peak less 1, so 1.4 on the fit allows 1.6 on those
_FAILURE_PEAK = 3.0  # of S with loops in manual: stability with a gain margin of 1.5
_EFFORT = 3.0  # the default mq of a stable plant, in units of the least possible
_UNSTABLE_EFFORT = 10.0  # and of any other, in units of the gain at crossover
_FILTER = 0.1  # the default tf, over the time constant of the fastest likely loop


def specify(
    plant: Plant,
    *,
    models: Sequence[Plant] = (),
    structure: StructureLike | None = None,
    pairing: PairingLike | None = None,
    terms: str = "pid",
    goal: str | None = None,
    ms: NumberLike | None = None,
    mt: NumberLike | None = None,
    mq: NumberLike | None = None,
    tf: TimeLike | None = None,
    scaling: str = "auto",
    uncertainty: Any = None,
    integrity: bool = False,
    failures: NumberLike | None = None,
    coupling: NumberLike | None = None,
    disk_margin: NumberLike | None = None,
    gain_limits: Any = None,
    signs: Any = None,
    sample_time: TimeLike | None = None,
    overshoot: NumberLike | None = None,
    input_ms: NumberLike | None = None,
    input_noise: NumberLike | None = None,
    response_time: TimeLike | None = None,
    integrate: NamesLike | None = None,
    load_weight: NumberLike | None = None,
    model_ms: NumberLike | None = None,
) -> Specification:
    """Check the options against the plant and any further `models`, and pick those that are None.

    Without a `goal` it is the paper's problem.
    """
    terms, scaling = choice("terms", terms, TERMS), choice("scaling", scaling, ("auto", "none"))
    scales, is_balanced = choose_scaling(plant, scaling), goal == BALANCED
    integrated = integrated_outputs(plant, scales, structure, pairing, integrate) if is_balanced else None
    every = _checked_models([plant, *models], uncertainty, integrated, "i" in terms)

    most_failures = max(failure_count(model, integrity, failures) for model in every)
    name, free, pairs = free_gains(plant, structure, terms, pairing, most_failures, integrated, is_balanced)
    if most_failures and pairs and free.any(axis=0).sum() == len(pairs) and "i" in terms:
        for model in every:
            check_failures(model, [j for j in pairs if j is not None], most_failures)

    h = None if sample_time is None else parse_time("sample_time", sample_time, plant.time_unit)
    given = {"ms": ms, "mt": mt, "mq": mq} | ({"tf": tf} if free[2].any() else {})
    picked = [key for key, value in given.items() if value is None]
    least_mq = max(least_effort(model, scales, integrated) for model in every) if "i" in terms else 0.0
    bounds = _bounds(every, scales, integrated, h, least_mq, ms, mt, mq, tf)
    _check_bounds(bounds, least_mq, scaling, "i" in terms)
    for model in every:
        refusals.check_delay(model, bool(free[2].any()), math.inf if mt is None else bounds["mt"])
    if not free[2].any():
        bounds["tf"] = 0.0
    elif not bounds["tf"]:
        _check_ideal_derivative(every, bounds["mq"])
    if most_failures:
        bounds["failure_ms"] = _manual_peak(bounds["ms"])
        picked.append("failure_ms")

    spec = Specification(
        name,
        terms,
        scaling=scaling,
        scales=scales,
        free=free,
        picked=tuple(picked),
        goal=BALANCED if is_balanced else _linear_goal(every, goal),
        pairing=pairs,
        models=tuple(every[1:]),
        uncertainty=every[0].uncertainty,
        failures=most_failures,
        gain_limits=gain_box(plant, free, gain_limits, signs),
        sample_time=h,
        integrated=integrated,
        least_mq=least_mq,
        **bounds,
        **_further_bounds(every, coupling, disk_margin, overshoot, is_balanced),
    )
    if not is_balanced:
        return spec
    spec = dataclasses.replace(spec, load_weight=_load_weight(every, load_weight, "i" in terms))
    is_fitted = spec.uncertainty is not None and bool(spec.uncertainty.envelope)
    if model_ms is not None:
        spec = _with_model_peak(spec, parse_number("model_ms", model_ms, above=1))
    elif is_fitted and ms is None and input_ms is None:
        spec = dataclasses.replace(_with_model_peak(spec, DEFAULT_PEAK), picked=(*spec.picked, "model_ms"))
    return _with_commissioning(spec, plant, input_ms, input_noise, response_time)


def _checked_models(
    models: list[Plant], uncertainty: Any, integrated: tuple[int, ...] | None, integrates: bool
) -> list[Plant]:
    """The models, each with the uncertainty to design for: the one that is given, or else its own."""
    checked = []
    for k, model in enumerate(models):
        with located(model_name(model, k)) if len(models) > 1 else nullcontext():
            if model.shape == models[0].shape:
                refusals.check_modes(model)
                if integrates:
                    refusals.check_steady_gain(_with_outputs(model, integrated))
            if k:
                refusals.check_alike(models[0], model)
            checked.append(with_uncertainty(model, uncertainty))
            try:
                if checked[-1].uncertainty and integrates:
                    refusals.check_family(PlantSet(model, checked[-1].uncertainty))
            except InputError as error:
                if uncertainty is not None:
                    raise
                doubts = [text for text in model.warnings if text not in str(error)]
                raise InputError(" ".join([str(error), without_uncertainty(), *doubts])) from None
    return checked


def _with_outputs(plant: Plant, outputs: tuple[int, ...] | None) -> Plant:
    if outputs is None:
        return plant
    kept = part(plant, np.array(outputs), np.arange(plant.shape[1]))
    return dataclasses.replace(kept, inputs=plant.inputs, outputs=[plant.outputs[i] for i in outputs])


def _bounds(
    models: list[Plant],
    scales: Scaling,
    integrated: tuple[int, ...] | None,
    sample_time: float | None,
    least_mq: float,
    ms: NumberLike | None,
    mt: NumberLike | None,
    mq: NumberLike | None,
    tf: TimeLike | None,
) -> dict[str, Any]:
    """ms, mt, mq and tf as numbers."""
    plant, late = models[0], (sample_time or 0.0) / 2
    rate, gain = speed_and_gain(delayed(plant, late) if late else plant, scales, integrated)
    lag = max(_FILTER / rate, late) if tf is None else parse_time("tf", tf, plant.time_unit, zero=True)
    peak = _number("ms", ms, DEFAULT_PEAK)
    usual_mt, effort = DEFAULT_PEAK, _EFFORT
    if any(len(model.lasting_poles) for model in models):
        # Here T must peak and the gain must be high, so what is not asked for stays out of the way.
        usual_mt = DEFAULT_PEAK if ms is None else peak + 1
        effort = max(_UNSTABLE_EFFORT, 2 / (lag * rate)) if lag else _UNSTABLE_EFFORT
    usual_mq = max(effort / gain, 1.1 * least_mq)
    return {"ms": peak, "mt": _number("mt", mt, usual_mt), "mq": _number("mq", mq, usual_mq), "tf": lag}


def _manual_peak(ms: float) -> float:
    return max(_FAILURE_PEAK, 1.5 * ms)


def _with_model_peak(spec: Specification, peak: float) -> Specification:
    """With this bound on the models themselves. The bounds over their uncertainty follow, unless given."""
    if not spec.uncertainty:
        raise InputError(
            f"{argument('model_ms')} bounds the model apart from its uncertainty, and there is none. Use "
            f"{argument('ms')}."
        )
    ms = round(1 + _EXCESS_OVER_FIT * (peak - 1), 6) if "ms" in spec.picked else spec.ms
    if ms < peak:
        raise InputError(
            f"{argument('ms', ms)} holds on the model too, so {argument('model_ms', peak)} would have no "
            "effect. Give it a lower value, or leave it out."
        )
    mt = max(ms, spec.mt) if "mt" in spec.picked else spec.mt
    return dataclasses.replace(spec, ms=ms, mt=mt, model_ms=peak)


def _with_commissioning(
    spec: Specification,
    plant: Plant,
    input_ms: NumberLike | None,
    input_noise: NumberLike | None,
    response_time: TimeLike | None,
) -> Specification:
    """The demands of the goal "balanced" beyond S, T and KS."""
    changes: dict[str, Any] = {}
    picked = list(spec.picked)
    at_inputs = spec.ms if input_ms is None else parse_number("input_ms", input_ms, above=1, infinite=True)
    if plant.shape == (1, 1):  # both sides of a single loop are the same
        changes["ms"] = at_inputs if "ms" in picked and at_inputs < math.inf else min(spec.ms, at_inputs)
        if input_ms is not None and at_inputs < math.inf and "ms" in picked:
            picked.remove("ms")
    else:
        changes["input_ms"] = at_inputs
        picked += ["input_ms"] if input_ms is None else []
    if plant.shape[1] > 1:
        changes["held_ms"] = _manual_peak(spec.ms)
        picked.append("held_ms")

    knows_jitter = plant.noise is not None and plant.input_range is not None
    if input_noise is not None:
        if not knows_jitter:
            raise InputError(
                f"{argument('input_noise')} is a share of each input's range, caused by the outputs' noise. "
                f"Give {argument('noise')} and {argument('input_range')} too, or put them in the plant file."
            )
        is_lifted = str(input_noise).strip().casefold() in ("inf", "none")
        changes["input_noise"] = (
            math.inf if is_lifted else parse_fraction("input_noise", input_noise, at_most=1)
        )
        if not changes["input_noise"]:
            raise refusal("input_noise", input_noise, "Any feedback passes some noise. Give such as 1%.")
    elif knows_jitter and plant.noise.any():
        changes["input_noise"] = USUAL_JITTER
        picked.append("input_noise")
    if response_time is not None:
        changes["response_time"] = parse_time("response_time", response_time, plant.time_unit)
    return dataclasses.replace(spec, picked=tuple(picked), **changes)


def _load_weight(models: list[Plant], given: NumberLike | None, integrates: bool) -> float:
    if given is None:
        return EVEN_WEIGHT
    weight = parse_fraction("load_weight", given, at_most=1)
    if not weight and integrates and any(map(refusals.integrates, models)):
        raise refusal(
            "load_weight",
            given,
            "An integrating plant follows set points without integral action, so that would remove it. Give "
            "such as 0.1.",
        )
    return weight


def _linear_goal(models: list[Plant], goal: str | None) -> str:
    plant = models[0]
    if goal is None:
        return "load" if any(len(model.lasting_poles) for model in models) else "setpoint"
    goal = choice("goal", goal, GOALS)
    if goal == "setpoint" and any(map(refusals.integrates, models)):
        raise InputError(
            "An integrating plant follows set points without integral action, so the goal 'setpoint' would "
            "remove it. Use the goal 'load', and shape the set-point response with overshoot."
        )
    if goal == "gd" and not errors_settle_under_loads(plant):
        if plant.load_model is None or all(g.is_zero for row in plant.Gd for g in row):
            raise InputError("The goal 'gd' needs a load model. Add Gd to the plant, or use the goal 'load'.")
        raise InputError(
            "Gd has an integrator or unstable pole that the plant lacks, so no PID brings the error "
            "back to zero. Give Gd a lag in its place."
        )
    return goal


def _check_bounds(bounds: dict[str, Any], least_mq: float, scaling: str, integrates: bool) -> None:
    ms, mt, mq = bounds["ms"], bounds["mt"], bounds["mq"]
    if not 1 < ms < math.inf:
        raise InputError(
            f"ms = {ms:g} cannot be used: S tends to I at high frequency, and pushing it down at low "
            "frequency lifts it elsewhere. Give a finite ms above 1; 1.2 to 2 is usual."
        )
    if mt <= 0 or (mt < 1 and integrates):
        raise InputError(
            f"Nothing meets mt = {mt:g}: integral action makes T(0) = I. Give 1 or more; 1.1 to 1.5 is usual."
        )
    if mq <= 0 or mq < least_mq * (1 - 1e-9):
        hint = " For a bound in the plant's own units, set scaling to none." if scaling == "auto" else ""
        raise InputError(
            f"Nothing meets mq = {mq:g}: holding the set points takes ||KS(0)|| >= 1/σmin(G(0)) = "
            f"{least_mq:.4g}. Give more than that, such as {_EFFORT * least_mq or 1:.3g}.{hint}"
        )


def _check_ideal_derivative(models: list[Plant], mq: float) -> None:
    if mq < math.inf or any(G.measured or G.system.direct_paths().any() for G in models):
        raise InputError(
            "With tf = 0 the derivative is ideal, so KS grows without limit. Give tf > 0, or use PI terms, "
            "or for a plant with a lag in every element lift the bound with mq = inf."
        )


def _further_bounds(
    models: list[Plant],
    coupling: NumberLike | None,
    disk_margin: NumberLike | None,
    overshoot: NumberLike | None,
    is_balanced: bool,
) -> dict[str, Any]:
    cross, disk = math.inf, _number("disk_margin", disk_margin, 0.0)
    if coupling is not None and str(coupling).strip().casefold() != "inf":
        cross = parse_fraction("coupling", coupling)
    percent = math.inf if overshoot is None else parse_percent("overshoot", overshoot, infinite=True)
    if not cross:
        raise refusal("coupling", coupling, "Give a positive fraction; 0.05 to 0.3 is usual.")
    if not 0 <= disk < 2:
        raise InputError(f"No loop has a disk margin of {disk:g}. Give a number below 2; 0.5 to 1 is usual.")
    if percent < math.inf and any(model.measured for model in models) and not is_balanced:
        raise InputError(
            "A limit on overshoot needs step responses, which a measured response lacks. Give a model, or "
            f"use {argument('goal', BALANCED)}."
        )
    return {
        "coupling": cross if models[0].shape[0] > 1 else math.inf,
        "disk_margin": disk,
        "overshoot": percent,
    }


def _number(name: str, value: NumberLike | None, default: float) -> float:
    return default if value is None else parse_number(name, value, infinite=True)
