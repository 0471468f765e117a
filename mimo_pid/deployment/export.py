"""From a controller to settings and code for a control system."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..analysis.robustness.nominal_only import uncertainty_warnings
from ..errors import InputError, argument, choice
from ..files import ControllerLike, PlantLike, load_plant
from ..files.schedule_files import read_schedule
from ..files.target_files import TargetLike, load_target
from ..models import PID, Array, Diagram, Plant, choose_scaling
from ..models.discrete_loop import check_sample_time
from ..models.plant import signal_names
from ..options import (
    PairingLike,
    PerSignal,
    PerSignalIntervals,
    TimeLike,
    parse_fraction,
    per_signal,
    split_entries,
)
from ..simulation.antiwindup import AntiWindupName, choose_antiwindup, diagram_antiwindup
from ..simulation.digital.coefficients import READING_MARGIN, coefficients_of
from ..simulation.digital.diagram_coefficients import diagram_coefficients, quiet_method
from ..simulation.digital.diagram_runtime import DiagramCoefficients
from ..simulation.digital.runtime import Coefficients
from ..simulation.timing import crossover, tracking_rates
from .cautions import diagram_warnings, runtime_warnings
from .code import block_name
from .options import Clock, finite, given_or
from .result import Export
from .scheduled import export_schedule
from .settings import FORMS, Setting, in_unit, settings_of
from .signal_group import SignalGroup, range_warnings
from .source import Source, read_source
from .vendor import block_clock, block_discretization, target_warnings, typed_for
from .verdict import check_loop, commissioning_of, commissioning_warnings, verdict_in_z

_RADIANS_A_SAMPLE = 0.1  # stands for the crossover where there is no model


def export(
    source: PlantLike | ControllerLike | None,
    controller: ControllerLike | None = None,
    *,
    time_unit: str | None = None,
    from_time_unit: str | None = None,
    form: str = "all",
    input_ranges: PerSignalIntervals | None = None,
    output_ranges: PerSignalIntervals | None = None,
    sample_time: TimeLike | None = None,
    discretization: str | None = None,
    input_point: PerSignal | None = None,
    output_point: PerSignal | None = None,
    limits: PerSignalIntervals | None = None,
    rate_limits: PerSignal | None = None,
    tracking_time: PerSignal | None = None,
    setpoint_p: PerSignal | None = None,
    setpoint_d: PerSignal | None = None,
    inputs: str | Sequence[str] = (),
    outputs: str | Sequence[str] = (),
    name: str = "pid",
    allow_undecided: bool = False,
    antiwindup: AntiWindupName | None = None,
    pairing: PairingLike | None = None,
    reading_margin: PerSignal | None = None,
    target: TargetLike | None = None,
    load_point: PerSignal | None = None,
) -> Export:
    """Settings for each loop and, with a sample time, a controller to run in Python, C or Structured Text.

    A setting for signals is one value for all, a list with one for each, or a dict by name. Signals are in
    absolute units. A time is a number in the plant's unit or a text such as "500ms", and a rate likewise
    ("0.1/s"). Where `time_unit` is not the plant's, only the text is taken.

    Parameters
    ----------
    source, controller
        A result or a controller alone; or a plant and a controller. Without a plant nothing is checked. A
        scheduled design gives its table, and code whose gains follow the signal. The controller is a PID
        matrix or any diagram. A saved export brings its plant and controller, but not its options.
    time_unit, from_time_unit
        The unit to show settings in (ms, s, min, h or d); and that of the gains, if no plant states it.
    form
        "parallel", "standard", "series" or "all".
    input_ranges, output_ranges
        The (low, high) of each signal, which give the gains in per cent of span. By default the plant's.
    sample_time, discretization
        By default the sample time of the design, if it had one. "tustin", the default, or "backward"
        (backward Euler). Under Tustin's rule a derivative filter is at least half a sample, so that it cannot
        ring. A diagram takes backward Euler if a pole is so fast that it would ring, and reads each dead time
        by a straight line between two samples.
    input_point, output_point
        The operating point: by default the plant's, or else 0. If 0 is outside an input's limits, it is the
        nearest limit.
    limits, rate_limits
        For each input (low, high), kept within its range; and its largest change in a unit of time.
    tracking_time
        The time constant of the anti-windup, by default that of `simulate`. Infinity turns it off.
    setpoint_p, setpoint_d
        For each output, weights in place of the controller's own.
    inputs, outputs, name
        Names for the signals in place of the plant's, and for the controller in the code.
    allow_undecided
        Export even if the stability test cannot tell. A loop that is not stable is never exported.
    antiwindup, pairing
        "paired" or "back-calculation" in place of the controller's own anti-windup, as in `simulate`.
    reading_margin
        How far outside its range, as a share of the span, an output's reading is still good. By default 25 %.
        With infinity every finite reading is.
    target
        A vendor's PID block, by name or as a file: see `load_target`. The result then has what to type, and
        its controller and verdict are those of the block with these rounded values. By default the design's,
        which "none" leaves out.
    load_point
        The operating point of the loads d1, d2, ... that a diagram measures. By default 0.

    Returns
    -------
    Export
        The verdict, the settings, and with a sample time the runtime and its code.

    Notes
    -----
    In each sample an input gets u0 + Σ [kp (b (r - y0) - (y - y0)) + D] + I, with one integrator I for its
    whole row of ki. There is no derivative on the first sample, nor in a PID across a gap in the readings. A
    reading of at least 1e30 in size is bad.

    The sampled loop is tried with each input held for up to 10 inputs, and under a `tracking` gain with every
    set of up to 4 inputs. The rise in the peak of S is an estimate on a grid, without aliasing. The suggested
    sample time is a round number that raises it by at most 5 %.

    Examples
    --------
    >>> result = export("wood_berry:BLT", time_unit="s", sample_time="6s", limits=(-0.3, 0.3))
    >>> result.status, round(result.settings[2].ti)
    ('stable', 497)
    >>> result.runtime().step(r=[1, 0], y=[0, 0])
    [0.3, 0.0]
    >>> "void pid_step(" in result.code("c")
    True
    """
    options = {key: value for key, value in locals().items() if key not in ("source", "controller")}
    holder = source if controller is None else controller
    if scheduled := read_schedule(holder):
        own = None if controller is None or source is None else load_plant(source)  # type: ignore[arg-type]
        return export_schedule(holder, own, scheduled, export, options)
    found = read_source(source, controller)
    K, plant = found.controller, found.plant
    clock = Clock.of(found.time_unit, from_time_unit, time_unit)
    form = choice("form", form, ("all", *FORMS))
    target = found.target if target is None else target
    block = None if target is None or target == "none" else load_target(target)
    rule = (
        None if discretization is None else choice("discretization", discretization, ("tustin", "backward"))
    )
    method = (block_discretization(block, rule) if block else rule) or "tustin"
    h = _sample_time(sample_time, found, clock)

    input_names = _names("inputs", inputs, plant.inputs if plant else (), "u", K.shape[0])
    output_names = _names("outputs", outputs, plant.outputs if plant else (), "y", K.shape[1])
    if plant and (input_names, output_names) != (plant.inputs, plant.outputs):
        plant = replace(plant, inputs=input_names, outputs=output_names)
    given = plant
    if plant and plant.discrete:  # a model in s with the same samples gives the advice
        h, plant = check_sample_time(plant, h), plant.continuous()
    u = SignalGroup.read("input", input_names, input_point, input_ranges, plant)
    y = SignalGroup.read("output", output_names, output_point, output_ranges, plant)
    bounds = u.bounds(limits)
    rates = per_signal("rate_limits", rate_limits, u.names, partial(clock.read, rate=True), math.inf)
    times = per_signal("tracking_time", tracking_time, u.names, clock.read)
    margins = per_signal("reading_margin", reading_margin, y.names, _margin, READING_MARGIN)
    named = Plant(np.zeros(K.shape).T, inputs=u.names, outputs=y.names)
    warnings = [*_unit_warnings(clock), *(plant.warnings if plant else ())]

    typed = None
    if isinstance(K, Diagram):
        _refuse_pid_options(target=block, setpoint_p=setpoint_p, setpoint_d=setpoint_d, antiwindup=antiwindup)
        speed = crossover(plant, K) if plant and not plant.measured else _RADIANS_A_SAMPLE / (h or 1.0)
        tracking = diagram_antiwindup(K, plant, pairing, times, speed, named)
        method = rule or (quiet_method(K, h) if h else method)
    else:
        K = replace(
            K,
            setpoint_p=given_or(per_signal("setpoint_p", setpoint_p, y.names, finite), K.setpoint_p),
            setpoint_d=given_or(per_signal("setpoint_d", setpoint_d, y.names, finite), K.setpoint_d),
        )
        if block is None:
            warnings += range_warnings(u, y)
        else:
            clock = block_clock(block, clock, time_unit is not None)
            typed = typed_for(block, K, u, y, clock, h)
            warnings += target_warnings(block, K, typed, plant, h)
            K = typed.controller
        default_rates = _back_calculation_rates(plant, K, h or 1.0, y)
        tracking = choose_antiwindup(K, plant, antiwindup, pairing, times, default_rates, named)
        K = replace(K, tracking=tracking.gain if tracking.coupled else None)
    load_points = _load_points(K, load_point)

    coefficients: Coefficients | DiagramCoefficients | None = None
    if h is not None:
        signals: dict[str, Any] = {
            "inputs": u.names,
            "outputs": y.names,
            "input_point": given_or(u.point, 0.0),
            "output_point": given_or(y.point, 0.0),
            "bounds": bounds,
            "rates": rates,
            "readings": y.good_readings(margins),
        }
        if isinstance(K, Diagram):
            assert tracking.law
            coefficients = diagram_coefficients(K, tracking.law, h, method, load_point=load_points, **signals)
            warnings += diagram_warnings(K, tracking.law, h, method, u, y)
        else:
            coefficients = coefficients_of(K, h, method, tracking, **signals)
            if block is None:
                warnings += runtime_warnings(K, coefficients, h, method, clock, u, y)
    elif any(
        x is not None for x in (input_point, output_point, limits, rate_limits, tracking_time, antiwindup)
    ):
        warnings.append(
            "Limits, anti-windup and the operating point go into code, which needs a sample time."
        )

    verdict = check_loop(plant, K, h, method, clock, u.names, tracking.law)
    if given and given.discrete:
        verdict = verdict_in_z(verdict, given, K, method)
    table = (
        None
        if verdict.status == "unstable"
        else commissioning_of(given, K, h, method, u.ranges, tracking.law)
    )
    if plant and verdict.status != "unstable":
        warnings += uncertainty_warnings(plant, K)
    if table is not None:
        warnings += commissioning_warnings(table, K, verdict.warnings)
    settings: tuple[Setting, ...] = ()
    if isinstance(K, PID):
        shown, forms = in_unit(K, clock.length(clock.shown)), FORMS if form == "all" else (form,)
        settings = settings_of(shown, forms, u.names, y.names, clock.shown, y.spans / u.spans[:, None])
    return Export(
        status=verdict.status,
        stable={"stable": True, "unstable": False}.get(verdict.status),
        reason=verdict.reason,
        warnings=(*verdict.warnings, *warnings),
        name=block_name(str(name)),
        inputs=u.names,
        outputs=y.names,
        from_time_unit=clock.own,
        time_unit=clock.shown,
        settings=settings,
        sample_time=h,
        suggested_sample_time=verdict.suggested,
        discretization=method,
        input_ranges=u.ranges,
        output_ranges=y.ranges,
        rate_limits=rates,
        tracking_time=tracking.times if h else None,
        coefficients=coefficients,
        controller=K,
        plant=given,
        commissioning=table,
        target=block,
        target_settings=typed.settings if typed else (),
        allow_undecided=allow_undecided,
    )


def _sample_time(given: TimeLike | None, found: Source, clock: Clock) -> float | None:
    if given is not None:
        return clock.read("sample_time", given, endless=False)
    if found.sample_time is None:
        return None
    return Clock(clock.own, clock.own).read("The design's sample_time", found.sample_time, endless=False)


def _names(
    key: str, given: str | Sequence[str], own: Sequence[str], letter: str, count: int
) -> tuple[str, ...]:
    if isinstance(given, str) and count > 1:
        given = split_entries(given)
    return signal_names(key, given if len(given) else own, letter, count)


def _back_calculation_rates(plant: Plant | None, K: PID, h: float, outputs: SignalGroup) -> Array:
    """The default 1 / Tt of each input: that of `simulate`, or without a model its like from the ranges."""
    if plant and not plant.measured:
        return tracking_rates(K, choose_scaling(plant).outputs, crossover(plant, K))
    scale = np.ones(len(outputs.names)) if np.isnan(outputs.spans).any() else outputs.spans
    return tracking_rates(K, scale, _RADIANS_A_SAMPLE / h)


def _refuse_pid_options(**options: object) -> None:
    for name, value in options.items():
        if value is not None and value != "paired":  # a diagram's anti-windup is paired anyway
            raise InputError(
                f"{argument(name)} is for a PID matrix, and this controller is a diagram. Leave it out."
            )


def _load_points(K: PID | Diagram, given: PerSignal | None) -> Array:
    loads = [f"d{k + 1}" for k in range(K.loads if isinstance(K, Diagram) else 0)]
    if given is not None and not loads:
        raise InputError(f"The controller measures no load. Leave {argument('load_point')} out.")
    return per_signal("load_point", given, loads, finite, 0.0) if loads else np.zeros(0)


def _margin(name: str, value: object) -> float:
    return math.inf if str(value).strip() == "inf" else parse_fraction(name, value)


def _unit_warnings(clock: Clock) -> Iterator[str]:
    if not clock.own:
        yield f"The time unit of the gains is not known. State it with {argument('from_time_unit')}."
