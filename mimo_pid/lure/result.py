"""The result of `synchronize`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from synchronization import DecayCertificate

from ..errors import InputError
from ..models import PID, Array, as_vector
from ..models.lure import Lure
from ..results import NOT_SAVED, Block, Chart, Result, Status, Table, Text, Verdict
from .charts import charts
from .conversion import realized
from .runs import PairSimulation, Scenario

_STOPS = {"feasible": "did not converge", "time_limit": "ran out of time", "interrupted": "was interrupted"}


@dataclass(frozen=True)
class FilterRate:
    """The certified decay rate of the same gains with the filter `tf`; None if there is no certificate."""

    tf: float
    decay_rate: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Synchronization(Result):
    """Gains for u = K(s)(y_master - y_slave), added to the slave's x', with a proof or a `reason` for none.

    For every nonlinearity with slopes in the sector, and a controller that starts at rest,
    |e(t)| <= overshoot exp(-decay_rate t) |e(0)|. That is for `controller` as it is, filter included.

    Attributes
    ----------
    status : Status
        Of a design: "optimal" (a local optimum), "feasible", "time_limit", "interrupted" or "not_found". Of
        given gains: "stable", "unstable" (at constant slopes), "unknown" or "time_limit".
    controller : PID or None
    decay_rate, overshoot : float or None
        Those of the proof, `certificate`.
    frozen_rate : float or None
        The slowest decay at constant slopes, which no certificate can beat.
    filter_rates : tuple of FilterRate
        The certified rates of the same gains with other derivative filters.
    method, max_gain, deltas
        The settings, with the scalars that the method "book" found.
    seconds : float
        The computing time.
    reason : str
        Why there is no proof, if there is none.
    warnings : tuple of str
    simulation : PairSimulation or None
        The worst of five seeded starts. In Python it also holds `time`, `master`, `error` and `control`.
    system : Lure
    """

    status: Status
    controller: PID | None
    decay_rate: float | None
    overshoot: float | None
    frozen_rate: float | None
    filter_rates: tuple[FilterRate, ...]
    method: str
    max_gain: float | None
    deltas: tuple[float, float] | None
    seconds: float
    reason: str
    warnings: tuple[str, ...]
    simulation: PairSimulation | None
    system: Lure
    certificate: DecayCertificate | None = field(metadata=NOT_SAVED)
    _scenario: Scenario = field(metadata=NOT_SAVED)

    @property
    def ok(self) -> bool:
        return self.decay_rate is not None

    def error_variance(self, levels: ArrayLike = (0.01, 0.1, 1.0, 10.0)) -> Array:
        """The variance of |e| under measurement noise of each of these sizes (Wang et al., Figure 8.3)."""
        if self.controller is None:
            raise InputError("This result holds no controller. Use the result of a run that found one.")
        controller = realized(self.controller, self.system.H)
        return self._scenario.variances(controller, self.certificate, np.abs(as_vector("levels", levels)))

    def blocks(self) -> list[Block]:
        unit = self.system.time_unit or "time unit"
        verdict = self.reason
        if self.ok:
            verdict = (
                f"The slave synchronizes: |e(t)| ≤ {self.overshoot:.4g}·exp(-{self.decay_rate:.4g} t)·|e(0)| "
                "for every nonlinearity in the sector, rechecked by eigenvalues."
            )
            if self.status in _STOPS:
                verdict += f" The search {_STOPS[self.status]}, so a higher rate may exist."
        good = self.ok or (None if self.controller and self.status != "unstable" else False)
        blocks: list[Block] = [Verdict(verdict, good), *(Text(text, "warning") for text in self.warnings)]
        if self.controller is not None:
            rates = [["Certified", self.decay_rate], ["Slowest mode at constant slopes", self.frozen_rate]]
            rates += [
                [f"Certified with tf = {x.tf:.3g} instead", x.decay_rate or "none"] for x in self.filter_rates
            ]
            law = Text("The slave's x' gets u = K(s)·(y_master − y_slave), so the master is r.")
            blocks += [
                law,
                *self.controller.blocks(time_unit=unit),
                Table(f"Decay rates [1/{unit}]", ["", "Rate"], rates),
            ]
        if run := self.simulation:
            rows: list[list[Any]] = [
                [f"Duration [{unit}]", run.duration],
                ["Noise level", run.noise],
                ["Mismatch", run.mismatch],
                ["Final |e| over initial |e|", run.final_error],
                ["Peak control", run.peak_control],
                ["Under the envelope", run.under_envelope],
            ]
            rows += [["Ended early, as a state grew without bound", True]] * run.escaped
            blocks.append(Table(f"Simulation, worst of {run.error.shape[1]} starts", ["", "Value"], rows))
        text = f"Method '{self.method}' in {self.seconds:.2f} s."
        if self.deltas:
            text += " δ1 = {:.4g}, δ2 = {:.4g}.".format(*self.deltas)
        if self.max_gain:
            text += f" No gain is above {self.max_gain:.4g}."
        return [*blocks, Text(text)]

    def charts(self) -> list[Chart]:
        return charts(self, self.simulation) if self.simulation else []
