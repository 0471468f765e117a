"""The result of a tuning rule."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ...analysis.sensitivity import LABELS, sensitivity_chart
from ...models import PID, Array
from ...results import Block, Chart, Table, Text, Verdict, number
from ...simulation import Diagram, simulate
from ..result import Design


@dataclass(frozen=True, eq=False)
class Placement:
    """The rightmost poles of the exact loop, beside the `desired` ones (one of each pair).

    `error` is the largest distance from a desired pole to a leading one, over the desired one's size.
    `dominance` is the real part of the next pole over that of the last leading one. Both leave out the plant
    poles that the controller `cancelled`. `confirmed` says that a count proved that no pole was missed.
    """

    desired: Array
    poles: Array
    cancelled: Array
    error: float
    dominance: float
    confirmed: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RuleDesign(Design):
    """A rule's controller, checked on the exact plant.

    `status` is "feasible" for a stable loop. If it is "unstable", "unknown" or "not_found", there is no
    `controller`, and what the rule gave is in `rejected`. `pairing` has the input of each output, and `loops`
    the rule's own figures for each. The rules "imc", "imc-load" and "pole-placement-oscillatory" give a
    `Diagram` for a controller, since theirs is not a PID.
    """

    knob: Array
    pairing: tuple[int, ...] | None
    loops: tuple[dict[str, Any], ...] = ()
    placement: Placement | None = None
    rejected: PID | Diagram | None = None

    @property
    def ok(self) -> bool:
        return self.stable is True and self.controller is not None

    def blocks(self) -> list[Block]:
        plant, limits = self.plant, self.specification.limits
        notes: list[Block] = [Text(warning, "warning") for warning in self.warnings]
        if self.controller is None:
            lead = {"unstable": "Its loop is not stable: ", "unknown": "Its loop's stability is undecided: "}
            cause = lead.get(self.status, "The cause: ") + self.reason
            text = f"No design from the rule '{self.method}'. {cause}."
            mend = [Text("A larger knob detunes the rule, and a bound on ms sets it.")] * (
                self.status in lead
            )
            return [Verdict(text, False), *notes, *mend, *self._figures()]
        unit = plant.time_unit or "time unit"
        rows = [
            [
                f"Peak of {label} ({key})",
                limits[key],
                getattr(self.peaks, key),
                getattr(self.peak_frequencies, key),
            ]
            for key, label in LABELS.items()
        ]
        scaled = "scaled signals" if self.specification.scaling == "auto" else "the plant's units"
        return [
            Verdict(f"The rule '{self.method}' gives a stable loop, checked on the exact plant.", True),
            *notes,
            *(
                self.controller.blocks(plant.inputs, plant.outputs, plant.time_unit)
                if isinstance(self.controller, PID)
                else [
                    Text("The controller is not a PID. It is given by these equations:"),
                    *self.controller.blocks(),
                ]
            ),
            Table(f"Peaks, in {scaled}", ["", "Bound", "Reached", f"At [rad/{unit}]"], rows),
            *self._figures(),
        ]

    def charts(self) -> list[Chart]:
        K = self.controller
        if not isinstance(K, Diagram):
            return super().charts()
        return [
            *simulate(self.plant, K).charts(),
            sensitivity_chart(self.plant, K.system, self.specification.scales),
        ]

    def _figures(self) -> list[Block]:
        if not self.loops:
            return []
        plant, keys = self.plant, list(self.loops[0])
        inputs = [plant.inputs[j] for j in self.pairing] if self.pairing else ["all"] * len(self.loops)
        rows = [["input", *inputs], ["knob", *self.knob]]
        rows += [[key.replace("_", " "), *(loop[key] for loop in self.loops)] for key in keys]
        blocks: list[Block] = [Table("The rule's figures for each output", ["", *plant.outputs], rows)]
        if placed := self.placement:
            poles = ", ".join(
                number(pole.real)
                + (f" ± {pole.imag:.4g}j" if pole.imag else "")
                + " (cancelled)" * (pole in placed.cancelled)
                for pole in placed.poles[placed.poles.imag >= 0]
            )
            proof = (
                "A count confirms that none is missed." if placed.confirmed else "Their count is unconfirmed."
            )
            blocks.append(
                Text(
                    f"Rightmost poles, with exact delays: {poles or 'none found'}. {proof} Placement error "
                    f"{number(100 * placed.error, 3)} %, dominance {number(placed.dominance, 3)}."
                )
            )
        return blocks
