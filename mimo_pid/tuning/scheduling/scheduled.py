"""A design at each operating point, the checks between them, and further points where those fail.

Each design starts from its neighbor's gains. The model at the lowest value sets the structure and the pairing
for all. The frozen loop is checked at a quarter, a half and three quarters of each interval, on a model whose
matrices or coefficients and dead times are linear in the signal. Where a peak of S or T passes its bound by
over 5 %, the middle of the interval is tuned, up to three times over. If a frozen loop is then still
unstable, there is no schedule.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmi import Deadline

from ...errors import InputError, argument, located
from ...models import PID, Plant
from ...models.interpolation import model_at, values_between
from ...models.schedule import GainSchedule, place_among, warnings_by_point
from ...results import Status, printable
from ..checks import check_controller
from ..linear_formulation import formulate
from ..result import Design
from .operating_points import OperatingPoints, ScheduleLike, operating_points
from .rate_certificate import ScheduleCertificate, certify
from .result import FrozenLoop, ScheduledDesign

_BETWEEN = 1.05  # by which a peak between two points may pass their bounds
_REFINEMENTS = 3  # times that an interval may be halved
_SEARCH_SHARE = 0.75  # of a time limit, for the designs; the rest is for the checks between them
_LEAST_TIME = 0.05  # seconds
_PEAKS = ("ms", "mt", "input_ms")

Designer = Callable[..., Design]


def design_scheduled(
    models: Sequence[Plant],
    schedule: ScheduleLike,
    designer: Designer,
    options: dict[str, Any],
    deadline: Deadline,
    progress: Callable[[str], None],
) -> ScheduledDesign:
    """The schedule. `designer` tunes one model, and takes the `options`."""
    points = operating_points(models, schedule, options["scaling"])
    table = _ScheduleTable(points, designer, dict(options), deadline, progress)
    if failure := table.design_at_models():
        return table.result(models[0], failure=failure)
    checks = table.frozen_loops()
    for _ in range(_REFINEMENTS):
        if deadline.expired or not table.add_points(checks):
            break
        checks = table.frozen_loops()
    if lost := [check for check in checks if not check.stable]:
        verdict = "is not stable" if lost[0].stable is False else "is not proved stable"
        failure = f"at {points.name(lost[0].value)} the frozen loop {verdict}. Give a model nearer to there"
        return table.result(models[0], checks, failure=failure)
    progress("looking for a certificate")
    return table.result(models[0], checks, certify(table.schedule(), table.models(), deadline))


@dataclass(eq=False)
class _ScheduleTable:
    """The designs so far, by the value of the signal."""

    points: OperatingPoints
    designer: Designer
    options: dict[str, Any]
    deadline: Deadline
    progress: Callable[[str], None]
    designs: dict[float, Design] = field(default_factory=dict)

    def ordered(self) -> list[Design]:
        return [self.designs[value] for value in sorted(self.designs)]

    def models(self) -> list[Plant]:
        return [design.plant for design in self.ordered()]

    def schedule(self) -> GainSchedule:
        controllers = [design.controller for design in self.ordered() if isinstance(design.controller, PID)]
        return GainSchedule(self.points.signal, self.points.kind, np.array(sorted(self.designs)), controllers)

    def design_at_models(self) -> str:
        """Tune each model from its neighbor's gains, in the first one's structure. Says why, if one fails."""
        points, before = self.points, None
        for k, (value, model) in enumerate(zip(points.values.tolist(), points.models, strict=True)):
            with located(f"At {points.name(value)}"):
                found = self.designs[value] = self._design(value, model, before, len(points.models) - k)
            if not isinstance(found.controller, PID):
                return f"at {points.name(value)}, {found.reason}"
            if before is None:
                self._keep_structure(found)
            elif found.specification.structure == "diagonal" or model.shape == (1, 1):
                for j, i in np.argwhere(before.ki * found.controller.ki < 0):
                    raise points.sign_change(f"The gain from {model.inputs[j]} to {model.outputs[i]}", k - 1)
            before = found.controller
        return ""

    def _keep_structure(self, first: Design) -> None:
        spec, plant = first.specification, first.plant
        if plant.shape == (1, 1) or spec.pairing is None:
            return
        if spec.structure == "diagonal":
            self.points.check_loop_signs(spec.pairing)
        pairs = {plant.outputs[i]: plant.inputs[j] for i, j in enumerate(spec.pairing) if j is not None}
        self.options["pairing"] = pairs
        if self.options["structure"] is None:
            self.options["structure"] = "multiloop" if spec.structure == "diagonal" else "full"

    def _design(self, value: float, model: Plant, start: PID | None, still_to_do: int) -> Design:
        def tell(line: str) -> None:
            self.progress(f"{self.points.name(value)}: {line}")

        seconds = max(_SEARCH_SHARE * self.deadline.remaining / still_to_do, _LEAST_TIME)
        options = self.options | {"time_limit": None if seconds == math.inf else seconds, "progress": tell}
        found = None
        if start is not None and start.stability(model).stable:
            with contextlib.suppress(InputError):  # as a start it may be refused; any other fault comes again
                found = self.designer(model, **(options | {"start": start}))
        found = found or self.designer(model, **options)
        if found.status == Status.INTERRUPTED:
            self.deadline = Deadline(0)
            self.deadline.stopped = "interrupted"
        return found

    def frozen_loops(self) -> list[FrozenLoop]:
        """The loops at the points of the table, and at three places in each interval."""
        schedule, designs = self.schedule(), self.ordered()
        checks = [
            FrozenLoop(value, "model" if value in self.points.values else "added", True, design.worst, True)
            for value, design in zip(schedule.points.tolist(), designs, strict=True)
        ]
        for value in values_between(schedule.points):
            self.progress(f"checking at {self.points.name(value)}")
            k = place_among(schedule.points, value)[0]
            neighbors = [design.specification for design in designs[k : k + 2]]
            model = model_at(self.points.values, self.points.models, value)
            spec = dataclasses.replace(neighbors[0], uncertainty=None)
            found = check_controller(schedule.at(value), formulate(model, spec).cases, (), spec, plant=model)
            limits = {name: _BETWEEN * max(getattr(x, name) for x in neighbors) for name in _PEAKS}
            meets = found.stable and all(found.reached.get(name, 0.0) <= limits[name] for name in _PEAKS)
            verdicts = [x.stable for x in found.trials] + [x.stable for x in found.sampled]
            stable = False if False in verdicts else (found.stable or None)
            checks.append(FrozenLoop(value, "between", stable, found.reached, meets))
        return sorted(checks, key=lambda check: check.value)

    def add_points(self, checks: Sequence[FrozenLoop]) -> bool:
        """Tune the middle of each interval in which a loop misses a bound. False if nothing was added."""
        schedule, count = self.schedule(), len(self.designs)
        intervals = sorted({place_among(schedule.points, x.value)[0] for x in checks if not x.meets})
        for done, k in enumerate(intervals):
            if self.deadline.expired:
                break
            value = float(schedule.points[k : k + 2].mean())
            model = model_at(self.points.values, self.points.models, value)
            with contextlib.suppress(InputError):  # then the checks between the points tell
                found = self._design(value, model, schedule.at(value), len(intervals) - done)
                if found.ok:
                    self.designs[value] = found
        return len(self.designs) > count

    def result(
        self,
        plant: Plant,
        checks: Sequence[FrozenLoop] = (),
        certificate: ScheduleCertificate | None = None,
        failure: str = "",
    ) -> ScheduledDesign:
        designs, name = self.ordered(), self.points.name
        statuses = {design.status for design in designs}
        stopped = [status for status in (Status.INTERRUPTED, Status.TIME_LIMIT) if status in statuses]
        status = (
            Status.OPTIMAL
            if statuses == {Status.OPTIMAL} and all(x.meets for x in checks)
            else Status.FEASIBLE
        )
        low, high = self.points.values[[0, -1]]
        return ScheduledDesign(
            status=stopped[0] if stopped else Status.NOT_FOUND if failure else status,
            controller=None if failure else self.schedule(),
            stable=None if failure else True,
            reason=failure or f"at the {len(checks)} values that were checked from {name(low)} to {high:.6g}",
            checks=tuple(checks),
            certificate=certificate,
            claims=() if certificate is None else tuple(self._claims(certificate)),
            warnings=tuple(self._warnings(() if failure else checks)),
            seconds=self.deadline.elapsed,
            specification=designs[0].specification,
            plant=plant,
            models=tuple(self.models()),
            point_designs=tuple(designs),
        )

    def _claims(self, certificate: ScheduleCertificate) -> Iterator[str]:
        signal, first = printable(self.points.signal), self.points.models[0]
        numbers = "matrices, with the same states in each," if first.state_space else "coefficients"
        yield (
            f"Assumed: between the models, the plant's {numbers} and dead times are linear in {signal}. "
            "Proved: each frozen loop in the table is stable and has the peaks shown. Between "
            "points, those of S and T may pass their bounds by 5 %."
        )
        if certificate.rate:
            pace = "at any rate" if certificate.proved else f"by up to {certificate.rate:g} in a unit of time"
            yield (
                f"Proved: that loop is stable while {signal} changes {pace}, since {certificate.reason}. "
                "This is of the continuous loop without limits or uncertainty."
            )
        else:
            yield (
                f"Stability under changing gains is not proved: {certificate.reason}. So only changes of "
                f"{signal} that are slow beside the loop are covered. Simulate the fastest that you expect."
            )
        if any(design.proofs for design in self.ordered()):
            yield "The uncertainty is allowed for at the given models only."

    def _warnings(self, checks: Sequence[FrozenLoop]) -> Iterator[str]:
        own = [design.warnings for design in self.ordered()]
        yield from warnings_by_point(self.points.signal, sorted(self.designs), own)
        if missed := [check for check in checks if not check.meets]:
            worst = max(missed, key=lambda check: check.reached["ms"])
            yield (
                f"At {self.points.name(worst.value)} the loop is stable, but its peaks of S and T are "
                f"{worst.reached['ms']:.3g} and {worst.reached['mt']:.3g}. Give a model there, or a "
                f"longer {argument('time_limit')}."
            )
