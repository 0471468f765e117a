"""Closed-loop responses to set-point and load steps."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError, verb
from ..files import ControllerLike, PlantLike, load_controller
from ..files.schedule_files import read_schedule
from ..models import PID, Array, Diagram, MatrixLike, Plant, System, check_fit, choose_scaling, loop_gain
from ..models.discrete_loop import check_sample_time, discrete_stability
from ..options import (
    PairingLike,
    PerSignal,
    PerSignalIntervals,
    TimeLike,
    parse_integer,
    parse_nonnegative,
    parse_time,
    per_signal,
)
from ..results import Status
from . import findings, timing
from .antiwindup import AntiWindupName, choose_antiwindup, diagram_antiwindup
from .digital.coefficient_table import start_value
from .digital.companions import companions_of
from .digital.preparation import with_runtime
from .digital.sampled_runner import SampledRunner
from .digital.scheduled_runner import ScheduledRunner, with_schedule
from .nonlinear import ModelLike, NonlinearPlant, plant_and_model
from .options import ManualLike, actuators_of, room_of, setpoint_weight
from .result import Simulation
from .running import GridRuns, Runner
from .stepping import ON_GRID
from .steps import Step, StepsLike, levels, scenarios_of, step_sizes
from .wiring import WiredLoop

_LARGEST_SYSTEM = 2000  # states, and three moments for each delay: about 1 GB of matrices
_SHARE_OF_ROOM = 0.5  # of an input's room, that a default step may need at rest
_SHARE_OF_SPAN = 0.1  # of an output's range, for a default step; and the least room that an input is granted


def simulate(
    plant: PlantLike | ModelLike | NonlinearPlant,
    controller: ControllerLike,
    steps: StepsLike | None = None,
    *,
    horizon: TimeLike | None = None,
    dt: TimeLike | None = None,
    noise: PerSignal | None = None,
    seed: int = 0,
    limits: PerSignalIntervals | None = None,
    rate_limits: PerSignal | None = None,
    tracking_time: PerSignal | None = None,
    setpoint_p: PerSignal | MatrixLike | None = None,
    setpoint_d: PerSignal | MatrixLike | None = None,
    manual: ManualLike | None = None,
    antiwindup: AntiWindupName | None = None,
    pairing: PairingLike | None = None,
    ideal: bool = False,
    sample_time: TimeLike | None = None,
    model: ModelLike | NonlinearPlant | None = None,
) -> Simulation:
    """Simulate the loop from rest, with exact delays. All signals are deviations from the operating point.

    A setting for signals is one value for all, a list with one for each, or a dict by name. A time is a
    number in the plant's unit, or text such as "30s".

    Parameters
    ----------
    plant, controller
        Anything that `load_plant` and `load_controller` take. The controller may also be any `System`.
        The plant may also be nonlinear, as for `model`. A plant in discrete time, and a gain schedule, run
        with the exported runtime.
    steps
        `Step` objects or texts such as ``"top=0.5@10"``, or ``"top=0.5@10:30"`` for a ramp, all in one run.
        By default there is one run for a step in each set point, in a load on each input, and in each
        disturbance of `Gd`. Those steps are 1, or less if the plant's ranges have no room for that. An empty
        list runs on noise alone.
    horizon, dt
        The length of a run and the spacing of its samples. By default they are chosen from the closed loop.
        The run then lasts until every step has settled to 0.5 %, and `dt` resolves the crossover and the
        derivative filter in at most 10,000 steps.
    noise, seed
        The standard deviation of the Gaussian noise on each measurement, drawn anew at every sample. By
        default the plant's `noise`.
    limits, rate_limits
        For each input, the pair (low, high) or one number for ±; and the largest change in a unit of time.
        An input also stays within the plant's `input_range`.
    tracking_time
        The time constant of the anti-windup; infinity turns it off. By default that of the controller's
        `tracking`, or else each input's integral time. That is ||kp|| / ||ki|| of its row over the scaled
        outputs, but at least sqrt(||kd|| / ||ki||) and a tenth of 1 / crossover.
    setpoint_p, setpoint_d
        The weights b and c in u = kp (b r - y) + ki/s (r - y) + kd s/(tf s + 1) (c r - y), for each output or
        each gain. By default the controller's own.
    manual
        Periods in which an input is held, as texts such as ``"steam"`` or ``"steam=0.1@20:80"``, or a dict of
        values for the whole run.
    antiwindup, pairing
        "paired" gives up only the output that is paired with a limited input, and "back-calculation" lets
        each integrator track its own input. By default the controller's `tracking`, or back-calculation if it
        has none. `pairing` implies "paired"; without it the pairs come from the gains.
    ideal
        Leave out the plant's own ranges and noise.
    sample_time
        Run the controller as `export` writes it, at this sample time. A nonlinear plant always is run so: by
        default at the sample time of the design or the export, or else at one that resolves the loop.
    model
        A `NonlinearPlant`; or a function, `NonlinearIOSystem` or FMU, which starts at the operating point of
        the linear plant. That is `plant`, or else the one that the controller's result holds.

    Returns
    -------
    Simulation
        The verdict, the metrics of each step, and the signals.

    Notes
    -----
    A run has at most 1,000,000 steps, fewer with many signals, and 200,000 on a nonlinear model. One that
    never rests gets a longer step once it passes about 200,000. The plant's states plus three times its
    delays may be 2,000.

    An ideal derivative is simulated with a filter of 1e-5 time steps, and is refused where the plant passes
    that input straight through to an output. A general `System` as the controller has back-calculation only,
    and no verdict while an input stays in manual. A diagram with "back-calculation" tracks at u alone.
    Without `tracking`, exported code rests an input's derivative in manual, which a continuous run does not.

    Examples
    --------
    >>> run = simulate("1/(s+1)", {"kp": 2, "ki": 2}, "y1", horizon=10)
    >>> round(run.metrics[0].iae, 6), round(run.metrics[0].settling_time, 3)
    (0.5, 1.956)
    """
    G, nonlinear = plant_and_model(plant, model, lambda: companions_of(controller).plant)
    scheduled = read_schedule(controller)
    if scheduled is not None:
        K: PID | Diagram | System = scheduled[0].at(start_value(*scheduled, G.continuous()))
    else:
        K = controller if isinstance(controller, System) else load_controller(controller, G)
    given = G
    if G.discrete:  # a model in s with the same samples runs in its place
        h = None if sample_time is None else parse_time("sample_time", sample_time, G.time_unit)
        sample_time = check_sample_time(G, h)
        G, dt = G.continuous(), sample_time if dt is None else dt
    check_fit(G.shape, K.shape)
    _check_size(G)
    weights = setpoint_weight("setpoint_p", setpoint_p, G, K), setpoint_weight("setpoint_d", setpoint_d, G, K)
    loop = WiredLoop(G, K, *weights)
    scale, speed = choose_scaling(G).outputs, timing.crossover(G, K)
    is_sampled = nonlinear is not None or sample_time is not None or scheduled is not None
    if not is_sampled:
        loop_gain(G.system, K)  # refuses an improper loop, which has no step response
    steady = timing.steady_gain(loop.system(1 / speed)[: sum(G.shape), :], min(speed, G.rates[0]))

    read_time = partial(parse_time, time_unit=G.time_unit)
    times = per_signal("tracking_time", tracking_time, G.inputs, partial(read_time, infinite=True))
    room = None if ideal else room_of(G)
    actuators = actuators_of(G, limits, rate_limits, manual, np.zeros((G.shape[1], G.shape[1])), room)
    if isinstance(K, Diagram) and (is_sampled or (actuators and antiwindup != "back-calculation")):
        tracking = diagram_antiwindup(K, G, pairing, times, speed, G)
    else:
        tracking = choose_antiwindup(K, G, antiwindup, pairing, times, timing.tracking_rates(K, scale, speed))
    own_noise = 0.0 if ideal or G.noise is None else G.noise
    runner = Runner(
        loop=loop,
        scenarios=_scenarios(loop, steps, steady, room),
        actuators=actuators and replace(actuators, tracking=tracking.gain, diagram=tracking.law),
        antiwindup=tracking,
        noise=per_signal("noise", noise, G.outputs, parse_nonnegative, own_noise),
        seed=parse_integer("seed", seed),
        horizon=None if horizon is None else read_time("horizon", horizon),
        dt=None if dt is None else read_time("dt", dt),
        scale=scale,
        speed=speed,
        steady=steady,
    )
    if is_sampled:
        fixed_by_code = {
            "limits": limits,
            "rate_limits": rate_limits,
            "tracking_time": tracking_time,
            "setpoint_p": setpoint_p,
            "setpoint_d": setpoint_d,
            "antiwindup": antiwindup,
            "pairing": pairing,
        }
        changed = [name for name, value in fixed_by_code.items() if value is not None]
        if scheduled is None:
            runner = with_runtime(runner, controller, sample_time, nonlinear, changed, ideal)
        else:
            runner = with_schedule(runner, controller, scheduled, sample_time, nonlinear, changed, ideal)

    doubts = list(nonlinear.plant.warnings) if nonlinear else []
    if G.uncertainty and not ideal and not nonlinear:
        doubts.append(
            f"The run and its verdict leave out the plant's uncertainty. {verb('analyze')} tests that."
        )
    if G.input_range is not None and room is None and not ideal:
        doubts.append("The plant's input_range is not used, since it has no input_point.")
    runs = runner.run()
    if isinstance(runner, ScheduledRunner):
        result = _result(runner, runs, doubts + runner.remarks(runs))
        return replace(result, controller=runner.schedule, plant=given)
    result = _result(runner, runs, doubts)
    return _of_discrete_plant(result, given, runner) if given.discrete else result


def _of_discrete_plant(result: Simulation, plant: Plant, runner: Runner) -> Simulation:
    """The result with the model in z, whose own test has the last word."""
    assert isinstance(runner, SampledRunner)
    result, K = replace(result, plant=plant), runner.loop.controller
    if isinstance(K, PID) and result.stable and "manual" not in result.settings:
        verdict = discrete_stability(plant, K, runner.method)
        if not verdict.stable:
            status = Status.of_verdict(verdict.stable)
            return replace(result, status=status, stable=verdict.stable, reason=verdict.reason, metrics=())
    return result


def _result(runner: Runner, runs: GridRuns, doubts: list[str]) -> Simulation:
    verdict = findings.verdict_after(runner, runs)
    metrics = [] if verdict.stable is False else findings.metrics_of(runner, runs)
    (p, m), (time, values) = runner.loop.plant.shape, runs.samples()
    u, y, _ = np.split(values.transpose(1, 0, 2), [m, m + p], axis=2)
    return Simulation(
        status=Status.of_verdict(verdict.stable),
        stable=verdict.stable,
        reason=verdict.reason,
        metrics=tuple(metrics),
        horizon=float(time[-1]),
        dt=runs.step,
        scenarios=tuple(map(tuple, runner.scenarios)),
        warnings=(*findings.warnings_of(runner, runs, metrics), *doubts),
        settings=_settings(runner),
        plant=runner.loop.plant,
        controller=runner.loop.controller,
        time=time,
        r=np.array([levels(changes, time + ON_GRID * runs.step, p) for changes in runner.changes]),
        y=y,
        u=u,
    )


def _check_size(plant: Plant) -> None:
    states, delays = len(plant.poles), len(plant.delays)
    if states + 3 * delays > _LARGEST_SYSTEM and not plant.measured:
        raise InputError(
            f"The plant has {states} states and {delays} delays, which is too many to simulate: the states "
            f"and three times the delays may be {_LARGEST_SYSTEM}. Simulate a part of it."
        )


def _scenarios(
    loop: WiredLoop, steps: StepsLike | None, steady: Array, room: Array | None
) -> list[list[Step]]:
    """The steps of each run. No run steps a set point that the controller does not have."""
    G = loop.plant
    idle = [("setpoint", name) for name in np.array(G.outputs)[~loop.tracked]]
    kept = [run for run in scenarios_of(G, steps) if not any((x.kind, x.signal) in idle for x in run)]
    if not kept:
        raise InputError(
            f"'{idle[0][1]}' is the cascade's intermediate output and has no set point. "
            f"Step '{G.outputs[-1]}'."
        )
    if steps is None and room is not None:
        return [[_within_room(G, step, steady, room)] for (step,) in kept]
    return kept


def _within_room(plant: Plant, step: Step, steady: Array, room: Array) -> Step:
    """The unit step, or a round smaller one that the inputs can answer at rest."""
    needed = np.abs(np.nan_to_num(steady[: len(room)]) @ step_sizes(plant, step))
    available = np.maximum(np.abs(room).min(axis=1), _SHARE_OF_SPAN * np.ptp(room, axis=1))
    size = 1 / max(1.0, (needed / (_SHARE_OF_ROOM * available)).max())
    if step.kind == "setpoint" and plant.output_range is not None:
        size = min(size, _SHARE_OF_SPAN * np.ptp(plant.output_range[plant.outputs.index(step.signal)]))
    return replace(step, size=timing.round_number(size, (1, 2, 5), up=False))


def _settings(runner: Runner) -> dict[str, Any]:
    """The options that differ from a plain linear run."""
    loop, actuators, antiwindup = runner.loop, runner.actuators, runner.antiwindup
    weights = {"setpoint_p": loop.setpoint_p, "setpoint_d": loop.setpoint_d}
    settings: dict[str, Any] = {name: value for name, value in weights.items() if (value != 1).any()}
    if runner.noise.any():
        settings |= {"noise": runner.noise, "seed": runner.seed}
    if isinstance(runner, SampledRunner):
        settings |= {"sample_time": runner.sample_time, "nonlinear": runner.is_nonlinear}
    if actuators:
        settings["tracking_time"] = antiwindup.times
        settings |= {"limits": np.c_[actuators.low, actuators.high], "rate_limits": actuators.rate}
        if antiwindup.coupled:
            settings["tracking"] = antiwindup.gain
        if actuators.manual:
            settings["manual"] = tuple(period for _, period in actuators.manual)
    return settings
