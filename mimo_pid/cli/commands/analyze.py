"""mimo-pid analyze"""

from __future__ import annotations

from ..common import ControllerArgument, Json, Out, PlantArgument, Report, Scaling, answer


def command(
    plant: PlantArgument,
    controller: ControllerArgument,
    scaling: Scaling = "auto",
    as_json: Json = False,
    out: Out = None,
    report: Report = None,
) -> None:
    """Check a loop: stability with exact delays, and the peaks of S, T and KS."""
    from ...analysis import analyze

    answer(
        lambda: analyze(plant, controller, scaling=scaling),
        plant=plant,
        controller=controller,
        as_json=as_json,
        out=out,
        report=report,
    )
