"""The result of every tuning method."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field

from ..analysis import Peaks, sensitivity_chart
from ..analysis.commissioning import Commissioning
from ..analysis.discrete import discrete_chart
from ..analysis.robustness.proof import RobustProof
from ..analysis.sensitivity import LABELS
from ..models import PID, Plant
from ..models.members import delayed
from ..options.pairings import pairing_text
from ..results import Block, Chart, Result, Status, Table, Text, Verdict
from .charts import envelope_chart
from .checks import CheckedPlant
from .conclusions import headline
from .specification import BALANCED, EVEN_WEIGHT, Specification

ENDINGS = {
    "optimal": "",
    "feasible": " The search did not converge, so faster gains may exist.",
    "time_limit": " The time limit ended the search, so faster gains may exist.",
    "interrupted": " The search was interrupted, so faster gains may exist.",
}
OBJECTIVES = {
    BALANCED: "cost",
    "setpoint": "||(G(0) Ki)^-1||",
    "load": "peak of S G / s",
    "gd": "peak of S Gd / s",
    "iae": "load IAE",
    "setpoint-iae": "set-point IAE",
}
_FURTHER = {
    "model_ms": "Peak of S on the model itself",
    "input_ms": "Peak of S at the inputs (input_ms)",
    "coupling": "Peak of the cross-coupling (coupling)",
    "failure_ms": "Peak of S with loops in manual (failure_ms)",
    "disk_margin": "Least disk margin",
    "overshoot": "Overshoot [%]",
}
_IAE = {"output": "IAE, output steps", "load": "IAE, input loads", "gd": "IAE, loads of Gd"}
_MOST_TRIALS = 16  # that are listed; the JSON has all


@dataclass(frozen=True, eq=False)
class Alternative:
    """The best controller of one structure, under the same demands as the design.

    Attributes
    ----------
    name : str
        Such as "multiloop PI".
    chosen : bool
        Whether it is the design.
    cost, iae
        As in `Design`.
    pairing : tuple
        The input of each output.
    controller : PID
        The feedback gains, without set-point weights or anti-windup. They are proved stable on the models.
    """

    name: str
    chosen: bool
    cost: float
    iae: dict[str, float]
    pairing: tuple[int | None, ...]
    controller: PID


@dataclass(frozen=True, eq=False, repr=False)
class Design(Result):
    """A controller that was checked on the exact plant, or the reason why there is none.

    Peaks, costs and the objective are of the signals divided by `specification.scales`.

    Attributes
    ----------
    status : Status
        "optimal" (the search converged, to a local optimum), "feasible", "time_limit", "interrupted" or
        "not_found".
    controller : PID or None
        In the plant's units. Without one, `stable`, `peaks` and `objective` are None too.
    stable : bool or None
    peaks, peak_frequencies : Peaks or None
        Of S, T and KS on the first model.
    objective : float or None
        The value of the goal. For the goal "balanced" it is that of "setpoint", or of "load" if the plant is
        not stable, and None unless every output has integral action.
    seconds : float
        The computing time, without imports.
    method : str
    reason : str
        The grounds for the verdict on stability, or why there is no design.
    warnings : tuple of str
    specification : Specification
        The demands, with the defaults that were picked or relaxed.
    plant : Plant
    worst : dict
        The worst value of each bound over the `checks`.
    worst_case : Plant or None
        The most harmful plant found within an uncertainty.
    checks : tuple of CheckedPlant
        All the plants that were checked exactly.
    claims : tuple of str
        What is proved, sampled or assumed.
    proofs : tuple of RobustProof
        One for each model with an uncertainty.
    commissioning : Commissioning or None
        What the loop does with an input held, under limits and noise, and after set-point steps.
    cost : float or None
        What the goal "balanced" minimizes: the geometric mean of the `iae` after output steps and after
        loads, weighted by `specification.load_weight`.
    iae : dict
        Summed over outputs and unit steps: "output", "load", and "gd" where there is a load model.
    alternatives : tuple of Alternative
        The best multiloop PI, multiloop PID and controller with cross terms, side by side.
    limited_by : str or None
        The demand that limits the speed most; "speed" if nothing in the model does.
    advice : tuple of str
        That in words, with the option to change, and what the design chose for the user.
    """

    status: Status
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
    _: KW_ONLY
    worst: dict[str, float] = field(default_factory=dict)
    worst_case: Plant | None = None
    checks: tuple[CheckedPlant, ...] = ()
    claims: tuple[str, ...] = ()
    proofs: tuple[RobustProof, ...] = ()
    commissioning: Commissioning | None = None
    cost: float | None = None
    iae: dict[str, float] = field(default_factory=dict)
    alternatives: tuple[Alternative, ...] = ()
    limited_by: str | None = None
    advice: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return self.stable is True

    def blocks(self) -> list[Block]:
        plant = self.plant
        warnings = [Text(warning, "warning") for warning in self.warnings]
        if self.controller is None:
            return [Verdict(f"No design: {self.reason}.", False), *warnings, *self._settings()]
        return [
            Verdict(self._verdict + ENDINGS[self.status], all(proof.stable for proof in self.proofs) or None),
            *(self.commissioning.blocks() if self.commissioning else []),
            *warnings,
            *self.controller.blocks(plant.inputs, plant.outputs, plant.time_unit),
            *self._alternatives(),
            *(Text(sentence) for sentence in self.advice),
            self._bounds(),
            *self._trials(),
            *(Text(claim) for claim in self.claims),
            *self._settings(),
        ]

    def charts(self) -> list[Chart]:
        if self.controller is None:
            return []
        spec = self.specification
        running = spec.block.image(self.controller) if spec.block else self.controller
        if self.plant.discrete:
            return [discrete_chart(self.plant, running, spec.scales)]
        plant = delayed(self.plant, spec.sample_time / 2) if spec.sample_time else self.plant
        others = [trial.plant for trial in self.checks[1:] if trial.kind != "failure"]
        if others or plant.measured:
            return [envelope_chart([plant, *others], running, spec)]
        return [sensitivity_chart(plant, running, spec.scales, Peaks(**spec.limits))]

    @property
    def _verdict(self) -> str:
        bounds = "the relaxed bounds" if self.specification.relaxed else "the bounds"
        if self.proofs:
            return f"{headline(self.proofs)} The cases below meet {bounds}."
        where = "the measured response" if self.plant.measured else "the exact plant"
        if len(self.checks) > 1:
            where = f"the {len(self.checks)} cases below"
        return f"The loop is stable and meets {bounds}, checked on {where}."

    def _reached(self, key: str) -> tuple[float, float | None]:
        """The worst value over the checks, and its frequency."""
        peaks = [(trial.reached[key], trial.at[key]) for trial in self.checks if key in trial.reached]
        if peaks:
            return max(peaks)
        if key in LABELS:
            return getattr(self.peaks, key), getattr(self.peak_frequencies, key)
        return self.worst[key], None

    def _bounds(self) -> Table:
        spec, unit = self.specification, self.plant.time_unit or "time unit"
        labels = {key: f"Peak of {label} ({key})" for key, label in LABELS.items()}
        labels |= {key: label for key, label in _FURTHER.items() if key in self.worst}
        rows = [[label, getattr(spec, key), *self._reached(key)] for key, label in labels.items()]
        if spec.goal == BALANCED:
            uneven = "" if spec.load_weight == EVEN_WEIGHT else f", {spec.load_weight:.0%} on loads"
            rows.append([f"Cost: geometric mean of the IAEs{uneven} [{unit}]", None, self.cost, None])
        else:
            rows.append([f"Objective: {OBJECTIVES[spec.goal]} [{unit}]", None, self.objective, None])
        signals = "scaled signals" if spec.scaling == "auto" else "the plant's units"
        return Table(f"Specification, in {signals}", ["", "Bound", "Reached", f"At [rad/{unit}]"], rows)

    def _alternatives(self) -> list[Block]:
        if not self.alternatives:
            return []
        rows = [
            [f"{each.name} (this design)" if each.chosen else each.name, each.cost, *each.iae.values()]
            for each in self.alternatives
        ]
        title = f"Under the same demands [{self.plant.time_unit or 'time unit'}]"
        return [Table(title, ["", "Cost", *(_IAE[key] for key in self.iae)], rows)]

    def _trials(self) -> list[Block]:
        if len(self.checks) < 2:
            return []
        rows = []
        for trial in sorted(self.checks, key=lambda x: 1 / x.reached.get("failure_ms", math.inf)):
            name = f"worst found: {trial.name}" if trial.kind == "worst_case" else trial.name
            peaks = {"ms": trial.reached.get("failure_ms")} | trial.reached
            rows.append([name, trial.stable, *map(peaks.get, LABELS)])
        title = f"Cases (the first {_MOST_TRIALS})" if len(rows) > _MOST_TRIALS else "Cases"
        return [Table(title, ["", "Stable", "S", "T", "KS"], rows[:_MOST_TRIALS])]

    def _settings(self) -> list[Block]:
        plant, spec = self.plant, self.specification
        structure = "Masked" if spec.structure == "mask" else spec.structure.capitalize()
        text = f"{structure} {spec.terms.upper()} for the goal '{spec.goal}' by method '{self.method}'"
        text += f" in {self.seconds:.2f} s."
        if spec.pairing and len(spec.pairing) > 1:
            text += f" Loops: {pairing_text(spec.pairing, plant)}."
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
                    f"The gains are in the plant's units. The bounds, peaks and costs are of signals "
                    f"divided by: {sizes}. Scaling 'none' keeps the plant's units for these too."
                )
            )
        return blocks
