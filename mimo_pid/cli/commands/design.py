"""mimo-pid design"""

from __future__ import annotations

from typing import Annotated, Any

import typer

from ...errors import InputError
from ..common import Json, Out, PlantArgument, Report, Scaling, TimeLimit, answer, progress


def _setting(flag: str, text: str) -> Any:
    return typer.Option(flag, metavar="NUMBER", help=text)


def command(
    plant: PlantArgument,
    structure: Annotated[
        str,
        typer.Option(
            metavar="full|diagonal|MASK",
            help="The free gains. A mask has a row for each input and a column for each output: '1,0;1,1'.",
        ),
    ] = "full",
    terms: Annotated[str, typer.Option(metavar="pid|pi|i", help="The terms of the controller.")] = "pid",
    ms: Annotated[float | None, _setting("--ms", "Bound on the peak of S.  [default: 1.4]")] = None,
    mt: Annotated[float | None, _setting("--mt", "Bound on the peak of T.  [default: 1.4]")] = None,
    mq: Annotated[
        float | None, _setting("--mq", "Bound on the peak of KS.  [default: 3 times the least possible]")
    ] = None,
    tf: Annotated[
        float | None, _setting("--tf", "Time constant of the derivative filter.  [default: from the plant]")
    ] = None,
    scaling: Scaling = "auto",
    method: Annotated[
        str, typer.Option(metavar="auto|ilmi", help="A barrier method, or iterated LMI restriction.")
    ] = "auto",
    time_limit: TimeLimit = None,
    as_json: Json = False,
    out: Out = None,
    report: Report = None,
) -> None:
    """Tune a multivariable PID, and check it on the exact plant."""
    from ...tuning import design

    free = _structure(structure)
    answer(
        lambda: design(
            plant, structure=free, terms=terms, ms=ms, mt=mt, mq=mq, tf=tf, scaling=scaling, method=method,
            time_limit=time_limit, progress=progress(),
        ),
        plant=plant, as_json=as_json, out=out, report=report,
    )  # fmt: skip


def _structure(text: str) -> str | list[list[int]]:
    """A word as it is, and a mask as rows."""
    if not any(character.isdigit() for character in text):
        return text
    rows = [row.replace(",", " ").split() for row in text.strip("; ").split(";")]
    if any(entry not in ("0", "1") for row in rows for entry in row):
        raise InputError(
            f"--structure cannot be '{text}'. Write a mask as rows of 0 and 1, such as '1,0;1,1'."
        )
    return [[int(entry) for entry in row] for row in rows]
