"""The result of a synthesis."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lmi.synthesis import Certificate, Iteration

from ...models import PID, Array, Plant, System
from ...results import NOT_SAVED, Block, Chart, Result, Status, Table, Text, Verdict, number
from .channel import PerformanceChannel
from .options import NORMS, SynthesisRequest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENDINGS = {
    "feasible": " The search did not converge, so more effort may lower it.",
    "time_limit": " The time limit ended the search.",
    "interrupted": " The search was interrupted.",
}
_PHASES = {
    "start": "trace(PL) − n",
    "shift": "α",
    "abscissa": "Largest real part of a pole",
    "margin": "Gain around the uncertainty",
    "norm": "Level",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Synthesis(Result):
    """A controller that was checked on the exact plant, or the `reason` why there is none.

    With dead time, `poles`, `certificate` and `lower_bound` are those of its Padé approximation.

    Attributes
    ----------
    status : Status
        "optimal" (converged, to a local optimum), "feasible", "time_limit", "interrupted", "not_found" or
        "infeasible" (proved impossible).
    controller : PID or None
    stable : bool or None
        True if there is a controller.
    norm, robust_norm : float or None
        The norm, computed from the controller and not taken from an LMI, and its bound over the uncertainty.
    lower_bound : float or None
        A level below which no controller of any order can go, if it was asked for.
    poles : array or None
        Those of the closed loop.
    certificate : Certificate or None
        A Lyapunov matrix that proves the norm. Its `P` is for the state [x; integrators; filters], and meets
        the norm's LMI at `bound`. If none passes the recheck, a warning says so.
    method : str
    history : tuple of Iteration
    solves : dict
        The number of LMI solves, by solver and status.
    seconds : float
        The computing time.
    reason : str
    warnings : tuple of str
    specification, channel, plant
        What was asked for, the signals w and z, and the plant.
    loop : System or None
        The closed loop from w to z.
    """

    status: Status
    controller: PID | None = None
    stable: bool | None = None
    norm: float | None = None
    robust_norm: float | None = None
    lower_bound: float | None = None
    poles: Array | None = None
    certificate: Certificate | None = None
    method: str
    history: tuple[Iteration, ...] = ()
    solves: dict[str, dict[str, int]] = field(default_factory=dict)
    seconds: float
    reason: str = ""
    warnings: tuple[str, ...] = ()
    specification: SynthesisRequest
    channel: PerformanceChannel
    plant: Plant
    loop: System | None = field(default=None, metadata=NOT_SAVED)

    @property
    def ok(self) -> bool:
        return self.stable is True

    @property
    def iterations(self) -> dict[str, int]:
        """The number of lines of the history in each phase."""
        return dict(Counter(line.phase for line in self.history))

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"iterations": self.iterations}

    def blocks(self) -> list[Block]:
        plant, asked = self.plant, self.specification
        notes = [Text(warning, "warning") for warning in self.warnings]
        if self.controller is None or self.poles is None:
            lead = "Impossible" if self.status == "infeasible" else "No controller"
            return [Verdict(f"{lead}: {self.reason}.", False), *notes, *self._settings()]
        name, verdict = NORMS[asked.norm], "The loop is stable, checked on the exact plant."
        if self.norm is not None:
            verdict += f" Its {name} is {number(self.norm)}."
            verdict += _ENDINGS.get(self.status, "") if asked.gamma is None else ""
        proved = self.certificate.bound if self.certificate else None
        rows = [
            [name[:1].upper() + name[1:], self.norm],
            ["Bound over the uncertainty", self.robust_norm],
            ["Level asked for", asked.gamma],
            ["Level certified by the LMI", proved],
            ["No controller can go below", self.lower_bound],
            [f"Decay rate [1/{plant.time_unit or 'time unit'}]", -self.poles.real.max()],
        ]
        return [
            Verdict(verdict, True),
            *notes,
            *self.controller.blocks(plant.inputs, plant.outputs, plant.time_unit),
            Table("Closed loop", ["", "Value"], [row for row in rows if row[1] is not None]),
            *self._settings(),
        ]

    def charts(self) -> list[Chart]:
        charts = []
        if self.loop is not None and self.norm:
            charts.append(Chart("Gain from w to z", self._draw_gain, "Singular values of the closed loop."))
        if max(self.iterations.values(), default=0) > 1:
            charts.append(Chart("History of the search", self._draw_history, size=(8.0, 2.8)))
        return charts

    def _draw_gain(self, figure: Figure) -> None:
        assert self.loop is not None and self.poles is not None
        sizes, axes = np.abs(self.poles), figure.subplots()
        w = np.unique(np.r_[np.geomspace(sizes.min() / 30, sizes.max() * 10, 600), sizes])
        gains = np.linalg.svd(self.loop.response(1j * w), compute_uv=False)
        axes.loglog(w, np.maximum(gains, 1e-5 * gains.max()), color="C0")
        if self.specification.norm == "hinf" and self.norm:
            axes.axhline(self.norm, color="0.4", linestyle="--", label=f"norm {number(self.norm)}")
            axes.legend()
        axes.set(xlabel=f"Frequency [rad/{self.plant.time_unit or 'time unit'}]", ylabel="Gain")

    def _draw_history(self, figure: Figure) -> None:
        phases = [phase for phase, count in self.iterations.items() if count > 1]
        for axes, phase in zip(figure.subplots(1, len(phases), squeeze=False)[0], phases, strict=True):
            values = [line.value for line in self.history if line.phase == phase]
            axes.plot(range(1, len(values) + 1), values, ".-")
            wide = min(values) > 0 and max(values) > 30 * min(values)
            axes.set(xlabel="Step", title=_PHASES[phase], yscale="log" if wide else "linear")
            axes.locator_params(axis="x", integer=True)

    def _settings(self) -> list[Block]:
        asked, channel = self.specification, self.channel
        structure = "Masked" if asked.structure == "mask" else asked.structure.capitalize()
        text = f"{structure} {asked.terms.upper()} by method '{self.method}' in {self.seconds:.2f} s"
        if self.method != "auto" and self.history:
            text += ", with iterations: " + ", ".join(f"{k} {phase}" for phase, k in self.iterations.items())
        blocks: list[Block] = [Text(text + ".")]
        if channel.weights and channel.scales:
            text = (
                "Mixed sensitivity, with " + ", ".join(f"{k} = {g}" for k, g in channel.weights.items()) + "."
            )
            sizes = np.r_[channel.scales.inputs, channel.scales.outputs]
            if (sizes != 1).any():
                signals = zip((*self.plant.inputs, *self.plant.outputs), sizes, strict=True)
                text += " The weights act on signals divided by: "
                text += ", ".join(f"{name} {size:.4g}" for name, size in signals) + "."
            blocks.append(Text(text))
        return blocks
