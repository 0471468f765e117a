"""Planning a plant test, and simulating one."""

from __future__ import annotations

from dataclasses import replace
from typing import overload

import numpy as np

from ..errors import InputError, argument, choice, located
from ..files import ControllerLike, PlantLike
from ..models import Array, Plant
from ..options import (
    NumbersLike,
    PerSignal,
    PerSignalIntervals,
    TimeLike,
    find_signal,
    parse_integer,
    parse_nonnegative,
    parse_numbers,
    parse_time,
    per_signal,
    unit_named,
)
from ..simulation.digital.companions import companions_of
from ..simulation.nonlinear import ModelLike, NonlinearPlant, plant_and_model
from ..simulation.steps import StepsLike
from .experiments.allowance import read_allowance, time_of_day
from .experiments.planner import PLANS, plan_test
from .experiments.relay_test import RelayTest
from .experiments.result import Experiment
from .experiments.step_test import step_test
from .experiments.timetable import ExperimentPlan

__all__ = ["Experiment", "ExperimentPlan", "experiment"]


@overload
def experiment(  # type: ignore[overload-overlap]  # a plant alone is simulated
    plant: PlantLike | ModelLike | NonlinearPlant,
    steps: StepsLike | None = None,
    *,
    controller: ControllerLike | None = None,
    relay: NumbersLike | None = None,
    hysteresis: NumbersLike = 0.0,
    input: str | None = None,
    output: str | None = None,
    horizon: TimeLike | None = None,
    dt: TimeLike | None = None,
    noise: PerSignal | None = None,
    seed: int | str = 0,
    model: ModelLike | NonlinearPlant | None = None,
) -> Experiment: ...


@overload
def experiment(
    plant: PlantLike | ModelLike | NonlinearPlant | None = None,
    *,
    plan: str | None = None,
    moves: PerSignal | None = None,
    settling_time: PerSignal | None = None,
    max_deviation: PerSignal | None = None,
    input_point: PerSignal | None = None,
    input_range: PerSignalIntervals | None = None,
    start_time: str | None = None,
    time_unit: str | None = None,
    controller: ControllerLike | None = None,
    horizon: TimeLike | None = None,
    dt: TimeLike | None = None,
    noise: PerSignal | None = None,
    seed: int | str = 0,
    model: ModelLike | NonlinearPlant | None = None,
) -> ExperimentPlan: ...


