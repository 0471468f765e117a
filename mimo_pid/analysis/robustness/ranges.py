"""How far may all gains move at once before the loop is unstable?"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from lmi import Deadline
from lmi.polytope import RELAXATIONS
from margins.boxes import Box, ExactProver, grow_box
from margins.effort import MAX_ORDER, affordable
from margins.family import MAX_CORNERED, LoopFamily
from margins.sweep import Sweep

from ...errors import InputError, choice, located
from ...files import ControllerLike, PlantLike, load_pairing, load_pid, load_plant
from ...models import PID, Array, Plant, check_fit, loop_stability
from ...models.split import loop_size
from ...options import (
    IntervalLike,
    NumberLike,
    PairingLike,
    StructureLike,
    TimeLike,
    parse_positive,
    parse_structure,
    start_deadline,
)
from ...results import Status
from ..derivative import filter_warnings
from ..interaction.best import best_pairing
from .named_gains import Gain, StaticForm, gains_of, select, static_form, value_of
from .nominal_only import uncertainty_warnings
from .range_options import Names, Span, extents, fixed_spans, moved_inside, tied_groups
from .ranges_by_lmi import box_by_lmi
from .ranges_result import Face, GainRange, Ranges
from .shared import GRACE, lmi_refusals
from .start import stabilizing_start

_SOLVES_FOR_A_BOX = 100  # inverses of the loop's order, for the first cover of the frequency axis
_REASONS = {
    "optimal": "no range can be wider unless another is narrower",
    "feasible": "the ends marked unproved may be further out",
    "time_limit": "time ran out, so the ends marked unproved may be further out",
    "interrupted": "the search was interrupted, so the ends marked unproved may be further out",
}


def stabilizing_ranges(
    plant: PlantLike,
    controller: ControllerLike | None = None,
    *,
    method: str = "exact",
    limit: NumberLike | None = None,
    order: Names = (),
    tie: Names = (),
    fixed: Names | Mapping[str, IntervalLike | None] = (),
    terms: str = "pi",
    structure: StructureLike = "auto",
    relaxation: str = "auto",
    plot: str | None = None,
    time_limit: TimeLike | None = 120.0,
    pairing: PairingLike | None = None,
) -> Ranges:
    """A range for each non-zero gain, such that the loop is stable for all gains in their ranges at once.

    Gains are named `kp`, `ki`, `kd`, `all`, or singly as `kp[input,output]`, by signal names or indices from
    0.

    Parameters
    ----------
    plant, controller
        Anything that `load_plant` and `load_controller` take. Without a controller, one with these `terms`
        ("p", "pi", "pd" or "pid") is searched for.
    structure, pairing
        The free gains of that search: "full", "multiloop" (on `pairing`, or else the best), "identity" or a
        mask. "auto" tries "identity" and then "full". "diagonal" is the older name of "identity".
    method
        "exact" proves a box in which no face can move, with exact dead time. "lmi" uses the polytope LMIs of
        Wang et al., chapter 3, in the `relaxation` named (see `lmi.polytope`).
    limit
        No range goes beyond ±limit. By default a gain stops at twenty times its size. That is the larger of
        its value and its rate of growth.
    order
        Gains whose ranges matter most, first to last. By default all ranges grow evenly. The others keep at
        least half of their even share.
    tie
        Each entry names gains that move by one common factor. "all" gives the interval of one common gain.
    fixed
        Gains that keep their values, or a mapping from gains to the (low, high) that they must be allowed. As
        text, such a range is "kp[0,0]=-1.5:1.2". A gain outside its range moves to the middle of it.
    plot
        The two gains whose stable region `charts` shows. By default the first two.
    time_limit
        Seconds after which the box proved so far is returned.

    Returns
    -------
    Ranges
        The `ranges`, each with the reason why it ends.

    Notes
    -----
    Faces can stay "unproved" where an ideal derivative acts through several equal dead times or more than two
    loops. The warning that a filter would destabilize an ideal derivative is tested at the nominal gains. The
    shading of the plot is sampled, with the other gains at their nominal values.

    The loop may have 1,500 states and delays, and from a few hundred on a box takes minutes. If the time
    limit cannot cover the frequency axis once, the status is "time_limit" with no ranges.

    Examples
    --------
    >>> gain = stabilizing_ranges("1/(s + 1)^3", PID(kp=2)).ranges[0]
    >>> round(gain.low, 2), round(gain.high, 2)
    (-1.0, 8.0)
    """
    method, terms = (
        choice("method", method, ("exact", "lmi")),
        choice("terms", terms, ("p", "pi", "pd", "pid")),
    )
    relaxation = choice("relaxation", relaxation, ("auto", *RELAXATIONS))
    limit = None if limit is None else parse_positive("limit", limit)
    G, deadline = load_plant(plant), start_deadline(time_limit)
    if G.measured:
        raise InputError(
            "The ranges need a model, and this plant is a measured response. Ask for its margins."
        )
    if controller is None:
        K = _start(G, terms, structure, load_pairing(pairing, G), limit, deadline)
    else:
        K = load_pid(controller, needed_by="ranges", plant=G)
    if K is None:
        reason = f"no stabilizing {terms.upper()} controller was found; give one, or try other terms"
        return Ranges(Status.NOT_FOUND, None, reason, method, G, None)
    check_fit(G.shape, K.shape)
    if not gains_of(K):
        raise InputError(
            "Every gain of the controller is zero. Give a value to each that should get a range."
        )
    groups, spans = tied_groups(G, K, tie), fixed_spans(G, K, fixed)
    with located("order"):
        ranked = select(order, G, K) if len(order) else []
    with located("plot"):
        select(plot or "all", G, K)
    K = moved_inside(G, K, groups, spans, limit)
    verdict = loop_stability(G, K, deadline.extended(GRACE))
    result = Ranges(
        Status.of_verdict(verdict.stable), verdict.stable, verdict.reason, method, G, K, shown=plot
    )
    if not verdict.stable:
        lead = "the loop is not stable" if verdict.stable is False else "stability is undecided"
        return dataclasses.replace(result, reason=f"{lead} at the given gains, as {verdict.reason}")

    if (size := loop_size(G, K)) > MAX_ORDER:
        raise InputError(
            f"The loop has {size} states and delays, and the ranges take {MAX_ORDER} at most. Reduce the "
            "model, or ask for its margins instead."
        )
    with deadline.keep_best():
        if affordable(size, _SOLVES_FOR_A_BOX, deadline):
            result = _with_ranges(result, K, groups, spans, ranked, limit, relaxation, deadline)
            if plot and result.ranges:
                with located("plot"):
                    result.region(plot)
            return result
    status = Status(deadline.stopped or "time_limit")
    cause = "the search was interrupted" if status == Status.INTERRUPTED else "the time limit is too short"
    return dataclasses.replace(result, status=status, reason=f"the loop is stable, but {cause}")


def _with_ranges(
    result: Ranges,
    K: PID,
    groups: list[list[Gain]],
    spans: dict[Gain, Span],
    ranked: list[Gain],
    limit: float | None,
    relaxation: str,
    deadline: Deadline,
) -> Ranges:
    form = static_form(result.plant, K)
    singular = [gain for gain in gains_of(K) if gain not in form.places]
    spans |= dict.fromkeys(singular)
    still = [group for group in groups if any(spans.get(gain, ()) is None for gain in group)]
    moving = [group for group in groups if group not in still]
    if not moving:
        raise InputError("Every gain is fixed, so there is no range to find. Leave one free.")
    sweep = Sweep(form.system, form.gain, deadline.extended(GRACE))
    family = LoopFamily(sweep, np.array([_direction(form, K, group) for group in moving]))
    held, caps = extents(K, moving, spans, limit, family.radii)
    rates = np.minimum(family.radii, np.maximum(caps.max(axis=0), 1e-300))
    turns = list(dict.fromkeys(k for gain in ranked for k, group in enumerate(moving) if gain in group))
    if result.method == "exact":
        box, used = grow_box(ExactProver(family, deadline), held, caps, rates, turns, deadline), None
    else:
        with lmi_refusals():
            box, used = box_by_lmi(form, family, relaxation, held, caps, rates, turns, deadline)
    if (box.distance < held).any():
        cause = "is not stable throughout" if box.status == "infeasible" else "was not proved stable in"
        return dataclasses.replace(
            result, status=Status(box.status), reason=f"the loop {cause} the fixed ranges"
        )

    sweep.deadline = Deadline()  # the charts cut its intervals later
    warnings = filter_warnings(result.plant, K, min(deadline.remaining + GRACE / 4, 5.0))
    warnings += uncertainty_warnings(result.plant, K, deadline.extended(GRACE / 4))
    if singular:
        warnings.append("ki is singular, so any change in it would add an integrator. Its entries are fixed.")
    if len(moving) > MAX_CORNERED:
        warnings.append(
            f"With more than {MAX_CORNERED} free gains the box is proved by a cautious test. Tie or fix some "
            "gains for ranges that reach the boundary."
        )
    ranges = _ranges(K, moving, still, spans, box, caps)
    return dataclasses.replace(
        result,
        status=Status(box.status),
        reason=_REASONS[box.status],
        ranges=ranges,
        relaxation=used,
        warnings=tuple(warnings),
        family=family,
    )


def _start(
    G: Plant,
    terms: str,
    structure: StructureLike,
    pairing: PairingLike | None,
    limit: float | None,
    deadline: Deadline,
) -> PID | None:
    structures: list[StructureLike] = [structure]
    if isinstance(structure, str) and structure.strip().casefold() == "auto":
        structures = ["identity", "full"] if G.shape[0] == G.shape[1] else ["full"]
        if pairing is not None:
            structures = ["multiloop"]
    for each in structures:
        pattern = parse_structure(
            each, G, best_pairing=best_pairing, terms=terms, pairing=pairing, diagonal="identity"
        )
        if K := stabilizing_start(G, pattern.free, limit, deadline):
            return K
    return None


def _direction(form: StaticForm, K: PID, group: list[Gain]) -> Array:
    """The change in the static gain as the first gain of the group rises by one."""
    direction = np.zeros(form.gain.shape)
    for gain in group:
        direction[form.places[gain]] = value_of(K, gain) / value_of(K, group[0])
    return direction


def _ranges(
    K: PID,
    moving: list[list[Gain]],
    still: list[list[Gain]],
    spans: Mapping[Gain, Span],
    box: Box,
    caps: Array,
) -> tuple[GainRange, ...]:
    every, groups = gains_of(K), moving + still
    which = np.array([next(k for k, group in enumerate(groups) if gain in group) for gain in every])
    values = np.array([value_of(K, gain) for gain in every])
    ratios = values / np.array([value_of(K, groups[k][0]) for k in which])

    def gains_at(point: Array) -> list[float]:
        return list((values + ratios * np.r_[point, np.zeros(len(still))][which]).tolist())

    def face(side: int, k: int) -> Face:
        if any(gain in spans for gain in groups[k]):
            return Face("fixed")
        if crossing := box.crossings.get((side, k)):
            return Face("unstable", crossing.frequency, tuple(gains_at(crossing.point)))
        return Face("capped" if box.distance[side, k] >= caps[side, k] else "unproved")

    ends, found = (gains_at(-box.distance[0]), gains_at(box.distance[1])), []
    for n, (gain, k) in enumerate(zip(every, which.tolist(), strict=True)):
        a, b = (0, 1) if ratios[n] > 0 else (1, 0)
        low, high = (
            float(f"{ends[side][n]:.15g}") if face(side, k).kind != "unproved" else ends[side][n]
            for side in (a, b)
        )
        if spans.get(gain, ()) is None:
            low = high = float(values[n])
        found.append(GainRange(*gain, low, high, float(values[n]), k, face(a, k), face(b, k)))
    return tuple(found)
