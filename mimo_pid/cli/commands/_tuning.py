"""The options that state a tuning problem, for the verbs design and tradeoff."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

import typer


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
        "The free gains. A mask has a row for each input and a column for each output: '1,0;1,1'. For "
        "design also a ready diagram: cascade, feedforward, decoupler, lead-lag-decoupler or smith.  "
        "[default: full, or multiloop if cross terms buy little]",
        "full|multiloop|identity|MASK",
    ),
]
Pairing = Annotated[
    str | None,
    option("--pairing", "The input of each output.  [default: the best that is found]", "OUT=IN,..."),
]
Terms = Annotated[str, option("--terms", "The terms of the controller.", "pid|pi|i|p|pd")]
Goal = Annotated[
    str | None,
    option(
        "--goal",
        "balanced: the least errors after set points and loads. The paper's problem and its kin: "
        "setpoint, load, gd, iae or setpoint-iae.  [default: balanced; with --mq or --method ilmi, the "
        "paper's]",
        "GOAL",
    ),
]
ResponseTime = Annotated[
    str | None, option("--response-time", "Make no loop faster than a lag of this time constant.", "TIME")
]
LoadWeight = Annotated[
    str | None,
    option("--load-weight", "From 0, for set points only, to 1, for loads only.  [default: 0.5]", "SHARE"),
]
InputRange = Annotated[
    list[str] | None,
    option(
        "--input-range",
        "The range of all inputs, or of one.  [default: the plant file's]",
        "[INPUT=]LOW:HIGH",
    ),
]
Noise = Annotated[
    list[str] | None,
    option(
        "--noise",
        "The standard deviation of the outputs' noise.  [default: the plant file's]",
        "[OUTPUT=]SIZE",
    ),
]
InputNoise = Annotated[
    str | None,
    option("--input-noise", "The share of its range by which an input may jitter.  [default: 2%]", "SHARE"),
]
Integrate = Annotated[
    str | None,
    option("--integrate", "The outputs to hold at set points.  [default: all that can be]", "OUTPUT,..."),
]
Mq = Annotated[str | None, option("--mq", "Bound on the noise gain, the peak of KS. See --goal.")]
Tf = Annotated[
    str | None, option("--tf", "Time constant of the derivative filter.  [default: tuned]", "TIME")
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
Failures = Annotated[str | None, option("--failures", "Stay stable with at most N loops in manual.", "N")]
Coupling = Annotated[str | None, option("--coupling", "Bound on the other outputs' response to a set point.")]
DiskMargin = Annotated[str | None, option("--disk-margin", "The least multiloop disk margin, below 2.")]
GainLimits = Annotated[
    list[str] | None,
    option("--gain-limit", "Such as kp=-1:1 or 'ki[steam,top]=0:'. It may be repeated.", "GAIN=LOW:HIGH"),
]
Signs = Annotated[
    str | None,
    option("--signs", "The sign of each entry's gains, as '+,-;0,+' with 0 for either.", "auto|SIGNS"),
]
SampleTime = Annotated[str | None, option("--sample-time", "Design for, and check, a sampled loop.", "TIME")]


def options_among(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The command's parameters that its function takes as they are: all but the plants and the outputs."""
    return {name: x for name, x in parameters.items() if name not in ("plants", "as_json", "out", "report")}
