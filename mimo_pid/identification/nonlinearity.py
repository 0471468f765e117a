"""Whether the plant differs between steps up and down, high and low inputs, or one log and another."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..models import Element
from .fitting import EXACT, Fit
from .held_response import Held
from .log_channel import LogChannel
from .precision import Covariance

_MAIN_SHARE = 0.05  # of the output's variance; a fainter effect cannot be split
_MOST_STEPS = 40  # with more, the sum of the steps up is a ramp, which any drift would match
_SHARP = 0.15  # the relative standard error of a gain that still makes a local model
_MOST_SAMPLES = 4000
_MOST_LOGS = 6  # that are each compared with the others

Sides = tuple[str, str]
_BY_DIRECTION, _BY_LEVEL = ("steps up", "steps down"), ("its high values", "its low values")


@dataclass(frozen=True)
class LocalModels:
    """The elements of input `col` on the two `sides` of a split.

    `spread` is the relative difference of their responses, at the frequency where it is greatest.
    """

    col: int
    sides: Sides
    elements: tuple[Element, Element]
    spread: float


def local_models(fit: Fit, inputs: int) -> Iterator[LocalModels]:
    """The splits of the first `inputs` inputs that fit significantly better. `fit` has its noise model."""
    if fit.white or not fit.used:
        return
    if fit.noise.is_white:
        fit = fit.on(fit.channel.thinned(_MOST_SAMPLES))
    main = [j for j in fit.used if j < inputs and fit.share(j) > _MAIN_SHARE]
    main = [j for j in main if fit.used[j].shape.process != "unstable"]
    signals, count = fit.channel.inputs, len(fit.channel.segments)
    splits: dict[Sides, dict[int, tuple[Held, Held] | None]] = {}
    if count == 1:
        splits = {sides: {j: _split(signals[j], sides) for j in main} for sides in (_BY_DIRECTION, _BY_LEVEL)}
    for k in range(count - 1 if count <= 2 else min(count, _MOST_LOGS)):
        sides = (f"log or stretch {k + 1}", "the rest")
        splits[sides] = {j: _split_by_log(fit.channel, j, k) for j in main}
    for sides, pairs in splits.items():
        if halves := {j: pair for j, pair in pairs.items() if pair}:
            yield from _compared(fit, halves, sides)


def _split_by_log(channel: LogChannel, j: int, k: int) -> tuple[Held, Held] | None:
    """An input within segment `k` and outside it, if it moves in both."""
    u, starts = channel.inputs[j], [segment.start for segment in channel.segments]
    times = np.union1d(u.times, starts)
    inside = np.searchsorted(starts, times, "right") == k + 1
    first, second = (Held.of(times, np.where(where, u.at(times), 0.0), 0.0) for where in (inside, ~inside))
    return (first, second) if first.moves and second.moves else None


def _split(u: Held, sides: Sides) -> tuple[Held, Held] | None:
    """Two signals whose sum is `u`, if both move much."""
    if sides == _BY_DIRECTION:
        if len(u.times) > _MOST_STEPS:
            return None
        first = np.cumsum(np.maximum(u.sizes, 0))
    else:
        levels = np.cumsum(u.sizes)
        middle = (max(levels.max(), 0) + min(levels.min(), 0)) / 2
        first = np.maximum(levels, middle) - max(middle, 0)
    second = np.cumsum(u.sizes) - first
    if min(np.ptp(np.r_[0, first]), np.ptp(np.r_[0, second])) < 0.2 * np.ptp(np.r_[0, first + second]):
        return None
    moves = np.diff([first, second], prepend=0.0)
    if abs(np.corrcoef(np.c_[moves, -moves])[0, 1]) > 0.9:  # an input of two levels has no middle
        return None
    return Held.of(u.times, first, 0.0), Held.of(u.times, second, 0.0)


def _compared(fit: Fit, halves: dict[int, tuple[Held, Held]], sides: Sides) -> Iterator[LocalModels]:
    """Fit each half with a copy of its input's term. Within one log, that keeps its delay."""
    channel, count = fit.channel, len(fit.channel.inputs)
    inputs = [halves[j][0] if j in halves else u for j, u in enumerate(channel.inputs)]
    inputs += [second for _, second in halves.values()]
    split = replace(channel, inputs=inputs, delays=np.r_[channel.delays, channel.delays[list(halves)]])
    start = Fit(split, (*fit.terms, *(fit.terms[j] for j in halves)), fit.settled, fit.noise)
    samples, floor = len(channel.t), EXACT * channel.spread
    price = (start.size - fit.size - len(halves)) * np.log(samples) + 4
    goal = (fit.cost + floor) * np.exp(-price * fit.memory / samples) - floor
    delays = [place.stop - 1 for place in start.places.values()]
    local = start.refined(goal=goal, steps=15, held=delays if len(channel.segments) == 1 else ())
    if local.cost >= goal:
        return
    covariance, elements = Covariance.of(local), local.elements
    for other, j in enumerate(halves, count):
        if max(covariance.relative_error(j), covariance.relative_error(other)) > _SHARP:
            continue
        pace = min(fit.used[j].lag, channel.span) + fit.used[j].delay + channel.step
        first, second = (elements[k].response(1j * np.array([0.1, 1.0, 3.0]) / pace) for k in (j, other))
        spread = float((2 * abs(first - second) / (abs(first) + abs(second))).max())
        yield LocalModels(j, sides, (elements[j], elements[other]), spread)
