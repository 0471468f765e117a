"""Every method that applies to a plant, and the user's own controllers, judged alike."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from lmi import Deadline, OutOfTime

from ..analysis import best_pairing
from ..errors import InputError, argument, choice, located
from ..files import ControllerLike, PlantLike, load_controller, load_pairing, load_plant
from ..models import PID, Diagram, Plant, check_fit, choose_scaling
from ..options import NumberLike, PairingLike, TimeLike, parse_number, split_entries, start_deadline
from ..results import Status
from ..structures import structure
from ..tuning import Design, design
from ..tuning.iae import refine_iae
from ..tuning.rules import RULES, design_by_rule
from ..tuning.rules.check import Trial, check_loop, match_knob
from ..tuning.specification import DEFAULT_PEAK
from .figures import with_figures
from .result import MATCH_SLACK, Comparison, Entry, Skipped

_STRUCTURES = {
    "two-dof": "two-dof",
    "decoupling-imc": "imc",
    "decoupler": "decoupler",
    "decoupler-two-dof": "decoupler-two-dof",
}
METHODS = ("balanced", "auto", "auto-diagonal", *RULES, "auto-iae", "auto-diagonal-iae", *_STRUCTURES, "ilmi")
"""The names that `compare` takes as its methods, in the order in which it runs them."""

_STRUCTURE_SECONDS = 20.0  # for the stability tests of one structure
_LEAST_SECONDS = 1e-3  # the verbs refuse a time limit of zero


def compare(
    plant: PlantLike,
    controllers: ControllerLike | Sequence[ControllerLike] | Mapping[str, ControllerLike] | None = (),
    *,
    methods: str | Sequence[str] | None = None,
    match_ms: NumberLike | None = None,
    terms: str = "pid",
    pairing: PairingLike | None = None,
    scaling: str = "auto",
    time_limit: TimeLike | None = None,
    progress: Callable[[str], None] | None = None,
) -> Comparison:
    """Tune a plant by every method that applies, and judge all on the exact plant.

    Parameters
    ----------
    plant
        Anything that `load_plant` takes.
    controllers
        Controllers to put beside the methods, such as the present tuning: one, a list, or a dict by name.
        Each is anything that `load_controller` takes.
    methods
        The names to run, as a list or joined by commas; by default all but "ilmi". "none" runs none.
    match_ms
        Move each method's knob until its peak of S is this. The given controllers stay as they are. The
        optimized designs take it as `ms`, and as `mt` too if it is above 1.4. A method that cannot reach it
        keeps its closest setting, with a note.
    terms
        "pid" or "pi": the most that the PID methods may use.
    pairing
        The input of each output for the multiloop methods; by default the choice of `pair`.
    scaling
        "auto" measures peaks, IAE and effort in signals of even size; "none" keeps the plant's units.
    time_limit
        Seconds after which the remaining methods are listed as skipped, as they are on Ctrl-C.
    progress
        Called with the name of each method as it starts.

    Returns
    -------
    Comparison
        An entry in `designs` for each controller, and in `skipped` the reason for each method without one.

    Examples
    --------
    >>> result = compare("wood_berry", "wood_berry:Lee", methods="blt,simc", match_ms=1.6)
    >>> [(entry.method, entry.stable) for entry in result.designs]
    [('wood_berry:Lee', True), ('blt', True), ('simc', True)]
    >>> round(result["blt"].peaks.ms, 1)
    1.6
    """
    G, deadline = load_plant(plant), start_deadline(time_limit)
    if G.measured:
        raise InputError("compare simulates, so it needs a model, and the plant is a measured response.")
    ms = None if match_ms is None else parse_number("match_ms", match_ms, above=1, infinite=True)
    ms = None if ms == math.inf else ms
    names, given = _chosen(methods), _given(controllers, G)
    if not names and not given:
        raise InputError("There is nothing to compare. Give a method or a controller.")
    pairs = load_pairing(pairing, G)
    if pairs is None and G.shape[1] >= G.shape[0]:
        pairs = best_pairing(G)
    contest = _Contest(G, ms, choice("terms", terms, ("pid", "pi")), pairs, scaling, deadline)
    if methods is None:
        reason = f"It solves the problem of 'auto' more slowly. Name it in {argument('methods')} to run it."
        contest.skipped.append(Skipped("ilmi", reason))

    waiting = [*given, *names]
    with threadpool_limits(1), deadline.keep_best():
        for name in waiting:
            deadline.check()
            if progress:
                progress(name)
            contest.enter(name, given.get(name))
        if any(entry.stable and not entry.margins for entry in contest.entries):
            deadline.check()  # the status says if the time limit is why
    done = {entry.method for entry in contest.entries} | {entry.method for entry in contest.skipped}
    reason = "Interrupted." if deadline.stopped == Status.INTERRUPTED else "The time ran out."
    contest.skipped += [Skipped(name, reason) for name in waiting if name not in done]

    status = Status.FEASIBLE if any(entry.stable for entry in contest.entries) else Status.NOT_FOUND
    return Comparison(
        Status(deadline.stopped or status),
        tuple(contest.entries),
        tuple(contest.skipped),
        _best(contest.entries, ms),
        ms,
        pairs,
        contest.scales,
        deadline.elapsed,
        G,
    )


class _Contest:
    """The settings of one comparison, and the methods that have run under them."""

    def __init__(
        self,
        plant: Plant,
        ms: float | None,
        terms: str,
        pairs: tuple[int, ...] | None,
        scaling: str,
        deadline: Deadline,
    ) -> None:
        self.plant, self.terms, self.pairs, self.deadline = plant, terms, pairs, deadline
        self.limits = {} if ms is None else {"ms": ms}
        self.scaling, self.scales = scaling, choose_scaling(plant, scaling)
        self.optimized: dict[str, Design] = {}
        self.entries: list[Entry] = []
        self.skipped: list[Skipped] = []

    def enter(self, name: str, given: PID | Diagram | None) -> None:
        """Judge a given controller, or else that of the method `name`. A search that ends early ends all."""
        try:
            trial = self._tune(name) if given is None else check_loop(self.plant, given, self.scales)
        except InputError as error:
            self.skipped.append(Skipped(name, str(error)))
            return
        if trial.controller is not None:
            self.entries.append(self._entry(name, trial, trial.controller, given is not None))
        elif not trial.stopped:
            self.skipped.append(Skipped(name, f"It found no settings: {trial.reason}."))
        if trial.stopped == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if trial.stopped:
            raise OutOfTime

    @property
    def _seconds(self) -> float:
        return max(self.deadline.remaining, _LEAST_SECONDS)

    @property
    def _options(self) -> dict[str, Any]:
        time_limit = None if self._seconds == math.inf else self._seconds
        return {"terms": self.terms, "scaling": self.scaling, "time_limit": time_limit, **self.limits}

    def _tune(self, name: str) -> Trial:
        """A method's controller with its check. One that does not apply raises InputError."""
        if name in _STRUCTURES:
            return self._structure(_STRUCTURES[name])
        if name not in RULES:
            return _trial(self._optimize(name))
        found = design_by_rule(self.plant, name, pairing=self.pairs, **self._options)
        trial = dataclasses.replace(_trial(found), factor=float(found.knob[0]))
        if found.rejected is None:
            return trial
        shortfall = found.reason if found.stable else ""
        return dataclasses.replace(trial, controller=found.rejected, shortfall=shortfall)

    def _optimize(self, name: str) -> Design:
        if name.endswith("-iae"):
            start = self._optimize(name.removesuffix("-iae"))
            return refine_iae(start, time_limit=self._options["time_limit"])
        if name not in self.optimized:
            options: dict[str, Any] = self._options
            options |= {"method": "ilmi" if name == "ilmi" else "auto", "uncertainty": "none"}
            if name == "balanced":
                options["goal"] = "balanced"
            else:  # the problem of Boyd, Hast and Åström, in which an integrator leaves no set-point goal
                options["goal"] = "load" if len(self.plant.lasting_poles) else "setpoint"
            if name == "auto-diagonal":
                if self.plant.shape == (1, 1):
                    raise InputError("With one loop it is the same as the full design.")
                options |= {"structure": "diagonal", "pairing": self.pairs}
            # A looser Ms would be of no use under the default bound on T.
            if self.limits.get("ms", 0) > DEFAULT_PEAK:
                options["mt"] = self.limits["ms"]
            self.optimized[name] = design(self.plant, **options)
        return self.optimized[name]

    def _structure(self, kind: str) -> Trial:
        p, m = self.plant.shape
        if kind == "two-dof" and (p, m) != (1, 1):
            raise InputError("It is for one loop.")
        if kind != "two-dof" and not p == m > 1:
            raise InputError("It is for a square plant of several loops.")

        def attempt(factor: float) -> Trial:
            seconds = _STRUCTURE_SECONDS if self._seconds == math.inf else self._seconds
            try:
                made = structure(kind, self.plant, detune=factor, time_limit=seconds)
            except InputError as error:
                if factor == 1:
                    raise
                return Trial(factor, None, str(error))
            trial = check_loop(self.plant, made.controller, self.scales)
            return dataclasses.replace(trial, factor=factor, warnings=(*made.warnings, *trial.warnings))

        return match_knob(attempt, self.limits, self.deadline.within(None)) if self.limits else attempt(1.0)

    def _entry(self, name: str, trial: Trial, K: PID | Diagram, given: bool) -> Entry:
        """The entry of the table: margins and responses are added for a stable loop."""
        knob = trial.factor if name in (*RULES, *_STRUCTURES) else None
        # The comparison states the plant's own warnings once, for all entries.
        warnings = [warning for warning in trial.warnings if warning not in self.plant.warnings]
        if trial.shortfall:
            warnings.insert(0, f"Not matched: {trial.shortfall}.")
        status = Status.of_verdict(trial.stable)
        entry = Entry(
            name, given, status, trial.stable, trial.reason, K, knob, trial.peaks, warnings=tuple(warnings)
        )
        return with_figures(entry, self.plant, self.scales, self.deadline) if trial.stable else entry


