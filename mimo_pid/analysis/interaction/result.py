"""The result of `pair`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

import pairing as engine

from ...models import Plant
from ...models.arrays import Array, MatrixLike
from ...options.pairings import pairing_text
from ...options.signals import listed
from ...results import Block, Chart, Result, Status, Table, Text, Verdict, matrix_table
from .charts import frequency_chart, heat_map
from .dynamics import Crossover
from .reasons import MOST_LISTED, failure_text

_ROUNDING = 1e-9  # a relative interaction this near to zero is none
_SHOWN = 10  # arrays and sequences of more loops are left to the JSON and the heat map


@dataclass(frozen=True, eq=False, repr=False)
class Pairing(Result):
    """The chosen pairing, its rivals, and the measures behind the choice.

    Arrays are outputs x inputs, in the plant's order. A measure that does not apply is None.

    Attributes
    ----------
    status : Status
        "optimal", or "feasible" for a given pairing or a bounded search; "infeasible" or "not_found"
        without one; or "time_limit" or "interrupted".
    pairing : tuple or None
        The input of each output, from 0, and None for an output without one. `pairs` has the names.
    rga, ri, gi : array
        The relative gains, the relative interactions and the general interactions.
    niederlinski, rga_number : float
        The Niederlinski index and the RGA number of the pairing.
    integrity : bool or None
        Whether every loop keeps its sign under all failures. None where that is not proven either way.
    ranking : tuple of Candidate
        The best pairings, the best first. Each has `pairing`, `gi_product`, `niederlinski`, `rga_number`, and
        its loops' `relative_gains` and `gi`.
    rank_by : str
        "gi" or "rga_number".
    explanation, warnings : tuple of str
        Why the pairing wins or fails, and what to know before building it, with the model's own warnings.
    gain, integrators : array
        The steady gains, or the slopes of integrating elements, and each element's count of integrators.
    singular_values : array
        Those of `gain`.
    condition_number, least_condition_number : float
        In the plant's units, and the least over all units.
    dria : tuple of array
        Each loop's decomposed relative interaction array. It is given for up to 12 loops.
    dominance : Dominance
        The ratios of diagonal dominance, by row, by column, and the least over all units. They are `rows`,
        `columns` and `least`.
    failures : Integrity
        The failure that lowers a loop's gain most. That is `worst`, and `by_loop` has each loop's own; each
        has `loop`, `failed`, `ri` and `niederlinski`. `exhaustive` tells whether every set was examined.
    dris : tuple of Dris
        For each loop, the others failed one by one, the most harmful first. Each has `failed`, `ri` and
        `factors`.
    crossover : Crossover
        The relative gains at the frequency where the loops will work. It has `frequency`, `relative_gains`,
        `rga_number` and `dominance`, and the best pairing there as `favorite` and `favorite_rga_number`.
    obstacle : Obstacle
        The signals that leave no pairing, where there is none. It has the `cause`, the `outputs` and the
        `inputs`.
    seconds : float
        The computing time.
    plant : Plant

    Examples
    --------
    >>> from mimo_pid.analysis import pair
    >>> pair("wood_berry").pairs
    {'top': 'reflux', 'bottom': 'steam'}
    """

    status: Status
    pairing: tuple[int | None, ...] | None
    rga: Array
    niederlinski: float | None
    integrity: bool | None
    ranking: tuple[engine.Candidate, ...]
    rank_by: str
    explanation: tuple[str, ...]
    warnings: tuple[str, ...]
    gain: Array
    integrators: Array
    singular_values: Array
    condition_number: float
    seconds: float
    plant: Plant
    least_condition_number: float | None = None
    rga_number: float | None = None
    ri: Array | None = None
    gi: Array | None = None
    dria: tuple[Array, ...] | None = None
    dominance: engine.Dominance | None = None
    failures: engine.Integrity | None = None
    dris: tuple[engine.Dris, ...] | None = None
    crossover: Crossover | None = None
    obstacle: engine.Obstacle | None = None

    @property
    def ok(self) -> bool:
        return self.pairing is not None and self.status != "infeasible"

    @property
    def pairs(self) -> dict[str, str]:
        """The name of each controlled output's input."""
        return {self.plant.outputs[i]: self.plant.inputs[j] for i, j in self._loops}

    @property
    def _loops(self) -> list[tuple[int, int]]:
        return [(i, j) for i, j in enumerate(self.pairing or ()) if j is not None]

    def rga_at(self, frequency: MatrixLike) -> Array:
        """The complex RGA at one frequency or at each of several, in radians per time unit."""
        return engine.rga(self.plant.response(1j * np.asarray(frequency, dtype=float)))

    def blocks(self) -> list[Block]:
        plant = self.plant
        blocks: list[Block] = [*self._verdicts(), *map(Text, self.explanation)]
        blocks += [Text(warning, "warning") for warning in self.warnings]
        if self.pairing:
            blocks.append(self._loop_table())
        if self.ranking:
            blocks.append(self._ranking_table())
        if max(plant.shape) <= _SHOWN:
            title = "Relative gain array (RGA)"
            if plant.shape[0] != plant.shape[1]:
                title += " of all the signals, which depends on their units"
            blocks.append(matrix_table(title, self.rga, plant.outputs, plant.inputs))
            if self.gi is not None:
                title = "General interaction (GI); ∞ where the relative gain is not positive"
                blocks.append(matrix_table(title, self.gi, plant.outputs, plant.inputs))
        if self.dris and 1 < len(self.dris) <= _SHOWN:
            blocks.append(self._dris_table())
        return [*blocks, self._measure_table()]

    def charts(self) -> list[Chart]:
        charts = [heat_map(self.plant, self.rga, self.gi, self._loops)]
        if self.pairing and self.crossover:
            rivals = [self.crossover.favorite, *(candidate.pairing for candidate in self.ranking[:3])]
            charts.append(frequency_chart(self.plant, self.pairing, rivals, self.crossover.frequency))
        return charts

    def _verdicts(self) -> list[Block]:
        plant, failures = self.plant, self.failures
        if self.pairing is None or failures is None:
            proved = self.status == Status.INFEASIBLE
            return [Verdict("No feasible pairing." if proved else "No feasible pairing was found.", False)]
        head = f"{'Pairing' if self.ok else 'Not feasible'}: {pairing_text(self.pairing, plant)}"
        if self.status == Status.TIME_LIMIT:
            head += " (the best when time ran out)"
        elif self.status == Status.INTERRUPTED:
            head += " (the best when interrupted)"
        if spare := listed(plant.inputs, [j for j in range(plant.shape[1]) if j not in self.pairing]):
            head += f". Not used: {spare}"
        verdict = Verdict(f"{head}.", self.ok)
        lead = "The worst case" if failures.exhaustive else "The worst case seen"
        worst = f"{lead}: {failure_text(plant, failures.worst)}."
        if self.integrity:
            text = "Integrity holds at steady state: no set of failed loops reverses the sign of another."
            if failures.worst.ri < -_ROUNDING:
                text += f" {worst}"
        elif failures.holds is None:
            text = (
                f"Integrity is not proven: more than {engine.MAX_EXACT_LOOPS} loops are coupled, too many to "
                f"examine every failure set. {worst}"
            )
        else:
            text = "No integrity: the plant is unstable." if failures.holds else f"No integrity. {worst}"
        return [verdict, Verdict(text, self.integrity)]

    def _loop_table(self) -> Table:
        names, loops = self.plant.outputs, self._loops
        columns: dict[str, Any] = {
            "Output": [names[i] for i, _ in loops],
            "Input": [self.plant.inputs[j] for _, j in loops],
            "Gain or slope" if self.integrators.any() else "Gain": [self.gain[k] for k in loops],
        }
        if self.ri is not None and self.gi is not None:
            columns["RGA"] = [1 / (1 + self.ri[k]) for k in loops]
            columns["RI"] = [round(self.ri[k], 12) for k in loops]
            columns["GI"] = [self.gi[k] for k in loops]
        if self.crossover:
            columns["|RGA| near crossover"] = np.abs(self.crossover.relative_gains)
        if self.failures and self.failures.by_loop and len(loops) > 2:
            columns["Least RI"] = [round(failure.ri, 12) for failure in self.failures.by_loop]
            columns["with these failed"] = [listed(names, x.failed) or "none" for x in self.failures.by_loop]
        return Table("Loops", list(columns), list(zip(*columns.values(), strict=True)))

    def _ranking_table(self) -> Table:
        first = self.ranking[0].pairing
        brief = len(first) > MOST_LISTED
        zeros = [candidate.gi.count(0.0) for candidate in self.ranking]
        columns: dict[str, Any] = {
            "Rank": range(1, len(self.ranking) + 1),
            "GI product": [candidate.gi_product for candidate in self.ranking],
        }
        if any(zeros) and len(zeros) > 1:
            columns["Zero GIs"] = zeros
            columns["Product of the rest"] = [math.prod(x for x in c.gi if x > 0) for c in self.ranking]
        columns["Niederlinski"] = [candidate.niederlinski for candidate in self.ranking]
        columns["RGA number"] = [candidate.rga_number for candidate in self.ranking]
        columns["Changes from the first" if brief else "Pairing"] = [
            pairing_text(candidate.pairing, self.plant, first if brief else ()) for candidate in self.ranking
        ]
        return Table("Ranking", list(columns), list(zip(*columns.values(), strict=True)))

    def _dris_table(self) -> Table:
        names = self.plant.outputs
        rows = [
            ["" if k else names[x.loop], x.ri[k], names[failed], x.factors[k], x.ri[k + 1]]
            for x in self.dris or ()
            for k, failed in enumerate(x.failed)
        ]
        title = "Failures one by one, the most harmful first (DRIS); an RI below -1 reverses the loop"
        return Table(title, ["Loop", "RI before", "Fails", "Takes away", "RI after"], rows)

    def _measure_table(self) -> Table:
        dominance, crossover = self.dominance, self.crossover
        rows = {
            "Niederlinski index": self.niederlinski,
            "RGA number": self.rga_number,
            "Largest singular value": self.singular_values[0],
            "Smallest singular value": self.singular_values[-1],
            "Condition number": self.condition_number,
            "Least condition number over all units": self.least_condition_number,
            "Column dominance ratio (dominant below 1)": dominance and dominance.columns.max(),
            "Row dominance ratio": dominance and dominance.rows.max(),
            "Least dominance ratio over all units": dominance and dominance.least,
            f"Crossover, rad/{self.plant.time_unit or 'time unit'}": crossover and crossover.frequency,
            "RGA number near crossover": crossover and crossover.rga_number,
            "Least dominance ratio near crossover": crossover and crossover.dominance,
        }
        return Table("Measures", ["Measure", "Value"], [row for row in rows.items() if row[1] is not None])
