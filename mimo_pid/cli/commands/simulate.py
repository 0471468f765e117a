"""mimo-pid simulate"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from ...errors import InputError
from ...results import Result
from ..common import ControllerArgument, Json, Out, PlantArgument, Report, answer

Texts = list[str] | None


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text)


def command(
    plant: PlantArgument,
    controller: ControllerArgument,
    steps: Annotated[
        Texts,
        _option(
            "--step",
            "SIGNAL[=SIZE][@TIME]",
            "Step an output's set point, or a load on an input. Repeat it for more steps in the same run. "
            "Without it, each signal gets a unit step in a run of its own.",
        ),
    ] = None,
    horizon: Annotated[float | None, _option("--horizon", "TIME", "The length of a run.")] = None,
    dt: Annotated[float | None, _option("--dt", "TIME", "The time step.")] = None,
    noise: Annotated[Texts, _option("--noise", "[OUTPUT=]STD", "Measurement noise.")] = None,
    seed: Annotated[int, _option("--seed", "N", "The seed of the noise.")] = 0,
    limits: Annotated[
        Texts,
        _option("--limit", "[INPUT=]LOW:HIGH", "Actuator limits about the operating point, or one for both."),
    ] = None,
    rate_limits: Annotated[
        Texts, _option("--rate-limit", "[INPUT=]RATE", "The fastest an input moves.")
    ] = None,
    tracking_time: Annotated[
        Texts, _option("--tracking-time", "[INPUT=]TIME", "The anti-windup time constant; inf turns it off.")
    ] = None,
    setpoint_p: Annotated[
        Texts, _option("--setpoint-p", "[OUTPUT=]B", "The set point's weight in P.")
    ] = None,
    setpoint_d: Annotated[
        Texts, _option("--setpoint-d", "[OUTPUT=]C", "The set point's weight in D.")
    ] = None,
    csv: Annotated[Path | None, _option("--csv", "FILE", "Write the signals as CSV.")] = None,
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
            noise=_by_signal("--noise", noise, model.outputs),
            limits=_by_signal("--limit", limits, model.inputs),
            rate_limits=_by_signal("--rate-limit", rate_limits, model.inputs),
            tracking_time=_by_signal("--tracking-time", tracking_time, model.inputs),
            setpoint_p=_by_signal("--setpoint-p", setpoint_p, model.outputs),
            setpoint_d=_by_signal("--setpoint-d", setpoint_d, model.outputs),
        )

    writers = {"--csv": (csv, Simulation.to_csv)}
    if out is not None and out.suffix.lower() == ".csv":
        writers["--out"] = (out, Simulation.to_csv)
    answer(
        compute, plant=plant, controller=controller, as_json=as_json, out=out, report=report, writers=writers
    )


def _by_signal(flag: str, texts: Texts, signals: Any) -> dict[str, Any] | None:
    """[SIGNAL=]VALUE as a dict. A value without a name serves the signals that have none of their own."""
    shared: dict[str, Any] = {}
    named: dict[str, Any] = {}
    for text in texts or ():
        name, _, written = text.rpartition("=")
        parts = written.replace("−", "-").split(":")
        try:
            ranged = flag == "--limit" and len(parts) == 2
            value = [float(x) if x.strip() else None for x in parts] if ranged else float(":".join(parts))
        except ValueError:
            example = "-1:2" if flag == "--limit" else "0.5"
            raise InputError(
                f"{flag} cannot be '{text}'. Write it as {example} or {signals[0]}={example}."
            ) from None
        if name:
            named[name] = value
        else:
            shared = dict.fromkeys(signals, value)
    return shared | named or None
