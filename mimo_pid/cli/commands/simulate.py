"""mimo-pid simulate"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from ...results import Result
from ..common import ControllerArgument, Json, Out, PlantArgument, Report, answer
from ._signals import Texts, option, parse_by_signal


def command(
    plant: PlantArgument,
    controller: ControllerArgument,
    steps: Annotated[
        Texts,
        option(
            "--step",
            "SIGNAL[=SIZE][@TIME]",
            "Step an output's set point, or a load on an input. Repeat it for more steps in the same run. "
            "Without it, each signal gets a unit step in a run of its own.",
        ),
    ] = None,
    horizon: Annotated[float | None, option("--horizon", "TIME", "The length of a run.")] = None,
    dt: Annotated[float | None, option("--dt", "TIME", "The time step.")] = None,
    noise: Annotated[Texts, option("--noise", "[OUTPUT=]STD", "Measurement noise.")] = None,
    seed: Annotated[int, option("--seed", "N", "The seed of the noise.")] = 0,
    limits: Annotated[
        Texts,
        option("--limit", "[INPUT=]LOW:HIGH", "Actuator limits about the operating point, or one for both."),
    ] = None,
    rate_limits: Annotated[
        Texts, option("--rate-limit", "[INPUT=]RATE", "The fastest an input moves.")
    ] = None,
    tracking_time: Annotated[
        Texts, option("--tracking-time", "[INPUT=]TIME", "The anti-windup time constant; inf turns it off.")
    ] = None,
    setpoint_p: Annotated[Texts, option("--setpoint-p", "[OUTPUT=]B", "The set point's weight in P.")] = None,
    setpoint_d: Annotated[Texts, option("--setpoint-d", "[OUTPUT=]C", "The set point's weight in D.")] = None,
    csv: Annotated[Path | None, option("--csv", "FILE", "Write the signals as CSV.")] = None,
    as_json: Json = False,
    out: Out = None,
    report: Report = None,
) -> None:
    """Simulate set-point and load steps, with noise and limits."""
    from ...files import load_plant
    from ...simulation import Simulation, simulate

    def compute() -> Result:
        model = load_plant(plant)
        return simulate(
            model,
            controller,
            steps or None,
            horizon=horizon,
            dt=dt,
            seed=seed,
            noise=parse_by_signal("--noise", noise, model.outputs),
            limits=parse_by_signal("--limit", limits, model.inputs),
            rate_limits=parse_by_signal("--rate-limit", rate_limits, model.inputs),
            tracking_time=parse_by_signal("--tracking-time", tracking_time, model.inputs),
            setpoint_p=parse_by_signal("--setpoint-p", setpoint_p, model.outputs),
            setpoint_d=parse_by_signal("--setpoint-d", setpoint_d, model.outputs),
        )

    writers = {"--csv": (csv, Simulation.to_csv)}
    if out is not None and out.suffix.lower() == ".csv":
        writers["--out"] = (out, Simulation.to_csv)
    answer(
        compute, plant=plant, controller=controller, as_json=as_json, out=out, report=report, writers=writers
    )