def _trial(found: Design) -> Trial:
    # The table has a design's commissioning findings, and a row for the goal that it would recommend.
    in_table = found.commissioning.concerns(found.specification.ms) if found.commissioning else ()
    warnings = [x for x in found.warnings if x not in in_table and argument("goal", "balanced") not in x]
    ended_early = found.status in (Status.TIME_LIMIT, Status.INTERRUPTED)
    return Trial(
        1.0,
        found.controller,
        found.reason,
        found.stable,
        found.peaks,
        found.peak_frequencies,
        tuple(warnings),
        stopped=found.status if ended_early else "",
    )


def _best(entries: list[Entry], match_ms: float | None) -> str | None:
    """The least load IAE among the stable loops that are as robust as was asked."""
    if match_ms is None:
        return None
    load_iae = {
        entry.method: entry.load_iae
        for entry in entries
        if entry.peaks and entry.peaks.ms <= match_ms * MATCH_SLACK and entry.load_iae
    }
    finite = [method for method, iae in load_iae.items() if math.isfinite(iae)]
    return min(finite, key=load_iae.__getitem__, default=None)


def _chosen(methods: str | Sequence[str] | None) -> list[str]:
    if methods is None:
        return [name for name in METHODS if name != "ilmi"]
    words = split_entries(methods) if isinstance(methods, str) else methods
    names = dict.fromkeys(choice("A method", word, (*METHODS, "none")) for word in words)
    return [name for name in names if name != "none"]


def _given(controllers: Any, plant: Plant) -> dict[str, PID | Diagram]:
    """The user's controllers, each under a name of its own."""
    controller_keys = {"kp", "ki", "kd", "kc", "controller", "equations", "target"}
    if controllers is None:
        return {}
    if isinstance(controllers, Mapping) and not controller_keys & controllers.keys():
        named = [(str(name), source) for name, source in controllers.items()]
    else:
        sources = controllers if isinstance(controllers, list | tuple) else [controllers]
        named = [
            (str(source) if isinstance(source, str | os.PathLike) else f"given {k + 1}", source)
            for k, source in enumerate(sources)
        ]
    given: dict[str, PID | Diagram] = {}
    for name, source in named:
        K = load_controller(source, plant)
        with located(name):
            check_fit(plant.shape, K.shape)
        while name in given or name in METHODS:
            name += " (given)"
        given[name] = K
    return given
