"""mimo-pid design"""

from __future__ import annotations

from typing import Annotated, Any

import typer

from ...errors import InputError
from ..common import Json, Out, Report, Scaling, TimeLimit, answer, progress
from . import _tuning as shared
from ._tuning import option


def command(
    plants: shared.Plants,
    structure: shared.Structure = None,
    pairing: shared.Pairing = None,
    terms: shared.Terms = "pid",
    ms: Annotated[
        str | None, option("--ms", "Bound on the peak of S: lower is more robust.  [default: 1.4]")
    ] = None,
    response_time: shared.ResponseTime = None,
    load_weight: shared.LoadWeight = None,
    input_range: shared.InputRange = None,
    noise: shared.Noise = None,
    input_noise: shared.InputNoise = None,
    sample_time: shared.SampleTime = None,
    uncertainty: shared.Uncertainty = None,
    overshoot: Annotated[
        str | None,
        option(
            "--overshoot",
            "Slow the loop if set-point weights do not meet this.  [default: weights aim at 10%]",
            "PERCENT",
        ),
    ] = None,
    integrate: shared.Integrate = None,
    spec: Annotated[
        str | None, option("--spec", "A diagram of blocks, and the requirements to tune it for.", "FILE")
    ] = None,
    target: Annotated[
        str | None,
        option("--target", "Tune within what a vendor's PID block accepts, such as deltav.", "NAME|FILE"),
    ] = None,
    schedule: Annotated[
        str | None,
        option(
            "--schedule",
            "Let the gains follow a signal, with a PLANT for each operating point. Any signal but the "
            "plant's own needs its values: load=20,50,90.",
            "SIGNAL",
        ),
    ] = None,
    print_spec: Annotated[
        bool,
        typer.Option(
            "--print-spec", help="Print a ready diagram as a file for --spec, in place of tuning it."
        ),
    ] = False,
    goal: shared.Goal = None,
    input_ms: Annotated[
        str | None, option("--input-ms", "Bound on the peak of S at the inputs.  [default: ms]")
    ] = None,
    model_ms: Annotated[
        str | None,
        option(
            "--model-ms",
            "Bound on S for the model itself, where --ms is over its uncertainty.  [default: 1.4 on a fit]",
        ),
    ] = None,
    mt: Annotated[str | None, option("--mt", "Bound on the peak of T.  [default: 1.4]")] = None,
    mq: shared.Mq = None,
    tf: shared.Tf = None,
    scaling: Scaling = "auto",
    integrity: shared.Integrity = False,
    failures: shared.Failures = None,
    coupling: shared.Coupling = None,
    disk_margin: shared.DiskMargin = None,
    gain_limits: shared.GainLimits = None,
    signs: shared.Signs = None,
    method: Annotated[
        str,
        option(
            "--method", "A direct search, iterated LMIs, or a rule such as blt or simc.", "auto|ilmi|RULE"
        ),
    ] = "auto",
    knob: Annotated[
        str | None, option("--knob", "A rule's dial, for all loops or each: 1 as published, more is slower.")
    ] = None,
    rule_options: Annotated[
        list[str] | None,
        option(
            "--rule-option", "A rule's own setting, such as time_constant=2.5,6 or damping=0.8.", "KEY=VALUES"
        ),
    ] = None,
    start: Annotated[str | None, option("--start", "Stabilizing gains to search from.", "CONTROLLER")] = None,
    retune: Annotated[
        str | None,
        option("--retune", "Keep this controller's structure, and go on from its gains only.", "CONTROLLER"),
    ] = None,
    time_limit: TimeLimit = None,
    as_json: Json = False,
    out: Out = None,
    report: Report = None,
) -> None:
    """Tune a multivariable PID, and check it on the exact plant."""
    options = shared.options_among(locals())
    from ...tuning import design

    if options.pop("print_spec"):
        _print_spec(plants, options)
        return
    answer(
        lambda: design(plants, **options, progress=progress()),
        plant=plants[0] if len(plants) == 1 else None,
        inputs=[*plants, start, retune, pairing, spec, target],
        as_json=as_json,
        out=out,
        report=report,
    )


def _print_spec(plants: list[str], options: dict[str, Any]) -> None:
    from ...files.store import toml_text
    from ...tuning import structure_spec
    from ...tuning.diagrams.ready import DIAGRAMS

    if (structure := options.pop("structure")) is None:
        raise InputError(
            f"--print-spec prints a ready diagram. Name one with --structure: {', '.join(DIAGRAMS)}."
        )
    given = {key: value for key, value in options.items() if value and (key, value) != ("method", "auto")}
    print(toml_text(structure_spec(plants, structure, **given)), end="")
