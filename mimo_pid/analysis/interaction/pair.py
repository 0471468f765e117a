"""Which input should control which output."""

from __future__ import annotations

import importlib
import math
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

import pairing as engine
from pairing.coupling import paired
from pairing.ranking import rga_favorite

from ...errors import InputError, argument, choice, located
from ...files import PlantLike, load_pairing, load_plant
from ...files.tables.frequency import read_response
from ...files.tables.gains import read_gains
from ...files.tables.grid import GRID_SUFFIXES
from ...models import Plant
from ...models.arrays import Array, as_matrix
from ...models.measured import MIN_SAMPLES
from ...options import (
    NumberLike,
    PairingLike,
    TimeLike,
    parse_integer,
    parse_pairs,
    parse_rate,
    start_deadline,
)
from ...options.pairings import distinct, pairing_text
from ...options.signals import listed
from ...results import Status
from . import dynamics as pair_gains
from . import reasons as pair_reasons
from .dynamics import Crossover
from .result import Pairing

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_TOP = 1000
MAX_DRIA_LOOPS = 12
_QUICK_LOOPS = 25  # up to here every measure takes a fraction of a second
_SEARCH_SHARE = 0.9  # of the time limit; the rest is for the measures of the chosen pairing
_MEASURE_SECONDS = 1.0
_RESPONSE_COLUMNS = (
    re.compile(r"^(freq|frequency|omega|w|f|ω)(\b|_)"),
    re.compile(r"(\b|_)(imag|imaginary|im|phase|angle|arg)(\b|_)"),
)
_WEAK = 0.5  # of the strength of the last signal that a choice by strength alone would use


