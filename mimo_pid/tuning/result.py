"""The result of every tuning method."""

from __future__ import annotations

from dataclasses import dataclass

from ..analysis import Peaks, sensitivity_chart
from ..analysis.sensitivity import LABELS
from ..models import PID, Plant
from ..results import Block, Chart, Result, Table, Text, Verdict
from .specification import Specification

_ENDINGS = {
    "optimal": "",
    "feasible": " The search did not converge, so faster gains may exist.",
    "time_limit": " The time limit ended the search, so faster gains may exist.",
    "interrupted": " The search was interrupted, so faster gains may exist.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Design(Result):
    """A controller that was checked on the exact plant, or the `reason` why there is none.

    `status` is "optimal" (the search converged, to a local optimum), "feasible", "time_limit", "interrupted"
    or "not_found". Without a controller, `stable`, `peaks` and `objective` are None too. The peaks and the
    objective ||(G(0) Ki)^-1|| are of the signals divided by `specification.scales`.
    """

    status: str
    controller: PID | None
    stable: bool | None
    peaks: Peaks | None
    peak_frequencies: Peaks | None
    objective: float | None
    seconds: float
    method: str
    reason: str
    warnings: tuple[str, ...]
    specification: Specification
    plant: Plant

    @property
    def ok(self) -> bool:
        return self.stable is True

    def blocks(self) -> list[Block]:
        plant, spec = self.plant, self.specification
        warnings = [Text(warning, "warning") for warning in self.warnings]
        if self.controller is None:
            return [Verdict(f"No design: {self.reason}.", False), *warnings, *self._settings()]
        relaxed = "relaxed " if spec.relaxed else ""
        verdict = f"The loop is stable and meets the {relaxed}bounds, checked on the exact plant."
        unit = plant.time_unit or "time unit"
        rows = [
            [f"Peak of {label} ({key})", spec.limits[key], *(getattr(x, key) for x in self._reached)]
            for key, label in LABELS.items()
        ]
        rows.append([f"Objective ||(G(0) Ki)^-1|| [{unit}]", None, self.objective, None])
        title = "Specification, in " + ("scaled signals" if spec.scaling == "auto" else "the plant's units")
        return [
            Verdict(verdict + _ENDINGS[self.status], True),
            *warnings,
            *self.controller.blocks(plant.inputs, plant.outputs, plant.time_unit),
            Table(title, ["", "Bound", "Reached", f"At [rad/{unit}]"], rows),
            *self._settings(),
        ]

    def charts(self) -> list[Chart]:
        if self.controller is None:
            return []
        spec = self.specification
        return [sensitivity_chart(self.plant, self.controller, spec.scales, Peaks(**spec.limits))]

    @property
    def _reached(self) -> tuple[Peaks | None, Peaks | None]:
        return self.peaks, self.peak_frequencies

    def _settings(self) -> list[Block]:
        plant, spec = self.plant, self.specification
        structure = "Masked" if spec.structure == "mask" else spec.structure.capitalize()
        text = f"{structure} {spec.terms.upper()} by method '{self.method}' in {self.seconds:.2f} s."
        if spec.picked:
            text += " Picked: " + ", ".join(f"{key} = {getattr(spec, key):.4g}" for key in spec.picked) + "."
        blocks: list[Block] = [Text(text)]
        if spec.scaling == "auto":
            signals = zip(
                (*plant.inputs, *plant.outputs), (*spec.scales.inputs, *spec.scales.outputs), strict=True
            )
            sizes = ", ".join(f"{name} {size:.4g}" for name, size in signals)
            blocks.append(
                Text(
                    f"The gains are in the plant's units. The bounds, peaks and objective are of signals "
                    f"divided by: {sizes}. Scaling 'none' keeps the plant's units for these too."
                )
            )
        return blocks
