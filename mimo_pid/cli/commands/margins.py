"""mimo-pid margins"""

from __future__ import annotations

from typing import Annotated

import typer

from ..common import ControllerArgument, Json, Out, PlantArgument, Report, TimeLimit, answer


def command(
    plant: PlantArgument,
    controller: ControllerArgument,
    at: Annotated[
        str, typer.Option("--at", metavar="inputs|outputs", help="The side of the plant where loops are cut.")
    ] = "inputs",
    method: Annotated[
        str,
        typer.Option("--method", metavar="exact|lmi", help="The frequency domain, or delay-dependent LMIs."),
    ] = "exact",
    uncertainty: Annotated[
        str | None,
        typer.Option(
            "--uncertainty",
            metavar="MODEL",
            help="Test a relative model error: a formula in s, or a plant file.",
        ),
    ] = None,
    time_limit: TimeLimit = 60.0,
    as_json: Json = False,
    out: Out = None,
    report: Report = None,
) -> None:
    """Gain, phase, delay and disk margins, for one loop at a time and for all at once."""
    from ...analysis import loop_margins

    answer(
        lambda: loop_margins(
            plant, controller, at=at, method=method, uncertainty=uncertainty, time_limit=time_limit
        ),
        plant=plant,
        controller=controller,
        inputs=[uncertainty],
        as_json=as_json,
        out=out,
        report=report,
    )
