"""The result of `compare`: one table, and overlaid responses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis import Peaks
from ..analysis.commissioning import USUAL_JITTER, Commissioning
from ..errors import suggestion
from ..models import PID, Diagram, Plant, Scaling
from ..options.pairings import pairing_text
from ..results import NOT_SAVED, Block, Chart, Result, Status, Table, Text, Verdict, number
from ..simulation import Simulation
from ..simulation.charts import STEP_TITLES, thinned, wrapped_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MATCH_SLACK = 1.001  # a peak this little above `match_ms` is within the accuracy of the peak search
_FINDINGS = {
    "manual": "the loop is unstable with some input in manual or on a limit",
    "lock-up": "the inputs can lock against their limits, short of a set point that they could reach",
    "noise": f"an input jitters by more than {100 * USUAL_JITTER:g} % of its range",
}
_CURVES = 6  # in one chart, besides the reference
_PANELS = 4  # steps, outputs and inputs shown


@dataclass(frozen=True)
class LeastMargins:
    """The least margins of any one loop, cut at the plant's inputs. `gain` is a factor, up or down."""

    gain: float
    phase: float


@dataclass(frozen=True, eq=False)
class Entry:
    """One controller. `given` marks the user's own. Only a stable loop has peaks, margins and integrals.

    `setpoint_iae`, `load_iae` and `disturbance_iae` sum the integral of |r - y| over the outputs and over a
    step in each set point, on each input and in each input of `Gd`; an offset makes them infinite. `iae` is
    the sum of the first two, and `effort` the total variation of u over all steps.
    """

    method: str
    given: bool
    status: Status
    stable: bool | None
    reason: str
    controller: PID | Diagram
    knob: float | None
    peaks: Peaks | None
    margins: LeastMargins | None = None
    iae: float | None = None
    setpoint_iae: float | None = None
    load_iae: float | None = None
    disturbance_iae: float | None = None
    effort: float | None = None
    warnings: tuple[str, ...] = ()
    simulation: Simulation | None = field(default=None, repr=False, metadata=NOT_SAVED)
    commissioning: Commissioning | None = None


