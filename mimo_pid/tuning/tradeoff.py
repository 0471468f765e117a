"""The curve of performance against robustness."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis import Peaks
from ..errors import InputError
from ..files import PlantLike
from ..models import PID, Plant
from ..options import NumberLike, NumbersLike, parse_numbers, start_deadline
from ..results import NOT_SAVED, Block, Chart, Result, Status, Table, Text, Verdict
from .design import design
from .given_models import load_models
from .optimizer.search import METHODS
from .result import OBJECTIVES, Design
from .specification import BALANCED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL = (1.2, 1.3, 1.4, 1.5, 1.6, 1.8, 2.0)
_UNSTABLE = (1.4, 1.6, 1.8, 2.0, 2.5, 3.0, 4.0)
_MAX_POINTS = 100
_SHORT_OF_BOUND = 0.98  # the share of ms below which something else limits the speed


@dataclass(frozen=True, eq=False)
class TradeoffPoint:
    """The design for one bound `ms`. `peaks` are the worst over its checks."""

    ms: float
    status: Status
    objective: float | None
    peaks: Peaks | None
    controller: PID | None
    cost: float | None = None

    @property
    def achieved(self) -> float | None:
        """What the goal minimizes."""
        return self.objective if self.cost is None else self.cost


@dataclass(frozen=True, eq=False, repr=False)
class Tradeoff(Result):
    """A design for each bound on S.

    Attributes
    ----------
    status : Status
        "optimal" if every design is.
    goal : str
    points : tuple of TradeoffPoint
        For each bound `ms`: its `status`, `objective`, `cost`, `peaks` and `controller`.
    seconds : float
    warnings : tuple of str
    plant : Plant
    designs : tuple of Design
        The designs in full, which are not saved.
    """

    status: Status
    goal: str
    points: tuple[TradeoffPoint, ...]
    seconds: float
    warnings: tuple[str, ...]
    plant: Plant
    designs: tuple[Design, ...] = field(metadata=NOT_SAVED)

    @property
    def ok(self) -> bool:
        return any(result.ok for result in self.designs)

    @property
    def _label(self) -> str:
        return f"{OBJECTIVES[self.goal]} [{self.plant.time_unit or 'time unit'}]"

    def blocks(self) -> list[Block]:
        found = sum(result.ok for result in self.designs)
        verdict = f"{found} of {len(self.points)} bounds on S have a checked design. Lower is faster."
        rows = [
            [x.ms, x.status, x.achieved, *(getattr(x.peaks, key, None) for key in ("ms", "mt", "mq"))]
            for x in self.points
        ]
        header = [
            "Bound ms",
            "Status",
            self._label if self.goal == BALANCED else f"Objective {self._label}",
            "Peak of S",
            "Peak of T",
            "Peak of KS",
        ]
        return [
            Verdict(verdict if found else f"No design: {self.designs[-1].reason}.", bool(found)),
            Table("Performance against robustness", header, rows),
            *(Text(warning, "warning") for warning in self.warnings),
            *(Text(claim.replace("in the table", "checked")) for claim in self.designs[-1].claims),
        ]

    def charts(self) -> list[Chart]:
        found = [(x.ms, x.achieved, x.peaks.mq) for x in self.points if x.peaks]

        def draw(figure: Figure) -> None:
            ms, *curves = np.array(found).T
            labels = (self._label, "peak of KS")
            for axes, curve, title, label in zip(
                figure.subplots(1, 2), curves, ("Objective", "Control effort"), labels, strict=True
            ):
                axes.plot(ms, curve, "o-")
                axes.set(title=title, xlabel="bound on the peak of S (ms)", ylabel=label)
                axes.set_ylim(0, 1.1 * np.max(curve, initial=0, where=np.isfinite(curve)) or 1)

        caption = "Robustness falls to the right. Where the objective flattens, a higher ms buys little."
        return [Chart("Trade-off", draw, caption, (8.0, 3.2))] if found else []


def tradeoff(
    plant: PlantLike | Sequence[PlantLike],
    ms: NumbersLike | None = None,
    *,
    time_limit: NumberLike | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> Tradeoff:
    """The best design for each of several bounds on the peak of S. Each design starts from the last.

    Parameters
    ----------
    ms
        The bounds; by default seven from 1.2 to 2, or from 1.4 to 4 for an unstable plant.
    time_limit
        Seconds for the whole curve. The points that were reached by then are returned.
    progress
        Called with a line of text as the searches advance.
    options
        As in `design`. Unless `mt` is given, it moves with `ms`.

    Returns
    -------
    Tradeoff
        A point for each bound.

    Examples
    --------
    >>> curve = tradeoff("exp(-s) / (5 s + 1)", [1.3, 1.6], terms="pi")
    >>> curve.points[0].cost > curve.points[1].cost
    True
    """
    models, deadline = load_models(plant), start_deadline(time_limit)
    lasting = np.concatenate([model.continuous().lasting_poles for model in models])
    usual = _UNSTABLE if lasting.real.any() else _USUAL
    bounds = sorted(set(usual if ms is None else parse_numbers("ms", ms)))
    if len(bounds) > _MAX_POINTS:
        raise InputError(
            f"There are {len(bounds)} values of ms. Give 1 to {_MAX_POINTS}, such as 1.2,1.4,1.8."
        )
    if str(options.get("method", "auto")).casefold() not in METHODS:
        raise InputError(f"The trade-off needs a method that optimizes. Use one of: {', '.join(METHODS)}.")

    def tell(bound: float, text: str) -> None:
        if progress:
            progress(f"ms {bound:g}: {text}")

    designs: list[Design] = []
    stopped = None
    for bound in bounds:
        moving: dict[str, Any] = {"mt": bound} if options.get("mt") is None and not len(lasting) else {}
        left = None if time_limit is None else max(deadline.remaining, 1e-9)
        result = design(models, ms=bound, time_limit=left, progress=partial(tell, bound), **options | moving)
        designs.append(result)
        if result.ok:
            options["start" if options.get("retune") is None else "retune"] = result.controller
        if result.status in (Status.INTERRUPTED, Status.TIME_LIMIT) or deadline.expired:
            stopped = Status.INTERRUPTED if result.status == Status.INTERRUPTED else Status.TIME_LIMIT
            break
    points, goal = tuple(map(_point, designs)), designs[0].specification.goal
    warnings = _warnings(designs, bounds)
    return Tradeoff(
        stopped or _status(designs), goal, points, deadline.elapsed, warnings, models[0], tuple(designs)
    )


def _status(designs: list[Design]) -> Status:
    if all(result.status == Status.OPTIMAL for result in designs):
        return Status.OPTIMAL
    return Status.FEASIBLE if any(result.ok for result in designs) else Status.NOT_FOUND


def _point(result: Design) -> TradeoffPoint:
    peaks = Peaks(*(result.worst[key] for key in ("ms", "mt", "mq"))) if result.ok else None
    return TradeoffPoint(
        result.specification.ms, result.status, result.objective, peaks, result.controller, result.cost
    )


def _warnings(designs: list[Design], bounds: list[float]) -> tuple[str, ...]:
    """Each design's, with those that all share given once."""
    each = [result.warnings if result.ok else (f"{result.reason}.",) for result in designs]
    warnings = [text for text in each[0] if len(each) > 1 and all(text in others for others in each)]
    for result, texts in zip(designs, each, strict=True):
        warnings += [f"ms = {result.specification.ms:g}: {text}" for text in texts if text not in warnings]
    if len(designs) < len(bounds):
        warnings.append(f"The run ended before ms = {bounds[len(designs)]:g}.")
    picked_mq = [
        x for x in designs if x.ok and "mq" in x.specification.picked and x.specification.goal != BALANCED
    ]
    if any(x.worst["ms"] < _SHORT_OF_BOUND * x.specification.ms for x in picked_mq):
        warnings.append(
            "Where the peak of S is below its bound, another bound limits the speed. Try a higher mq."
        )
    return tuple(warnings)
