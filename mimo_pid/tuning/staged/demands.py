"""The demands of a design as a tuning problem, for any set of free gains."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np

from ...analysis.commissioning import USUAL_OVERSHOOT
from ...models import PID, Array, Element, Plant
from ...models.discrete_loop import w_plane
from ...models.measured import Measured
from ...models.members import part
from ..free_gains import Pairs
from ..pid_matrix import PIDMatrix
from ..problem import LinearProblem
from ..requirements.base import Requirement
from ..requirements.frequency_domain import DiskPeak, MaskedPeak, NoiseGain, PeakGain
from ..requirements.time_domain import AbsoluteError, StepEnvelope, over_final
from ..specification import BALANCED, Specification, errors_settle_under_loads
from ..tuning_problem import MEMBERS, MODELS, Demand, Goal, Tunable, TuningProblem
from . import speed
from .gain_layout import GainLayout
from .pairing_candidates import has_integrity

FAILURES = "failures"
SAMPLED = "sampled"
"""The images in the w-plane of models in z, on which the peaks are exact."""

UNBOUNDED = 1e12
"""A limit that never binds, for a requirement that is only to be measured."""

_LINEAR_GOALS = {
    # At the lowest frequency S/s is (G(0) Ki)^-1, and elsewhere it is to count for nothing.
    "setpoint": PeakGain("S", weight=lambda w: np.where(w == w[0], 1 / w, 1e-9 / w)),
    "load": PeakGain("SG", weight=lambda w: 1 / w),
    "gd": PeakGain("S Gd", weight=lambda w: 1 / w),
}
_SINGLE_ERRORS = {"iae": "load", "setpoint-iae": "output"}
_GRID_ROOM = 0.9998  # on every peak, for what a grid misses of it
_MEMBER_ROOM = 0.998  # on the bounds for members, since the worst one moves with the gains
_ROUNDING_ROOM = 0.9995  # on every peak, for gains that are typed in with four digits
_STAND_IN_ROOM = 1.5  # on ms of a model in s that stands for one in z: it gives the costs, and must not ring
_FILTER_RANGE = (1e-3, 30.0)  # of tf, in units of the plant's crossover time
_SETTLING = 10.0  # time constants over which an error counts, where no integral action removes it
_ROOM_AT_REST = 1.0002  # T(0) = I under integral action, so a bound of exactly 1 has no interior


@dataclass(eq=False)
class Demands:
    """The demands as they stand.

    `frame` has the models, their uncertainty and the failures. `members` are the worst plants found so far,
    `caps` bounds each input's row of KS where nothing else does, and `further` says whether the demands
    beyond robustness and noise apply. With `limits_overshoot` every layout is calm, and `flat_room` loosens
    the default bandwidth of a plant without a lag. `room` tightens each bound that the loop as built has
    missed.
    """

    spec: Specification
    frame: LinearProblem
    _: KW_ONLY
    members: list[Plant] = field(default_factory=list)
    caps: dict[int, float] = field(default_factory=dict)
    further: bool = True
    limits_overshoot: bool = False
    flat_room: float = 1.0
    room: dict[str, float] = field(default_factory=dict)

    @cached_property
    def models(self) -> list[Plant]:
        """The given models, each with the dead time that stands for sampling."""
        return [case.plant for case in self.frame.cases if case.intact]

    @cached_property
    def _images(self) -> list[Plant]:
        return [w_plane(model) for model in self.spec.discrete]

    @cached_property
    def outputs(self) -> list[int]:
        """The outputs that follow set points."""
        return list(self.spec.integrated or range(self.models[0].shape[0]))

    @cached_property
    def controlled(self) -> Plant:
        """The first model, with those outputs only."""
        plant = self.models[0]
        if self.spec.integrated is None:
            return plant
        return part(plant, np.array(self.outputs), np.arange(plant.shape[1]))

    @cached_property
    def failures(self) -> list[tuple[Plant, Array]]:
        """Each model with some loops in manual, and the outputs that are left."""
        failed = [case for case in self.frame.cases if not case.intact]
        return [(_masked(case.plant, case.outputs, case.inputs), case.outputs) for case in failed]

    @property
    def commissions(self) -> bool:
        """Whether the demands include held inputs and the signs of single loops."""
        return self.spec.goal == BALANCED

    @property
    def density(self) -> float:
        """Of the grids. The goals that report one IAE as their objective allow loops that ring."""
        return 1.6 if self.spec.goal in ("iae", "setpoint-iae") else 1.0

    def has_integrity(self, pairing: Pairs) -> bool:
        """Whether the pairing cannot lock up. A plant without steady gains has no such test."""
        inputs = tuple(j for j in pairing if j is not None)
        return not self.frame.settles or has_integrity(self.controlled, inputs)

    def controller(self, layout: GainLayout, start: PID) -> PIDMatrix:
        """The tunable PID, whose single loops keep the signs that they have at the start."""
        spec, free = self.spec, layout.free
        low, high = np.full(free.shape, -np.inf), np.full(free.shape, np.inf)
        if spec.gain_limits is not None and self.further:
            low, high = spec.scales.controller(spec.gain_limits)
        # The three gains of a single loop keep one sign, so that Ti and Td are positive.
        used = free.any(axis=0)
        alone = used & (used.sum(axis=0) == 1) & (used.sum(axis=1, keepdims=True) == 1)
        signs = np.where(alone & self.commissions, np.sign(np.where(start.ki != 0, start.ki, start.kp)), 0.0)
        low = np.where(signs > 0, np.minimum(low.clip(0), high), low)
        high = np.where(signs < 0, np.maximum(high.clip(None, 0), low), high)
        filters = spec.tf, spec.tf
        if "tf" in spec.picked:
            shortest = max(_FILTER_RANGE[0] / self.frame.rate, (spec.sample_time or 0.0) / 2)
            filters = shortest, max(_FILTER_RANGE[1] / self.frame.rate, self._slowest_time)
        if spec.block and spec.sample_time and not spec.block.has_filter:
            filters = spec.sample_time / 2, spec.sample_time / 2  # that of a plain difference
        weighted = (self.limits_overshoot or layout.calm) and bool(free[0].any() and free[1].any())
        return PIDMatrix(free, spec.scales, np.array([low, high]), filters, self._load_sizes, weighted)

    @property
    def _slowest_time(self) -> float:
        return float(1 / self.models[0].rates[0])

    @cached_property
    def _load_sizes(self) -> Array | None:
        """The step in each load of Gd that needs a unit input at low frequency; None if they cannot count."""
        plant, scales = self.models[0], self.spec.scales
        if plant.load_model is None or not errors_settle_under_loads(plant):
            return None
        s = plant.rates[0] * np.array([1e-2, 1e-1, 1.0]) * (0.1 + 1j)
        G = scales.plant(plant.response(s))[:, self.outputs]
        loads = (plant.load_model.response(s) / scales.outputs[:, None])[:, self.outputs]
        needed = np.linalg.norm(np.linalg.pinv(G) @ loads, axis=1).max(axis=0)
        return np.divide(1.0, needed, out=np.zeros_like(needed), where=needed > 0)

    def problem(self, layout: GainLayout, controller: Tunable, guards: list[Demand]) -> TuningProblem:
        """The tuning problem, with the `guards` as further demands."""
        plants = {MODELS: self.models}
        demands = [
            *guards,
            *self._peaks(layout, MODELS),
            *self._noise_and_speed(),
            *self._further_demands(layout),
        ]
        if self.spec.discrete:
            plants[SAMPLED] = self._images
            demands += self._peaks(layout, SAMPLED)
        if self.members:
            plants[MEMBERS] = list(self.members)
            demands += self._peaks(layout, MEMBERS)
        if self.failures and self.further:
            plants[FAILURES] = [plant for plant, _ in self.failures]
        settles, horizon = bool(layout.free[1].any()), math.inf
        if not settles:
            horizon = _SETTLING * (self._slowest_time + self.models[0].delays.max(initial=0.0))
        goals, steps = self._goals(settles), 2.0 * self.density**2
        return TuningProblem(controller, plants, goals, demands, horizon=horizon, step_density=steps)

    def _goals(self, settles: bool) -> list[Goal]:
        outputs, goal = self.outputs, self.spec.goal
        if goal in _LINEAR_GOALS:
            return [Goal(goal, _LINEAR_GOALS[goal])]
        errors = {
            "output": AbsoluteError("S", outputs, outputs, settles),
            "load": AbsoluteError("SG", outputs, None, settles),
            "gd": AbsoluteError("S Gd", outputs, None, settles),
        }
        if goal in _SINGLE_ERRORS:
            return [Goal(_SINGLE_ERRORS[goal], errors[_SINGLE_ERRORS[goal]])]
        on_loads = self.spec.load_weight
        weights = {"output": 1 - on_loads, "load": on_loads}
        if self._load_sizes is not None:
            weights |= {"load": on_loads / 2, "gd": on_loads / 2}
        return [Goal(name, errors[name], weight) for name, weight in weights.items()]

    def member_limits(self) -> dict[str, float]:
        """The bounds that hold on every member."""
        names = ["mq", "input_ms"]
        if self.spec.integrated is None:
            names += ["ms", "mt", *(["coupling"] if self.further else [])]
        limits = self._with_room_at_rest(self.spec.all_limits)
        return {name: limits[name] for name in names if limits[name] < UNBOUNDED}

    def _with_room_at_rest(self, limits: dict[str, float]) -> dict[str, float]:
        """Lift the bounds that every controller with integral action reaches at zero frequency."""
        least = {"mt": 1.0, "mq": self.spec.least_mq}
        return {name: max(limit, least.get(name, 0.0) * _ROOM_AT_REST) for name, limit in limits.items()}

    def _peaks(self, layout: GainLayout, group: str) -> list[Demand]:
        """The bounds on S at both sides, T, KS and the coupling."""
        spec, outputs = self.spec, self.outputs
        peaks: list[tuple[str, Requirement]] = [
            ("ms", PeakGain("S", outputs, outputs)),
            ("mt", PeakGain("T", outputs, outputs)),
            ("mq", PeakGain("KS")),
        ]
        # A load on an input that no loop moves lifts that peak, which says nothing of the PI's noise.
        has_idle_input = not layout.free.any(axis=(0, 2)).all()
        if layout.free.shape[1:] != (1, 1) and (self.further or not has_idle_input):
            peaks.append(("input_ms", PeakGain("input S")))
        for j in outputs if self.further and len(outputs) > 1 else ():
            peaks.append(("coupling", PeakGain("T", [i for i in outputs if i != j], [j])))
        room = (
            1.0 if spec.goal in _LINEAR_GOALS else _GRID_ROOM
        )  # as the barrier method, which this stands in for
        limits = {name: limit * room for name, limit in spec.all_limits.items() if limit < math.inf}
        limits = {name: limit * self._room(name) for name, limit in limits.items()}
        if group == MEMBERS:
            limits = {
                name: limit * _MEMBER_ROOM
                for name, limit in limits.items()
                if name in self.member_limits() or name == "mq"
            }
        limits = self._with_room_at_rest(limits)
        if group == MODELS and spec.discrete:
            limits = {"ms": _STAND_IN_ROOM * limits["ms"]}
        if group == MODELS and spec.model_ms < spec.ms:
            peaks = [("model_ms" if name in ("ms", "input_ms") else name, peak) for name, peak in peaks]
            limits["model_ms"] = spec.model_ms * _GRID_ROOM * self._room("model_ms")
        return [Demand(name, peak, limits[name], group) for name, peak in peaks if name in limits]

    def _room(self, name: str) -> float:
        return self.room.get(name, 1.0) * (_ROUNDING_ROOM if self.spec.block else 1.0)

    def _noise_and_speed(self) -> list[Demand]:
        spec, plant, demands = self.spec, self.models[0], []
        if spec.input_noise < math.inf:
            noise = plant.noise / spec.scales.outputs
            ranges = np.ptp(plant.input_range, axis=1) / spec.scales.inputs
            demands.append(
                Demand("input_noise", NoiseGain("KS", noise, ranges, spec.sample_time), spec.input_noise)
            )
        if spec.response_time is not None:
            return [*demands, Demand("response_time", speed.bandwidth(spec.response_time, self.outputs), 1.0)]
        demands += [Demand(f"speed {j}", PeakGain("KS", [j]), cap) for j, cap in self.caps.items()]
        if self.commissions and self._flat_bandwidth is not None:
            demands.append(Demand("speed", self._flat_bandwidth, self.flat_room))
        return demands

    @cached_property
    def _flat_bandwidth(self) -> PeakGain | None:
        return speed.flat_plant_bandwidth(self.controlled, self.outputs)

    def _further_demands(self, layout: GainLayout) -> list[Demand]:
        if not self.further:
            return []
        spec, demands = self.spec, []
        if spec.disk_margin:
            most = self._room("disk") / spec.disk_margin
            demands.append(Demand("disk", DiskPeak("S", self.outputs), most))
            if not layout.is_multiloop:  # else the two sides differ only by a diagonal scaling
                demands.append(Demand("disk", DiskPeak("input S"), most))
        if self.failures:
            kept = np.array([outputs for _, outputs in self.failures], float)
            demands.append(
                Demand(
                    "failure_ms", MaskedPeak("S", kept), spec.failure_ms * self._room("failure_ms"), FAILURES
                )
            )
        if self.limits_overshoot or layout.calm:
            limit = USUAL_OVERSHOOT if spec.overshoot == math.inf else spec.overshoot
            highest = 1 + max(0.97 * limit - 0.15, 0.002) / 100  # with room for the error of the grid
            demands.append(
                Demand(
                    "overshoot",
                    StepEnvelope("setpoint", [(j, j) for j in self.outputs], over_final()),
                    highest,
                )
            )
        return demands


def _masked(plant: Plant, outputs: Array, inputs: Array) -> Plant:
    """The plant with zeros in place of the other signals' rows and columns."""
    kept = np.outer(outputs, inputs)
    if plant.elements:
        rows = zip(plant.elements, kept, strict=True)
        return Plant([[g if keep else Element(0.0) for g, keep in zip(*row, strict=True)] for row in rows])
    if plant.measured:
        return Plant(Measured(plant.measured.frequency, plant.measured.values * kept))
    return Plant(np.diag(1.0 * outputs) * plant.system * np.diag(1.0 * inputs))
