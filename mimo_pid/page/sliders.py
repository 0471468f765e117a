"""From the positions of the sliders to a call of `design`, and its command."""

from __future__ import annotations

import numpy as np

from ..errors import choice
from ..files import load_pid
from ..files.inline_gains import inline_text
from ..models import PID, Plant
from ..options import parse_number, parse_pairing
from ..results import Result
from ..tuning import Design, design
from ..tuning.specification import DEFAULT_PEAK
from .exchange import GAINS, PageRequest, command
from .shelf import Shelved

_START_DIGITS = 4  # as many as the page shows


def slider_design(
    request: PageRequest, plant: Shelved[Plant], model_alone: bool = False
) -> tuple[Design, tuple[str, ...]]:
    """The design, and the commands that give it."""
    options = request.options("structure", "pairing", "terms")
    if peak := request.text("ms"):
        options |= _robustness(plant.value, peak, model_alone)
    if bound := request.text("mq"):  # alone, it would ask for the paper's problem
        options |= {"goal": "balanced", "mq": bound}
    options |= request.options("load_weight", "response_time")
    if model_alone:
        options["uncertainty"] = "none"
    if last := request.text("last"):
        options["retune"] = _as_start(request.shelf.get(last, Result).value)
    # Only words and indices go on, since other text in these two could name a file.
    arguments = dict(options)
    if "structure" in options:
        arguments["structure"] = choice("structure", options["structure"], ("full", "multiloop"))
    if "pairing" in options:
        arguments["pairing"] = parse_pairing(options["pairing"], plant.value)
    result = design(plant.value, progress=request.progress, **arguments)
    return result, (*plant.commands, command("design", plant.word, **options, out="result.json"))


def _robustness(plant: Plant, peak: str, model_alone: bool) -> dict[str, str]:
    """The options with which the loop gets faster all the way as the slider's `peak` rises."""
    is_fitted = plant.uncertainty and plant.uncertainty.envelope
    if is_fitted and not model_alone:  # the default's 1.4 is of the fit itself
        return {"model_ms": peak}
    if len(plant.lasting_poles) or parse_number("ms", peak, above=1) < DEFAULT_PEAK:
        return {"ms": peak}
    return {"ms": peak, "mt": peak}


def _as_start(last: Result) -> str:
    """The feedback gains in one short line. The search starts from just these, so its command repeats it."""
    K = load_pid(last, needed_by="a slider")
    rounded = np.vectorize(lambda gain: float(f"{gain:.{_START_DIGITS}g}"))
    return inline_text(PID(*(rounded(getattr(K, name)) for name in GAINS)))