def experiment(
    plant: PlantLike | ModelLike | NonlinearPlant | None = None,
    steps: StepsLike | None = None,
    *,
    controller: ControllerLike | None = None,
    relay: NumbersLike | None = None,
    hysteresis: NumbersLike = 0.0,
    input: str | None = None,
    output: str | None = None,
    horizon: TimeLike | None = None,
    dt: TimeLike | None = None,
    noise: PerSignal | None = None,
    seed: int | str = 0,
    model: ModelLike | NonlinearPlant | None = None,
    plan: str | None = None,
    moves: PerSignal | None = None,
    settling_time: PerSignal | None = None,
    max_deviation: PerSignal | None = None,
    input_point: PerSignal | None = None,
    input_range: PerSignalIntervals | None = None,
    start_time: str | None = None,
    time_unit: str | None = None,
) -> Experiment | ExperimentPlan:
    """Plan a plant test, or simulate a step test or a relay test from rest.

    A test is planned if `plan` or any argument after it is given. A setting for signals is one value for
    all, a list, a dict by name or text such as "reflux=2,steam=1.5". A time may have a unit, as in "40min".

    Parameters
    ----------
    plant
        The plant to simulate, or a first model to plan from. A plan may do without. It may be nonlinear.
    steps
        Each is a `Step` or ``SIGNAL=SIZE@TIME``, on an input, on a load d1, d2, ... of `Gd`, or with a
        `controller` on an output's set point. By default each steps up by 1 in turn, and then back in turn.
    controller
        Closes the loop. A plan then moves the set points.
    relay, hysteresis
        The relay's size, or (high, low) for a biased one; and its band ε, or (ε₊, ε₋) with ε₊ ≥ ε₋. It
        goes high when the error passes ε₊ and low when it passes ε₋; in reverse for a negative gain.
    input, output
        The relay's loop; by default the first of each. The other inputs rest.
    horizon, dt
        The length of the test and the sampling interval. A plan is repeated or shortened to fit the horizon.
    noise, seed
        The standard deviation of white noise on the logged outputs, by default the plant's own. A relay
        sees it; a controller does not.
    model
        A nonlinear model to run the test on, as in `simulate`. A plan is made on its linear plant.
    plan
        "steps" (the default) moves one signal at a time up, down and back. "binary" moves all at once, in
        uncorrelated sequences. Both also move the inputs together in the model's weak direction.
    moves
        How far each input may move either way; one without a value rests. Without a model, these are also
        the inputs' names. By default a tenth of each input's range.
    settling_time
        A rough guess of how long the outputs take to settle after each input moves. By default the model's.
    max_deviation
        How far each output may leave the operating point. The moves are reduced to keep to it on the model.
        By default it is half the way to the end of the output's range. The model's response is kept to 80 %
        of it.
    input_point, input_range
        The inputs' present values and their limits, by default the model's. With them the schedule has
        absolute values, and stays within the limits. An input at the end of its range moves to one side only.
    start_time
        The time of day at which the test starts, such as "08:30", for a schedule by the clock.
    time_unit
        The unit of the times, where neither a model nor `settling_time` gives one.

    Returns
    -------
    Experiment or ExperimentPlan
        The simulated signals, which `identify` reads; or the schedule, with its `simulation` on the model.

    Examples
    --------
    >>> test = experiment("exp(-2s)/(10s+1)", relay=1, hysteresis=0.2)
    >>> round(test.cycle.period, 1), round(test.cycle.peak, 3)
    (14.4, 0.345)
    >>> planned = experiment(moves={"valve": 5}, settling_time="20min", input_point=40)
    >>> [(move.time, *move.values) for move in planned.schedule]
    [(0.0, 40.0), (10.0, 45.0), (30.0, 35.0), (56.0, 40.0), (78.0, 40.0)]
    """
    G, nonlinear = None, None
    if plant is not None or model is not None:
        held = None if controller is None else lambda: companions_of(controller).plant
        G, nonlinear = plant_and_model(plant, model, held)
    seed = parse_integer("seed", seed)
    deviation = _noise(G, noise)
    relay_options = np.any(_pair("hysteresis", hysteresis)) or input or output
    if relay is None and relay_options:
        raise InputError(
            f"{argument('hysteresis')}, {argument('input')} and {argument('output')} belong to a relay test. "
            f"Add {argument('relay')}."
        )
    planning = (plan, moves, settling_time, max_deviation, input_point, input_range, start_time, time_unit)
    is_plan = any(value is not None for value in planning)
    if (
        nonlinear
        and G is nonlinear.plant
        and not nonlinear.is_linearized
        and (is_plan or relay or not horizon)
    ):
        raise InputError(
            f"An FMU for co-simulation does not tell how fast it is. Run steps with a "
            f"{argument('horizon')}, or give a first linear plant and then {argument('model')}."
        )
    if G is None or is_plan:
        if steps is not None or relay is not None:
            raise InputError(
                f"{argument('steps')} and {argument('relay')} simulate a test on a plant, while a plan "
                "chooses its own moves. Give a plant with one of them, or only the options of a plan."
            )
        if G is None and (controller is not None or noise is not None):
            raise InputError(
                f"{argument('controller')} and {argument('noise')} need a first model. Give one."
            )
        kind = choice("plan", "binary" if str(plan).casefold() == "prbs" else plan or "steps", PLANS)
        unit = unit_named(time_unit) or None
        if G is not None:
            G = replace(G, time_unit=unit_named(G.time_unit) or unit or "")
        allowance = read_allowance(
            G, controller is not None, moves, settling_time, max_deviation, input_point, input_range, unit
        )
        if G is not None and controller is None and input_point is not None:
            own_range = G.input_range if input_range is None else None
            G = replace(G, input_point=allowance.point, input_range=own_range)
        length, step = _times(horizon, dt, allowance.time_unit)
        return plan_test(
            kind, G, controller, allowance, length, step, time_of_day(start_time), deviation, seed, nonlinear
        )

    length, step = _times(horizon, dt, G.time_unit)
    if relay is None:
        return step_test(G, steps, controller, length, step, deviation, seed, nonlinear)
    if steps is not None or controller is not None:
        raise InputError(
            "A relay test takes no steps and no controller. Leave them out, or leave out "
            f"{argument('relay')}."
        )
    (high, low), (upper, lower) = _pair("relay", relay), _pair("hysteresis", hysteresis)
    if not low < 0 < high or upper < lower:
        raise InputError(
            "A relay needs a high level above 0 and a low one below it, such as 1.3:-0.7, and the first "
            "hysteresis must not be below the second."
        )
    with located(argument("output")):
        i = find_signal(output or 0, G.outputs, "output")
    with located(argument("input")):
        j = find_signal(input or 0, G.inputs, "input")
    return RelayTest(G, i, j, high, low, (-upper, -lower), deviation, seed, nonlinear).run(length, step)


def _noise(G: Plant | None, noise: PerSignal | None) -> Array:
    if G is None:
        return np.zeros(0)
    own = 0.0 if G.noise is None else G.noise
    return per_signal("noise", noise, G.outputs, parse_nonnegative, default=own)


def _times(horizon: TimeLike | None, dt: TimeLike | None, unit: str) -> tuple[float | None, float | None]:
    return (
        None if horizon is None else parse_time("horizon", horizon, unit),
        None if dt is None else parse_time("dt", dt, unit),
    )


def _pair(name: str, value: NumbersLike) -> tuple[float, float]:
    """A level and its negative, or two levels."""
    values = parse_numbers(name, value.replace(":", ",") if isinstance(value, str) else value)
    if len(values) not in (1, 2):
        raise InputError(f"{argument(name)} has {len(values)} values. Give one, or two for a bias.")
    return values[0], values[1] if len(values) == 2 else -values[0]
