"""The options that state a tuning problem, for the verbs design and tradeoff."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from ...errors import InputError


def option(flag: str, text: str, metavar: str = "NUMBER") -> Any:
    """An option that takes a value."""
    return typer.Option(flag, metavar=metavar, help=text)


Plants = Annotated[
    list[str],
    typer.Argument(
        metavar="PLANT...",
        help="A plant file, a saved result, a frequency response (.csv, .xlsx) or the name of an example. "
        "One controller serves all that are given.",
    ),
]
Structure = Annotated[
    str | None,
    option(
        "--structure",
        "The free gains. A mask has a row for each input and a column for each output: '1,0;1,1'.  "
        "[default: full]",
        "full|diagonal|MASK",
    ),
]
Pairing = Annotated[
    str | None,
    option("--pairing", "The loops of a diagonal controller.  [default: as pair chooses]", "OUT=IN,..."),
]
Terms = Annotated[str, option("--terms", "The terms of the controller.", "pid|pi|i")]
Goal = Annotated[
    str | None,
    option(
        "--goal",
        "Respond fastest to set points, input loads or the plant's Gd: setpoint, load or gd. For design also "
        "iae or setpoint-iae.  [default: setpoint; load if the plant integrates or is unstable]",
        "GOAL",
    ),
]
Mq = Annotated[float | None, option("--mq", "Bound on the peak of KS.  [default: from the plant]")]
Tf = Annotated[
    float | None, option("--tf", "Time constant of the derivative filter.  [default: from the plant]")
]
Uncertainty = Annotated[
    str | None,
    option(
        "--uncertainty",
        "Keep the bounds while each element varies, as gain=10%,delay=30%,lag=10%; or none.  "
        "[default: the plant file's]",
        "WIDTHS",
    ),
]
Integrity = Annotated[bool, typer.Option("--integrity", help="Stay stable with any set of loops in manual.")]
Failures = Annotated[int | None, option("--failures", "Stay stable with at most N loops in manual.", "N")]
Coupling = Annotated[
    float | None, option("--coupling", "Bound on the other outputs' response to a set point.")
]
DiskMargin = Annotated[float | None, option("--disk-margin", "The least multiloop disk margin, below 2.")]
GainLimits = Annotated[
    list[str] | None,
    option("--gain-limit", "Such as kp=-1:1 or 'ki[steam,top]=0:'. It may be repeated.", "GAIN=LOW:HIGH"),
]
Signs = Annotated[
    str | None,
    option("--signs", "The sign of each entry's gains, as '+,-;0,+' with 0 for either.", "auto|SIGNS"),
]
SampleTime = Annotated[
    float | None, option("--sample-time", "Design for, and check, a sampled loop.", "TIME")
]


def parse_structure(text: str | None) -> str | list[list[int]] | None:
    """A word as it is, and a mask as rows."""
    if text is None or not any(character.isdigit() for character in text):
        return text
    rows = [row.replace(",", " ").split() for row in text.strip("; ").split(";")]
    if any(entry not in ("0", "1") for row in rows for entry in row):
        raise InputError(
            f"--structure cannot be '{text}'. Write a mask as rows of 0 and 1, such as '1,0;1,1'."
        )
    return [[int(entry) for entry in row] for row in rows]


def parse_numbers(flag: str, text: str | None) -> list[float] | None:
    """Numbers with commas between them."""
    try:
        return None if text is None else [float(entry) for entry in text.split(",")]
    except ValueError:
        raise InputError(
            f"{flag} cannot be '{text}'. Give a number, or several with commas between them."
        ) from None
