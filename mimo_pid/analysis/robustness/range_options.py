"""What the options of `stabilizing_ranges` ask of the gains: ties, fixed ranges and limits."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...errors import InputError, located
from ...models import PID, Array, Plant
from ...options import (
    IntervalLike,
    parse_interval,
)
from .named_gains import TERMS, Gain, gains_of, label, select, value_of

Names = str | Sequence[str]
Span = tuple[float, float] | None

_FAR = 20  # without a limit, a gain stops at this many times its size


def tied_groups(G: Plant, K: PID, tie: Names) -> list[list[Gain]]:
    """Each gain in one group, in the order of `gains_of`."""
    groups = [{gain} for gain in gains_of(K)]
    for names in [tie] if isinstance(tie, str) else tie:
        with located("tie"):
            tied = set(select(names, G, K))
        groups = [x for x in groups if not x & tied] + [set().union(*(x for x in groups if x & tied))]
    place = gains_of(K).index
    return sorted((sorted(group, key=place) for group in groups), key=lambda group: place(group[0]))


def fixed_spans(G: Plant, K: PID, fixed: Names | Mapping[str, IntervalLike | None]) -> dict[Gain, Span]:
    """For each fixed gain its range, or None if it keeps its value."""
    if isinstance(fixed, Mapping):
        named = dict(fixed)
    else:
        named = dict(map(_name_and_range, [fixed] if isinstance(fixed, str) else fixed))
    spans: dict[Gain, Span] = {}
    for name, given in named.items():
        span = None if given is None else parse_interval("fixed", given)
        with located("fixed"):
            spans |= dict.fromkeys(select(name, G, K), span)
    return spans


def _name_and_range(text: str) -> tuple[str, IntervalLike | None]:
    """The two sides of "kp[0,0]=-1.5:1.2". A signal's name may hold an equals sign too."""
    names, equals, span = str(text).rpartition("=")
    return (names, span) if equals and "]" not in span else (text, None)


def _factors(K: PID, group: list[Gain], spans: Mapping[Gain, Span]) -> Array | None:
    """The least and the greatest factor on a group's gains that its fixed ranges ask for."""
    ends = [np.array(span) / value_of(K, gain) for gain in group if (span := spans.get(gain))]
    return np.array([np.min(ends), np.max(ends)]) if ends else None


def moved_inside(
    G: Plant, K: PID, groups: list[list[Gain]], spans: Mapping[Gain, Span], limit: float | None
) -> PID:
    """The controller, with each gain that is outside its fixed range moved into it."""
    gains = {term: getattr(K, term).copy() for term in TERMS}
    for group in groups:
        ends = _factors(K, group, spans)
        for gain in group:
            if ends is not None and not ends[0] <= 1 <= ends[1]:
                gains[gain[0]][gain[1:]] *= ends.mean() or ends[1] / 2
            elif gain not in spans and abs(value_of(K, gain)) > (limit or math.inf):
                raise InputError(
                    f"{label(G, gain)} is {value_of(K, gain):.4g}, beyond the limit of {limit:.4g}. "
                    "Raise the limit."
                )
    return dataclasses.replace(K, **gains)


def extents(
    K: PID, moving: list[list[Gain]], spans: Mapping[Gain, Span], limit: float | None, radii: Array
) -> tuple[Array, Array]:
    """How far down and up the first gain of each group must go, and how far it may."""
    held, caps = np.zeros((2, 2, len(moving)))
    for k, group in enumerate(moving):
        value, ends = value_of(K, group[0]), _factors(K, group, spans)
        if ends is not None:
            held[:, k] = caps[:, k] = np.abs(np.sort(ends * value) - value)
            continue
        top = _FAR * max(abs(value), radii[k] if radii[k] < 1e200 else 0.0)
        if limit is not None:
            top = limit * (abs(value) / max(abs(value_of(K, gain)) for gain in group))
        caps[:, k] = top + value, top - value
    return held, np.maximum(caps, 0.0)