def pair(
    plant: PlantLike | DataFrame,
    *,
    top: int | str = 10,
    rank_by: str = "gi",
    forbid: PairingLike | None = None,
    force: PairingLike | None = None,
    require_integrity: bool = False,
    pairing: PairingLike | None = None,
    frequency: NumberLike | None = None,
    time_limit: TimeLike | None = None,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Pairing:
    """Choose the input for each output of a multiloop controller, and check it against loop failures.

    Among the pairings with positive relative gains and a positive Niederlinski index, the best has the least
    product of general interactions (Wang et al., chapter 2).

    Parameters
    ----------
    plant
        Anything that `load_plant` takes, or a gain matrix: an array, a DataFrame, a CSV file or a workbook.
    top
        How many pairings to rank.
    rank_by
        "gi" or "rga_number".
    forbid, force
        Pairs, such as `"top=steam"`, `{"top": "steam"}` or `[(0, 1)]`.
    require_integrity
        Rank only the pairings that are proved to keep every loop's sign under all failures.
    pairing
        Judge this pairing in place of the best one.
    frequency
        Where the loops will cross over, in radians per time unit. By default it is estimated.
    time_limit
        Seconds after which the best pairings so far are returned.
    sheet, delimiter, decimal
        How to read a gain matrix's file, where it does not tell.

    Returns
    -------
    Pairing
        `pairing` is the input of each output, and `pairs` the same by name.

    Raises
    ------
    InputError
        Also for a singular gain matrix, with the signals that are dependent.

    Notes
    -----
    The gain matrix is split into the blocks of its block-triangular form, and each is decided alone. Outputs
    and inputs are joined where the relative gain is positive, with the weight log GI, and Murty's partition
    yields the matchings in order of weight. One is kept if its Niederlinski index is positive in every block,
    since two negative indices would cancel in their product. If there is no matching, Hall's theorem names
    the outputs that compete. A GI of zero makes a product zero, so pairings rank by their count of zero GIs,
    and then by the product of the rest.

    With integrating elements all measures are limits at zero frequency. In state space, a pole slower than
    1e-7 times the fastest counts as an integrator. A matrix is singular if no units bring its condition
    number in the maximum norm below 1e8.

    The crossover is the geometric mean of the frequencies where the paired elements lag by 120°. There is a
    warning if another pairing has an RGA number at least 10 % lower there but not at steady state, or if a
    paired relative gain has a negative real part there.

    Up to 2000 choices of spare signals are all tried, and fewer above 12 loops. Beyond that a descent swaps
    one signal at a time, and the status is "feasible". With n loops, an input is weak if its column sum in
    the RGA is below half of the n-th largest.

    If the search has found nothing when its work is spent, it tries the best matching through each pair.
    Short of time, a plant of over 25 loops goes without `dris` and `least_condition_number`.

    Examples
    --------
    >>> result = pair("wood_berry")
    >>> result.pairing, result.integrity, round(result.niederlinski, 3)
    ((0, 1), True, 0.498)
    """
    plant = _load(plant, sheet=sheet, delimiter=delimiter, decimal=decimal)
    for library in ("networkx", "scipy.optimize"):  # loading them is not part of the time limit
        importlib.import_module(library)
    deadline = start_deadline(time_limit)
    rank_by = choice("rank_by", str(rank_by).replace("-", "_"), ("gi", "rga_number"))
    count = parse_integer("top", top, at_least=1, at_most=MAX_TOP)
    crossover = None if frequency is None else parse_rate("frequency", frequency, plant.time_unit)
    rules = _rules(plant, forbid, force, require_integrity)
    given = load_pairing(pairing, plant)
    dynamic, unstable = pair_gains.has_dynamics(plant), pair_gains.is_unstable(plant)
    if frequency is not None and not dynamic:
        raise InputError(
            "A gain matrix is the same at every frequency. Give a plant with dynamics, or no frequency."
        )
    if require_integrity and unstable:
        raise InputError(
            "The plant is unstable, so no pairing survives every failure. Do not require integrity."
        )

    def search(G: Array, rules: pair_reasons.Rules) -> engine.Ranking:
        options: dict[str, Any] = {"rank_by": rank_by, **rules._asdict()}
        return engine.rank_pairings(G, count, time_limit=_SEARCH_SHARE * deadline.remaining, **options)

    with threadpool_limits(1):
        try:
            G, orders, gains, warnings = _steady_state(plant)
            ranking, notes, cautions = _ranking(plant, gains, rules, partial(search, G))
        except engine.SingularError as error:
            raise InputError(
                pair_reasons.singular(plant, pair_gains.slow_gains(plant)[0], error.dependence)
            ) from None
        chosen = given or (ranking.candidates[0].pairing if ranking.candidates else None)
        sigma = np.linalg.svd(G, compute_uv=False)
        fields: dict[str, Any] = {"status": Status(ranking.status), "gi": ranking.gi}
        if G.shape[0] == G.shape[1]:
            fields["ri"] = engine.relative_interaction(G)
        if chosen is None:
            reasons = pair_reasons.no_pairing(plant, G, ranking, rules)
        else:
            judge = pair_reasons.Judge(plant, G, rank_by, rules)
            if given:
                judge.check_usable(given)
                fields["status"] = Status.INFEASIBLE if judge.objection(given) else Status.FEASIBLE
            hurried = deadline.remaining < _MEASURE_SECONDS or ranking.status == Status.INTERRUPTED
            fields |= _measures(G, chosen, hurried)
            fields["integrity"] = False if unstable else fields["failures"].holds
            reasons = judge.explain(chosen, ranking, given is not None, count)
            if not given:
                reasons, warnings = reasons + notes, warnings + cautions
            warnings += judge.warnings(chosen, fields["failures"])
            if dynamic:
                w = crossover or pair_gains.crossover_frequency(plant, chosen, orders)
                fields["crossover"] = _crossover(plant, chosen, float(w))
                warnings += judge.disagreement(chosen, fields["crossover"])
    return Pairing(
        **{"pairing": chosen, "niederlinski": None, "integrity": None, **fields},
        rga=gains,
        ranking=ranking.candidates,
        rank_by=rank_by,
        gain=G,
        integrators=orders,
        singular_values=sigma,
        condition_number=float(sigma[0] / sigma[-1]) if sigma[-1] else math.inf,
        obstacle=ranking.obstacle,
        explanation=tuple(reasons),
        warnings=(*plant.warnings, *pair_reasons.about_plant(plant, orders, unstable), *warnings),
        seconds=deadline.elapsed,
        plant=plant,
    )


def _read_table(path: Any, options: dict[str, Any]) -> Plant:
    """A gain matrix, unless its columns are those of a frequency response."""
    try:
        gains = read_gains(path, **options)
    except InputError:  # a long response is too large for one
        with suppress(InputError):
            return read_response(path)
        raise
    names = [name.casefold() for name in gains.inputs]
    measured = len(gains.outputs) >= MIN_SAMPLES and all(any(map(x.search, names)) for x in _RESPONSE_COLUMNS)
    return read_response(path) if measured else gains


def _load(source: Any, **options: Any) -> Plant:
    stated = [name for name, value in options.items() if value is not None]
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in GRID_SUFFIXES:
        return _read_table(source, options)
    if stated:
        raise InputError(
            f"{argument(stated[0])} is for a gain matrix in a .csv, .txt or .xlsx file. Leave it out."
        )
    if hasattr(source, "columns") and hasattr(source, "to_numpy"):
        names = [() if type(axis).__name__ == "RangeIndex" else list(axis) for axis in source.axes]
        return Plant(as_matrix("G", source.to_numpy()), outputs=names[0], inputs=names[1])
    return load_plant(source).continuous()


def _rules(plant: Plant, forbid: Any, force: Any, require_integrity: bool) -> pair_reasons.Rules:
    rules = pair_reasons.Rules(
        parse_pairs(forbid, plant, "forbid"), parse_pairs(force, plant, "force"), bool(require_integrity)
    )
    with located(argument("force")):
        for i, j in distinct(rules.force, plant):
            if (i, j) in rules.forbid:
                raise InputError(f"{pair_reasons.loop(plant, i, j)} is also forbidden. Drop one of the two.")
    return rules


def _steady_state(plant: Plant) -> tuple[Array, Array, Array, list[str]]:
    """The gains to pair on, the integrators of each element, the RGA, and any warning."""
    G, orders = pair_gains.slow_gains(plant)
    if not np.isfinite(G).all():
        raise InputError("A steady-state gain of the plant overflows. Give it in other units.")
    scale = (1.0 if plant.input_scale is None else plant.input_scale) / (
        1.0 if plant.output_scale is None else plant.output_scale[:, None]
    )
    try:
        return G, orders, engine.rga(G * scale), []
    except engine.SingularError:
        if not orders.any():
            raise
    s = pair_gains.rates(plant)[0] / 100
    G = plant.response(s).real
    warning = (
        "Several elements share one integrator, so the relative gains grow without bound as the "
        "frequency falls. "
        f"The gains are taken at s = {s:.3g}, a hundredth of the plant's slowest rate."
    )
    return G, orders, engine.rga(G * scale), [warning]


def _ranking(
    plant: Plant,
    gains: Array,
    rules: pair_reasons.Rules,
    search: Callable[[pair_reasons.Rules], engine.Ranking],
) -> tuple[engine.Ranking, list[str], list[str]]:
    """The ranking, with notes and warnings on the spare signals that are weak.

    A signal's strength is its sum in the non-square RGA, which depends on units. So it decides only where
    the plant gives the signals' ranges, and otherwise only warns.
    """
    p, m = plant.shape
    side = 1 if m > p else 0  # where a pair (output, input) names the kind of signal that is spare
    share, forced = gains.sum(axis=1 - side), [pair[side] for pair in rules.force]
    weak = [k for k in np.flatnonzero(share < _WEAK * np.sort(share)[-min(p, m)]).tolist() if k not in forced]
    ranking = search(rules)
    ranked = [[pair for pair in enumerate(x.pairing) if pair[1] is not None] for x in ranking.candidates]
    names, scale = ((plant.outputs, plant.output_scale), (plant.inputs, plant.input_scale))[side]
    looked_at = ranked[:1] if scale is None else ranked
    if not any(pair[side] in weak for pairs in looked_at for pair in pairs):
        return ranking, [], []
    unwanted = [(i, j) for i in range(p) for j in range(m) if (i, j)[side] in weak]
    strong = search(rules._replace(forbid=rules.forbid + unwanted))
    if not strong.candidates:
        return ranking, [], []
    if scale is not None:
        return strong, [f"Left out as weak over the given ranges: {listed(names, weak)}."], []
    used, key = [k for k in weak if any(pair[side] == k for pair in ranked[0])], ("output", "input")[side]
    warning = (
        f"This choice weighs interaction only, and in the plant's units it uses a weak {key}: "
        f"{listed(names, used)}. The best without weak {key}s is "
        f"{pairing_text(strong.candidates[0].pairing, plant)}. To let strength count, give each {key}'s "
        f"range as {key}_scale in a plant file; or force the pairs that you want."
    )
    return ranking, [], [warning]


def _measures(G: Array, chosen: tuple[int | None, ...], hurried: bool) -> dict[str, Any]:
    """The fields that describe one pairing. Short of time, a large plant goes without the costly ones."""
    A, outputs = paired(G, chosen)
    inputs = [j for j in chosen if j is not None]
    fields = {
        "niederlinski": engine.niederlinski(A),
        "rga_number": float(engine.rga_number(A)),
        "dominance": engine.dominance(A),
        "failures": engine.check_integrity(G, chosen),
    }
    if hurried and len(A) > _QUICK_LOOPS:
        return fields
    if G.shape != A.shape:
        for name, measure in (("gi", engine.general_interaction), ("ri", engine.relative_interaction)):
            fields[name] = array = np.full(G.shape, np.nan)
            array[np.ix_(outputs, inputs)] = measure(A)
    if len(A) <= MAX_DRIA_LOOPS and np.diag(engine.rga(A)).all():
        used = sorted(inputs)
        fields["dria"] = tuple(
            engine.dria(G[np.ix_(outputs, used)], k, used.index(j)) for k, j in enumerate(inputs)
        )
    return fields | {
        "dris": tuple(engine.dris(G, chosen)),
        "least_condition_number": engine.least_condition_number(A),
    }


def _crossover(plant: Plant, chosen: tuple[int | None, ...], frequency: float) -> Crossover:
    response = plant.response(1j * frequency)
    A, outputs = paired(response, chosen)
    favorite, preferred = rga_favorite(A), list(chosen)
    for i, k in zip(outputs, favorite or (), strict=False):
        preferred[i] = chosen[outputs[k]]
    return Crossover(
        frequency,
        np.diag(engine.rga(A)),
        float(engine.rga_number(A)),
        float(engine.dominance(A).least),
        tuple(preferred),
        float(engine.rga_number(response, preferred)),
    )