@dataclass(frozen=True)
class Skipped:
    """A method that gave no controller, and why."""

    method: str
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Controllers side by side. `result["blt"]` is the entry of one method.

    Attributes
    ----------
    status : Status
        "feasible" if any loop is stable and else "not_found"; or "time_limit" or "interrupted".
    designs : tuple of Entry
        Each has `method`, `controller`, `stable`, `peaks`, `margins`, `iae`, `effort`, `simulation` and
        `commissioning`. It also has `status`, `reason`, `knob`, `warnings`, whether it was `given`, and
        `setpoint_iae`, `load_iae` and `disturbance_iae`; `iae` is the sum of the first two. The runs end
        within 0.5 % of their final values, so the integrals omit that tail.
    skipped : tuple of Skipped
        The `method` and the `reason` of each that gave no controller.
    best : str or None
        The method with the least load IAE of those within `match_ms`. Without that bound there is none,
        since a faster loop may just be a less robust one.
    match_ms : float or None
        The peak of S that the methods were matched to.
    pairing : tuple of int or None
        The input of each output in the multiloop methods.
    scaling : Scaling
        The sizes of the signals, in which the peaks and integrals are measured.
    seconds : float
        The computing time.
    plant : Plant
    """

    status: Status
    designs: tuple[Entry, ...]
    skipped: tuple[Skipped, ...]
    best: str | None
    match_ms: float | None
    pairing: tuple[int, ...] | None
    scaling: Scaling
    seconds: float
    plant: Plant

    @property
    def ok(self) -> bool:
        return any(entry.stable for entry in self.designs)

    def __getitem__(self, method: str) -> Entry:
        entries = {entry.method: entry for entry in self.designs}
        if method not in entries:
            reasons = [x.reason for x in self.skipped if x.method == method]
            raise KeyError(f"There is no design '{method}'. {(reasons or [suggestion(method, entries)])[0]}")
        return entries[method]

    @property
    def _ranked(self) -> list[Entry]:
        """The user's own first, then by load IAE those that match, those that do not, and the unstable."""
        bound = MATCH_SLACK * (self.match_ms or math.inf)
        return sorted(
            self.designs,
            key=lambda x: (
                not x.given,
                not x.stable,
                bool(x.peaks and x.peaks.ms > bound),
                x.load_iae or math.inf,
            ),
        )

    def blocks(self) -> list[Block]:
        stable = sum(entry.stable is True for entry in self.designs)
        text = f"{stable} of {len(self.designs)} controllers give a stable loop on the exact plant."
        if self.best:
            text += f" Within Ms = {self.match_ms:g}, '{self.best}' has the least load IAE."
        elif stable > 1 and not self.match_ms:
            text += " They differ in robustness: match Ms for a fair ranking."
        endings = {
            "time_limit": " The time limit cut the run short.",
            "interrupted": " The run was interrupted.",
        }
        blocks: list[Block] = [Verdict(text + endings.get(self.status, ""), self.ok)]
        if self.designs:
            blocks += [self._table(), Text(self._legend())]
        for entry in self._ranked:
            if not entry.stable:
                lead = "is not stable" if entry.stable is False else "could not be proved stable"
                blocks.append(
                    Text(f"The loop of '{entry.method}' {lead}: {entry.reason}. Do not use it.", "warning")
                )
        if self.plant.uncertainty:
            blocks.append(Text("All figures are for the nominal plant, without its uncertainty.", "warning"))
        blocks += [Text(warning, "warning") for warning in self.plant.warnings]
        notes = [(entry.method, warning) for entry in self._ranked for warning in entry.warnings]
        blocks += _grouped("Note on", notes) + _grouped("Left out:", [astuple(x) for x in self.skipped])
        return blocks

    def _table(self) -> Table:
        figures = [self._figures(entry) for entry in self._ranked]
        rows = [
            [
                entry.method,
                {True: "yes", False: "NO", None: "?"}[entry.stable],
                *(None if value is None else float(f"{value:.3g}") for value in row.values()),
                _findings(entry.commissioning),
            ]
            for entry, row in zip(self._ranked, figures, strict=True)
        ]
        return Table("", ["Method", "Stable", *figures[0], "Mind"], rows)

    def _figures(self, entry: Entry) -> dict[str, float | None]:
        """An entry's numbers, by their headings."""
        peaks, margins = entry.peaks, entry.margins
        figures = {
            "Knob": entry.knob,
            "Ms": peaks.ms if peaks else None,
            "Ms in": entry.commissioning.input_ms if entry.commissioning else None,
            "Mt": peaks.mt if peaks else None,
            "Mq": peaks.mq if peaks else None,
            "GM": margins.gain if margins else None,
            "PM [°]": math.degrees(margins.phase) if margins else None,
            "Set IAE": entry.setpoint_iae,
            "Load IAE": entry.load_iae,
        }
        if self.plant.Gd:
            figures["Gd IAE"] = entry.disturbance_iae
        return figures | {"Effort": entry.effort}

    def _legend(self) -> str:
        plant, scales = self.plant, self.scaling
        text = (
            "Ms, Mt and Mq are the peaks of S, T and KS, and Ms in is that of S at the inputs. GM and PM are "
            "the least gain and phase margins of any one loop. IAE is summed over the outputs and over a "
            "step in each set point, or on each input. Effort is the total variation of the inputs."
        )
        found = {word for entry in self.designs for word in _findings(entry.commissioning).split(", ")}
        text += "".join(
            f" {word.capitalize()}: {meaning}." for word, meaning in _FINDINGS.items() if word in found
        )
        sizes = np.r_[scales.inputs, scales.outputs]
        if (sizes != 1).any():
            named = ", ".join(
                f"{name} {number(x)}" for name, x in zip((*plant.inputs, *plant.outputs), sizes, strict=True)
            )
            text += f" Steps and figures are in signals divided by: {named}."
        if self.pairing and plant.shape[1] > 1:
            text += f" The multiloop methods pair {pairing_text(self.pairing, plant)}."
        return text

    def charts(self) -> list[Chart]:
        shown = [entry for entry in self._ranked if entry.simulation]
        if not shown:
            return []
        charts = [
            Chart("Load IAE against robustness", partial(_draw_trade_off, shown), "Lower left is better.")
        ]
        reference, rest = shown[0], shown[1:]
        groups = np.array_split(np.arange(len(rest)), max(1, math.ceil(len(rest) / _CURVES)))
        p, m = (min(size, _PANELS) for size in self.plant.shape)
        caption = (
            f"Unit steps in the plant's units: outputs above, inputs below. Black is '{reference.method}'."
        )
        if max(self.plant.shape) > _PANELS:
            caption += f" Only the first {_PANELS} of each are shown."
        for kind, title in STEP_TITLES.items():
            if kind == "disturbance" and not self.plant.Gd:
                continue
            for k, group in enumerate(groups):
                draw = partial(_draw_responses, self.plant, kind, [reference, *(rest[i] for i in group)])
                part = f", {k + 1} of {len(groups)}" if len(groups) > 1 else ""
                charts.append(Chart(title + part, draw, caption, (8.0, 1.2 + 1.25 * (p + m))))
        return charts


