"""mimo-pid synthesize"""

from __future__ import annotations

from typing import Annotated, Any

import typer

from ..common import Json, Out, PlantArgument, Report, Scaling, answer, progress


def _option(metavar: str, text: str, panel: str | None = None) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel)


_WEIGHTS, _SEARCH = "Mixed sensitivity, for a plant without B1 and C1", "Search"


def command(
    plant: PlantArgument,
    norm: Annotated[str, _option("hinf|h2|peak|none", "What to minimize; none only stabilizes.")] = "hinf",
    terms: Annotated[str, _option("p|pi|pd|pid", "The terms of the controller.")] = "pid",
    structure: Annotated[
        str | None,
        _option(
            "full|multiloop|identity|MASK", "The free gains. A mask has a row for each input: '1,0;1,1'."
        ),
    ] = None,
    pairing: Annotated[
        str | None, _option("OUTPUT=INPUT,...", "The loops of a multiloop controller.")
    ] = None,
    gamma: Annotated[str | None, _option("NUMBER", "Reach this level in place of the least.")] = None,
    decay: Annotated[str, _option("RATE", "Every mode must decay faster than exp(-RATE t).")] = "0",
    max_gain: Annotated[
        str | None, _option("NUMBER", "Bound the size of every gain, or by term: 'kp=10,ki=2'.")
    ] = None,
    tf: Annotated[
        str | None, _option("NUMBER", "Derivative filter; 0 is ideal.  [default: from the plant]")
    ] = None,
    norm_bounded_uncertainty: Annotated[
        str | None, _option("FILE", "A norm-bounded uncertainty: M, and any of Ne, N1, N2, N3.")
    ] = None,
    uncertainty: Annotated[str | None, typer.Option(hidden=True)] = None,
    lower_bound: Annotated[
        bool, typer.Option("--lower-bound", help="Also bound the norm of a controller of any order.")
    ] = False,
    bandwidth: Annotated[str | None, _option("NUMBER", "Bandwidth of the default weights.", _WEIGHTS)] = None,
    ws: Annotated[str | None, _option("FORMULA", "Weight on S.", _WEIGHTS)] = None,
    wu: Annotated[str | None, _option("FORMULA", "Weight on KS.", _WEIGHTS)] = None,
    wt: Annotated[str | None, _option("FORMULA", "Weight on T.", _WEIGHTS)] = None,
    scaling: Scaling = "auto",
    method: Annotated[
        str,
        _option("NAME", "auto, ilmi, or the book's LMIs: book, alternating, descriptor, robust.", _SEARCH),
    ] = "auto",
    solver: Annotated[str | None, _option("NAME", "The LMI solver.  [default: clarabel]", _SEARCH)] = None,
    seed: Annotated[str, _option("INTEGER", "Seed of the random starts.", _SEARCH)] = "0",
    effort: Annotated[str, _option("NUMBER", "A factor on the amount of search.", _SEARCH)] = "1",
    time_limit: Annotated[
        str,
        _option(
            "SECONDS",
            "Stop then, with the best checked result so far. Time that is left goes to more starts; auto is "
            "60 s without those.",
        ),
    ] = "auto",
    as_json: Json = False,
    out: Out = None,
    report: Report = None,
) -> None:
    """Find the PID of least H-infinity norm, H2 norm or peak output; the plant may be unstable."""
    from ...tuning.synthesis import synthesize

    answer(
        lambda: synthesize(
            plant,
            norm=norm,
            terms=terms,
            structure=structure,
            pairing=pairing,
            method=method,
            gamma=gamma,
            decay=decay,
            max_gain=max_gain,
            tf=tf,
            bandwidth=bandwidth,
            ws=ws,
            wu=wu,
            wt=wt,
            scaling=scaling,
            uncertainty=uncertainty,
            norm_bounded_uncertainty=norm_bounded_uncertainty,
            lower_bound=lower_bound,
            solver=solver,
            seed=seed,
            effort=effort,
            time_limit=time_limit,
            progress=progress(),
        ),
        plant=plant,
        inputs=[uncertainty, norm_bounded_uncertainty, pairing],
        as_json=as_json,
        out=out,
        report=report,
    )
