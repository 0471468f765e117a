"""Is this loop stable, and how robust is it?"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import KW_ONLY, asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lmi import Deadline
from margins.effort import too_large

from ..errors import argument
from ..files import ControllerLike, PlantLike, load_controller, load_plant
from ..models import (
    PID,
    Controller,
    Diagram,
    Element,
    Plant,
    Scaling,
    UncertaintyLike,
    choose_scaling,
    loop_stability,
    with_uncertainty,
)
from ..models.discrete_loop import as_sampled, reason_in_z, w_plane
from ..models.plant_set import PlantSet
from ..options import NumberLike, TimeLike, parse_positive, start_deadline
from ..results import NOT_SAVED, Block, Chart, Result, Status, Table, Text, Verdict, jsonable
from .commissioning import Commissioning, commission
from .derivative import filter_warnings
from .discrete import discrete_chart, discrete_commissioning, rule_note
from .measured import extrapolation_warnings, loop_verdict
from .robustness.proof import RobustProof, prove
from .sensitivity import LABELS, Peaks, sensitivity_chart, sensitivity_peaks

_UNBOUNDED = Peaks(math.inf, math.inf, math.inf)
_NOWHERE = Peaks(math.nan, math.nan, math.nan)
_CLOSE_BOUND = 1.002  # an upper bound this near to a peak needs no warning
_NO_BOUND = 1e100


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """The stability and sensitivity peaks of one loop.

    Attributes
    ----------
    status : Status
        "stable", "unstable" or "unknown".
    stable : bool or None
        False if the loop is unstable on the model, or on a plant within the uncertainty. None if the test
        could not decide.
    reason : str
        Why.
    unstable_poles : int or None
        The number of poles in the right half-plane of the loop with the model, where it is known.
    peaks : Peaks
        The largest singular values of S, T and KS with the model, as `ms`, `mt` and `mq`. Infinite unless
        that loop is stable.
    peak_frequencies : Peaks
        Where each peak lies, in radians per time unit.
    warnings : tuple of str
    scaling : Scaling
        The sizes of the signals in which the peaks are measured.
    plant : Plant
        With the uncertainty that was allowed for.
    controller : PID or Diagram
    proof : RobustProof or None
        With an uncertainty and a stable model: what is proved of all the plants within it, the worst of them,
        bounds on the peaks, and the share of the uncertainty that is safe.
    commissioning : Commissioning or None
        With a stable model: what the loop does with an input held, under limits and noise, and after
        set-point steps. It is computed when it is first read, in what was left of the time limit. Its keys
        are `ms`, `input_ms`, `held`, `lock_up`, `noise_gain`, `input_noise`, `jitter`, `overshoot` and
        `derivative_kick`. Each entry of `held` has the `input`, its `behavior`, whether that is `proved`, and
        `others_return`: whether all outputs but one go back to their set points.
    """

    status: Status
    stable: bool | None
    reason: str
    unstable_poles: int | None
    peaks: Peaks
    peak_frequencies: Peaks
    warnings: tuple[str, ...]
    scaling: Scaling
    plant: Plant
    controller: PID | Diagram
    _: KW_ONLY
    proof: RobustProof | None = None
    _spare_seconds: float = field(default=math.inf, metadata=NOT_SAVED)

    @property
    def ok(self) -> bool:
        return self.stable is True

    @property
    def model_is_stable(self) -> bool:
        """Whether the loop is stable with the model itself, whatever the uncertainty holds."""
        return bool(self.stable or self.proof)

    @cached_property
    def commissioning(self) -> Commissioning | None:
        if not self.model_is_stable:
            return None
        ms, mq, deadline = self.peaks.ms, self.peaks.mq, Deadline(self._spare_seconds)
        if self.plant.discrete:
            return discrete_commissioning(self.plant, self.controller, self.scaling, self.peaks, deadline)
        return commission(self.plant, self.controller, self.scaling, ms=ms, mq=mq, deadline=deadline)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"commissioning": jsonable(self.commissioning)}

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [self._verdict(), *(self.commissioning.blocks() if self.commissioning else [])]
        if self.model_is_stable:
            values, at = asdict(self.peaks), asdict(self.peak_frequencies)
            header = ["", "Peak", f"At [rad/{self.plant.time_unit or 'time unit'}]"]
            rows = [[f"{label} ({key})", values[key], at[key]] for key, label in LABELS.items()]
            title = "Largest singular values over all frequencies"
            blocks.append(Table(f"{title}, of the model" if self.proof else title, header, rows))
            if self.proof:
                blocks += [*self.proof.table(), *map(Text, self.proof.claims)]
                blocks.append(Text(f"{argument('uncertainty', 'none')} checks the model alone."))
            blocks += self._scales()
        if self.plant.discrete:
            blocks.append(Text(rule_note(self.plant)))
        if self.plant.measured:
            blocks.append(Text(self.plant.measured.assumptions(self.plant.time_unit)))
        return blocks + [Text(warning, "warning") for warning in self.warnings]

    def charts(self) -> list[Chart]:
        draw = discrete_chart if self.plant.discrete else sensitivity_chart
        return [draw(self.plant, self.controller, self.scaling)] if self.model_is_stable else []

    def _verdict(self) -> Verdict:
        if self.proof:
            return Verdict(self.proof.summary, self.proof.stable)
        lead = {True: "The loop is stable", False: "The loop is not stable", None: "Stability is undecided"}
        return Verdict(f"{lead[self.stable]}: {self.reason}.", self.stable)

    def _scales(self) -> list[Block]:
        sizes = np.r_[self.scaling.inputs, self.scaling.outputs]
        if (sizes == 1).all():
            return []
        names = (*self.plant.inputs, *self.plant.outputs)
        listed = ", ".join(f"{name} {size:.4g}" for name, size in zip(names, sizes, strict=True))
        return [Text(f"Peaks are of signals divided by: {listed}. Scaling 'none' keeps the units.")]


def analyze(
    plant: PlantLike,
    controller: ControllerLike,
    scaling: str | Scaling = "auto",
    time_limit: TimeLike | Deadline | None = 60.0,
    *,
    uncertainty: UncertaintyLike | None = None,
    effort: NumberLike = 1.0,
) -> Analysis:
    """Internal stability of u = K(r - y) with exact delays, and the peaks of S, T and KS.

    With an uncertainty, stability is proved for every plant within it or an unstable one is shown, and the
    peaks are bounded from above.

    Parameters
    ----------
    plant, controller
        Anything that `load_plant` and `load_controller` take. Around a plant in discrete time a PID runs by
        Tustin's rule, and the verdict and the peaks are of that sampled loop.
    scaling
        "auto" measures the peaks in signals of even size, so that units do not matter; "none" does not.
    time_limit
        Seconds after which the result says what could not be decided.
    uncertainty
        As "gain=10%,delay=30%,lag=10%", with the plant's named parameters as further keys, or as a table.
        By default the plant's own; "none" ignores that.
    effort
        Scales the work of the proof, which at 1 takes a few seconds. More brings its bounds down.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> result = analyze("1/s", PID(kp=2), scaling="none")
    >>> result.stable, round(result.peaks.mq, 6)
    (True, 2.0)
    >>> analyze("exp(-s)/s", PID(kp=1), uncertainty="gain=50%").proof.summary
    'Proved: the loop is stable for every plant within gain ±50 %.'
    """
    deadline = time_limit if isinstance(time_limit, Deadline) else start_deadline(time_limit)
    G = load_plant(plant)
    K = load_controller(controller, G)
    work = parse_positive("effort", effort)
    stated = with_uncertainty(G, uncertainty)
    plants = PlantSet(stated) if stated.uncertainty else None
    if G.state_space and not isinstance(scaling, Scaling) and too_large(len(G.state_space.A), deadline):
        scaling = "none"  # choosing scales needs the poles, and the verdict will be "unknown" anyway
    scales = (
        scaling if isinstance(scaling, Scaling) else choose_scaling(w_plane(G) if G.discrete else G, scaling)
    )
    result = _of_discrete_model(G, K, scales, deadline) if G.discrete else _of_model(G, K, scales, deadline)
    if stated.uncertainty is not G.uncertainty:
        result = dataclasses.replace(result, plant=stated)
    if plants is not None and result.stable:
        proof = prove(plants, K, scales, None, deadline, find_share=True, effort=work)
        result = dataclasses.replace(result, proof=proof)
        if proof.counterexample is not None:
            reason = f"it is stable with the model, but not for {proof.counterexample.description}"
            result = dataclasses.replace(result, status=Status.UNSTABLE, stable=False, reason=reason)
    return dataclasses.replace(result, _spare_seconds=deadline.remaining)


def _of_discrete_model(G: Plant, K: PID | Diagram, scales: Scaling, deadline: Deadline) -> Analysis:
    model = G.discrete
    assert model
    image = _of_model(w_plane(G), as_sampled(K, model.dt), scales, deadline)
    return dataclasses.replace(
        image,
        reason=reason_in_z(image.stable, image.reason, image.unstable_poles),
        peak_frequencies=Peaks(*map(model.frequency, dataclasses.astuple(image.peak_frequencies))),
        plant=G,
        controller=K,
    )


def _of_model(G: Plant, K: PID | Diagram, scales: Scaling, deadline: Deadline) -> Analysis:
    verdict = loop_verdict(G, K, deadline)
    peaks, frequencies, warnings = _UNBOUNDED, _NOWHERE, []
    if verdict.stable:
        found = sensitivity_peaks(G, K, scales, verdict.mesh, deadline)
        peaks, frequencies = Peaks(*(x.value for x in found)), Peaks(*(x.frequency for x in found))
        if K.ideal_kd.any():
            warnings.append(
                "With an ideal derivative (tf = 0) KS is unbounded: noise reaches the inputs in full."
            )
        if G.measured:
            warnings += extrapolation_warnings(G, K)
        else:
            warnings += filter_warnings(G, K, deadline) + _delay_warnings(G, K, deadline)
        for label, peak in zip(LABELS.values(), found, strict=True):
            if peak.upper == math.inf > peak.value and deadline.expired:
                warnings.append(
                    f"The time limit ended the search for the peak of {label}, which may be higher."
                )
            elif peak.upper > _CLOSE_BOUND * peak.value:
                ending = f"is at most {peak.upper:.4g}" if peak.upper < _NO_BOUND else "may be higher"
                warnings.append(
                    f"The delays ripple {label} too densely to search in full at high frequency. Its peak "
                    f"there {ending}."
                )
    return Analysis(
        Status.of_verdict(verdict.stable),
        verdict.stable,
        verdict.reason,
        verdict.unstable_poles,
        peaks,
        frequencies,
        tuple(warnings),
        scales,
        G,
        K,
    )


def _delay_warnings(plant: Plant, K: Controller, deadline: Deadline) -> list[str]:
    """The exact test takes equal delays for one. Where they pass high frequencies, try them apart."""
    if not plant.elements or len(np.unique(plant.delays)) == len(plant.delays):
        return []
    direct = any(len(g.num) == len(g.den) and not g.is_zero for row in plant.elements for g in row)
    if not K.ideal_kd.any() and not direct:
        return []
    factors = 1 + 1e-9 * np.arange(math.prod(plant.shape)).reshape(plant.shape)
    apart = [
        [Element(g.num, g.den, g.delay * factors[i, j]) for j, g in enumerate(row)]
        for i, row in enumerate(plant.elements)
    ]
    if loop_stability(Plant(apart), K, deadline).frequency != math.inf:
        return []
    return [
        "The loop is stable only while equal delays stay exactly equal: the smallest difference makes it "
        "unstable. Lower the gain at high frequency, unless they are one and the same dead time."
    ]