def _findings(found: Commissioning | None) -> str:
    """The words of `_FINDINGS` that apply."""
    if found is None:
        return ""
    words = []
    plant_is_stable = not len(found.plant.lasting_poles)
    if plant_is_stable and any(held.behavior == "unstable" for held in found.held):
        words.append("manual")
    if found.lock_up:
        words.append("lock-up")
    if found.jitter is not None and np.nanmax(found.jitter, initial=0.0) > USUAL_JITTER * MATCH_SLACK:
        words.append("noise")
    return ", ".join(words)


def _grouped(lead: str, pairs: Sequence[tuple[str, ...]]) -> list[Block]:
    """One paragraph for each distinct text, with the methods that it is about."""
    methods: dict[str, list[str]] = {}
    for method, text in pairs:
        methods.setdefault(text, []).append(method)
    return [Text(f"{lead} {', '.join(names)}. {text}") for text, names in methods.items()]


def _draw_trade_off(entries: list[Entry], figure: Figure) -> None:
    axes = figure.subplots()
    for k, entry in enumerate(x for x in entries if x.peaks and math.isfinite(x.load_iae or math.inf)):
        assert entry.peaks and entry.load_iae
        style: dict[str, Any] = {
            "color": "k" if entry.given else f"C{k % 10}",
            "label": wrapped_label(entry.method, 30, 1),
        }
        # The ten colors repeat with another marker. The user's own are all black, so their markers differ.
        marker = "DvPX*"[k % 5] if entry.given else "os^"[k // 10 % 3]
        axes.loglog(entry.peaks.ms, entry.load_iae, marker, **style)
    axes.set(xlabel="peak of S", ylabel="load IAE")
    if axes.lines:
        low, high = axes.get_ylim()
        ticks = np.outer(10.0 ** np.arange(math.floor(math.log10(low)), math.log10(high)), [1, 2, 5]).ravel()
        axes.set(yticks=ticks, ylim=(low, high))
        axes.set(xlim=(1, max(2, 1.1 * axes.get_xlim()[1])))
        axes.set_xticks([x for x in (1, 1.2, 1.5, 2, 3, 5, 10, 20, 50, 100) if x <= axes.get_xlim()[1]])
        figure.legend(
            axes.lines, [str(line.get_label()) for line in axes.lines], loc="outside right upper", fontsize=7
        )


def _draw_responses(plant: Plant, kind: str, entries: list[Entry], figure: Figure) -> None:
    runs = [entry.simulation for entry in entries if entry.simulation]
    columns = [k for k, steps in enumerate(runs[0].scenarios) if steps[0].kind == kind][:_PANELS]
    signals = [
        (key, i, name)
        for key, names in (("y", plant.outputs), ("u", plant.inputs))
        for i, name in enumerate(names[:_PANELS])
    ]
    grid: Any = figure.subplots(len(signals), len(columns), sharex=True, squeeze=False)
    end = 0.6 * float(np.median([run.horizon for run in runs]))
    for (key, i, name), row in zip(signals, grid, strict=True):
        for k, axes in zip(columns, row, strict=True):
            bodies = []
            for index, run in enumerate(runs):
                seen = run.time <= end
                values = getattr(run, key)[k, seen, i]
                time, line = thinned(run.time[seen], values)
                axes.plot(
                    np.r_[time, end],
                    np.r_[line, line[-1]],
                    color=f"C{index - 1}" if index else "k",
                    linewidth=1.0,
                )
                bodies += [0.0, *np.percentile(values, [1, 99] if key == "u" else [0, 100])]
            if span := np.ptp(bodies):  # a derivative kick may leave the panel
                axes.set_ylim(min(bodies) - 0.15 * span, max(bodies) + 0.15 * span)
        row[0].set_ylabel(wrapped_label(name, 14, 2))
    for k, top, bottom in zip(columns, grid[0], grid[-1], strict=True):
        top.set_title(wrapped_label(runs[0].scenarios[k][0].label, 80 // len(columns), 2), fontsize=9)
        bottom.set_xlabel(wrapped_label(f"time [{plant.time_unit}]" if plant.time_unit else "time", 24, 1))
    figure.legend(
        grid[0, 0].lines,
        [wrapped_label(x.method, 30, 1) for x in entries],
        loc="outside upper center",
        ncols=4,
        fontsize=8,
    )
    figure.align_ylabels()
