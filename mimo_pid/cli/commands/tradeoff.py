"""mimo-pid tradeoff"""

from __future__ import annotations

from typing import Annotated

from ..common import Json, Out, Report, Scaling, TimeLimit, answer, progress
from . import _tuning as shared
from ._tuning import option


def command(
    plants: shared.Plants,
    ms: Annotated[
        str | None, option("--ms", "The bounds on the peak of S.  [default: seven from 1.2 to 2]", "A,B,...")
    ] = None,
    mt: Annotated[str | None, option("--mt", "Bound on the peak of T.  [default: it moves with ms]")] = None,
    mq: shared.Mq = None,
    tf: shared.Tf = None,
    structure: shared.Structure = None,
    pairing: shared.Pairing = None,
    terms: shared.Terms = "pid",
    goal: shared.Goal = None,
    scaling: Scaling = "auto",
    uncertainty: shared.Uncertainty = None,
    integrity: shared.Integrity = False,
    sample_time: shared.SampleTime = None,
    response_time: shared.ResponseTime = None,
    load_weight: shared.LoadWeight = None,
    time_limit: TimeLimit = None,
    as_json: Json = False,
    out: Out = None,
    report: Report = None,
) -> None:
    """Show what speed each level of robustness allows."""
    options = shared.options_among(locals())
    from ...tuning import tradeoff

    answer(
        lambda: tradeoff(plants, **options, progress=progress()),
        plant=plants[0] if len(plants) == 1 else None,
        inputs=[*plants, pairing],
        as_json=as_json,
        out=out,
        report=report,
    )
