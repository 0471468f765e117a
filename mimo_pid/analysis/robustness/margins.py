"""Gain, phase, delay and disk margins, for one loop at a time and for all at once."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lmi import Deadline
from margins.detuning import stabilizing_factors
from margins.disks import disk_margin, implied_margins
from margins.family import MAX_CORNERED
from margins.loops import Loops, Margin
from margins.reach import reach
from margins.sweep import Sweep

from ...errors import InputError, argument, choice, verb
from ...files import ControllerLike, PlantLike
from ...models import PID, Array, Controller, Plant, System
from ...models.discrete_loop import as_sampled, w_plane
from ...options import TimeLike, is_element_uncertainty, one_spelling, start_deadline
from ...results import Status
from ..derivative import filter_warnings
from ..measured import loop_verdict
from .cut import cut_sweep
from .discrete_margins import margins_in_z
from .margins_result import Interval, LoopsOff, Margins, loose_bounds
from .nominal_only import uncertainty_warnings
from .shared import GRACE, PADE_ORDER, cut_loop, lmi_refusals, load_loop
from .uncertainty import robust_stability

_ALL_SUBSETS = 6  # with more loops, only one or two are switched off
_LEAST_TIME = 1e-3  # seconds, since a time limit is positive
_SETTLED_PHASE = 0.05  # radians that the fitted dead time adds at the last sample, below which there is none

Bounds = dict[str, Any]
"""By the keys of `Margins.bounds`: a `Margin`, or a tuple with one for each loop."""


def loop_margins(
    plant: PlantLike,
    controller: ControllerLike | None = None,
    *,
    at: str | None = None,
    method: str = "exact",
    multiloop: bool = True,
    uncertainty: PlantLike | float | None = None,
    time_limit: TimeLike | None = 60.0,
    input_uncertainty: PlantLike | float | None = None,
    output_uncertainty: PlantLike | float | None = None,
) -> Margins:
    """How far gains, phases and delays may change before the loop is unstable, with exact dead time.

    Parameters
    ----------
    plant, controller
        A model or a measured response, and a PID, a diagram or a `System`. Without a controller, `plant` is
        the loop gain itself, closed by unit negative feedback. Around a plant in discrete time a PID runs by
        Tustin's rule.
    at
        Where the loops are cut: at the plant's "inputs" (the default) or "outputs".
    method
        "exact" works in the frequency domain (Wang et al., 4.4). "lmi" takes the common delay and phase
        margins from delay-dependent LMIs (4.3), which is slower and more cautious.
    multiloop
        False leaves out the common margins and the loops switched off, which take most of the time.
    input_uncertainty, output_uncertainty
        A relative model error at that side of the plant, for `robust_stability`. The loops are cut there.
    uncertainty
        The older name of whichever of these is at the cut.
    time_limit
        Seconds after which the searches settle for wider bounds.

    Returns
    -------
    Margins
        The margins with their frequencies. An unstable loop has none, but `stabilizing_gain` says which
        lower gains would be stable.

    Notes
    -----
    The bounds of `common_disk` can stay apart for more than three loops. The shading in the plots is sampled,
    not proved. If the phase of a measured response has settled at its last sample without reaching -180°, the
    gain is said to have no limit. The method "lmi" and a model error need a model, and an LMI that would not
    fit in 1 GB is refused.

    Examples
    --------
    >>> result = loop_margins("exp(-s)/s", PID(kp=0.5))
    >>> round(result.gain[0].high, 4), round(result.common_phase, 4), round(result.common_delay, 4)
    (3.1416, 1.0708, 2.1416)
    >>> round(loop_margins("exp(-s)/s", PID(kp=2)).stabilizing_gain.high, 4)
    0.7854
    """
    at, uncertainty = _cut(at, uncertainty, input_uncertainty, output_uncertainty)
    method = choice("method", method, ("exact", "lmi"))
    deadline = start_deadline(time_limit)
    G, K = load_loop(plant, controller)
    if G.discrete:
        if method == "lmi" or uncertainty is not None:
            G.require_continuous()
        return _of_discrete_loop(G, K, at, multiloop, deadline, with_loops_off=controller is not None)
    if G.measured and (method == "lmi" or uncertainty is not None):
        needs = "The method 'lmi'" if method == "lmi" else "The test of a model error"
        raise InputError(f"{needs} needs a model, and this plant is a measured response. Leave it out.")
    verdict = loop_verdict(G, K, deadline.extended(GRACE))
    result = Margins(
        Status.of_verdict(verdict.stable),
        verdict.stable,
        verdict.reason,
        at,
        method,
        tuple(G.inputs if at == "inputs" else G.outputs),
        plant=None if isinstance(G.model, System) else G,
        controller=None if isinstance(K, System) else K,
    )
    with deadline.keep_best():
        if verdict.stable is False:
            return dataclasses.replace(result, stabilizing_gain=_stabilizing_gain(G, K, deadline))
        if verdict.stable:
            if uncertainty is not None:
                result = dataclasses.replace(
                    result, uncertainty=robust_stability(G, K, uncertainty, at=at, time_limit=deadline)
                )
            common = multiloop or method == "lmi"
            sweep = cut_sweep(G, K, at, verdict.mesh, deadline.extended(GRACE))
            result = _with_margins(result, G, K, sweep, common, deadline)
            if common and controller is not None:
                result = dataclasses.replace(result, loops_off=tuple(_loops_off(G, K, at, deadline)))
            sweep.deadline = Deadline()  # the charts cut its intervals later
            deadline.check()
    if verdict.stable and deadline.stopped:
        return dataclasses.replace(result, status=Status(deadline.stopped))
    return result


def _of_discrete_loop(
    G: Plant, K: Controller | System, at: str, multiloop: bool, deadline: Deadline, with_loops_off: bool
) -> Margins:
    assert G.dt
    image, running = w_plane(G), as_sampled(K, G.dt)
    assert isinstance(K, PID)
    verdict = loop_verdict(image, running, deadline.extended(GRACE))
    left = None if deadline.remaining == math.inf else max(deadline.remaining, _LEAST_TIME)
    found = loop_margins(
        image, running if with_loops_off else None, at=at, multiloop=multiloop, time_limit=left
    )
    return margins_in_z(found, G, K, verdict.mesh, verdict.unstable_poles)


def _cut(at: str | None, uncertainty: Any, at_inputs: Any, at_outputs: Any) -> tuple[str, Any]:
    """The side at which the loops are cut, and the model error there."""
    if is_element_uncertainty(uncertainty):
        raise InputError(
            f"Widths of the elements are for {verb('analyze')} and {verb('design')}. Here, give a relative "
            f"error as a formula in s, such as {argument('input_uncertainty', '(s + 0.2)/(0.5 s + 1)')}."
        )
    if at_inputs is not None and at_outputs is not None:
        both = f"{argument('input_uncertainty')} and {argument('output_uncertainty')}"
        raise InputError(f"The loops are cut at one side at a time. Give only one of {both}.")
    error = one_spelling(input_uncertainty=at_inputs, output_uncertainty=at_outputs, uncertainty=uncertainty)
    implied = "inputs" if at_outputs is None else "outputs"
    side = implied if at is None else choice("at", at, ("inputs", "outputs"))
    if side != implied and uncertainty is None and error is not None:
        raise InputError(
            f"The model error is at the {implied}, so the cut is too. Leave {argument('at')} out."
        )
    return side, error


def _with_margins(
    result: Margins, G: Plant, K: Controller | System, sweep: Sweep, common: bool, deadline: Deadline
) -> Margins:
    warnings = filter_warnings(G, K, min(deadline.remaining / 4 + GRACE / 4, 5.0)) if not G.measured else []
    if not isinstance(K, System):
        warnings += uncertainty_warnings(G, K, deadline.within(deadline.remaining / 4))
    count, found = len(result.loops), dict[str, Any]()
    # The disk margins come first, since they guarantee the others should the time run out.
    singles = [Loops(sweep, [k], deadline) for k in range(count)]
    every = Loops(sweep, list(range(count)), deadline)
    disks = [disk_margin(sweep, x.moving, deadline.within(deadline.remaining / 4)) for x in singles]
    if common and count > 1:
        disks.append(disk_margin(sweep, every.moving, deadline.within(deadline.remaining / 4)))
    each = [_bounds(loops, disk) for loops, disk in zip(singles, disks, strict=False)]
    bounds: Bounds = {key: tuple(loop[key] for loop in each) for key in each[0]}
    if G.measured:
        warnings += _beyond_samples(G, result.loops, bounds)
    if common:
        bounds |= _all_at_once(every, disks[-1], bounds)
        if result.method == "lmi":
            found["lmi"], by_lmi = _by_lmi(cut_loop(G, K, result.at), sweep, bounds, deadline)
            bounds |= by_lmi
        found |= {key: bounds[key].lower for key in ("common_phase", "common_delay", "common_disk")}
        found["common_gain"] = Interval(1 / bounds["common_gain"].lower, bounds["common_gain"].lower)
    found |= {key: tuple(x.value for x in bounds[key]) for key in ("phase", "delay", "disk")}
    gains = zip(bounds["gain_down"], bounds["gain_up"], strict=True)
    return dataclasses.replace(
        result,
        gain=tuple(Interval(1 / down.value, up.value) for down, up in gains),
        bounds=bounds,
        warnings=tuple(warnings + loose_bounds(bounds, result.loops)),
        sweep=sweep,
        **found,
    )


def _beyond_samples(G: Plant, names: tuple[str, ...], bounds: Bounds) -> list[str]:
    """Warn of margins that are lost above the last sample. If the phase has settled there, no gain is."""
    last = G.model.frequency[-1]
    settled = G.model.delays.max() * last < _SETTLED_PHASE
    warnings, limits = [], list(bounds["gain_up"])
    for k, name in enumerate(names):
        for key in ("phase", "delay", "gain_up"):
            margin = bounds[key][k]
            if not margin.frequency > last:
                continue
            if key == "gain_up" and settled and margin.frequency < math.inf:
                limits[k] = Margin(math.inf, math.inf)
                warnings.append(
                    f"The samples show no gain limit for {name}. One may lie above {last:.4g}, the highest "
                    "frequency measured."
                )
            else:
                warnings.append(
                    f"The {key.removesuffix('_up')} margin of {name} is lost above {last:.4g}, the highest "
                    "frequency measured, so it rests on the extrapolation."
                )
    bounds["gain_up"] = tuple(limits)
    return warnings


def _by_lmi(L: System, sweep: Sweep, bounds: Bounds, deadline: Deadline) -> tuple[Any, dict[str, Margin]]:
    """The LMIs' ranges, and the common margins that follow, cut back to what holds on the exact plant."""
    from margins.by_lmi import DelayProver

    delay, phase = bounds["common_delay"], bounds["common_phase"]
    with lmi_refusals():
        prover = DelayProver(L.rational(PADE_ORDER), deadline)
    ranges = prover.ranges(delay.lower, np.array([x.lower for x in bounds["delay"]]))
    if ranges.common_delay:  # the model was approximated and reduced, so check on the exact loop
        family, delays = Loops(sweep, list(range(L.shape[0]))).family("delay"), ranges.delays
        size = reach(family, lambda t: (0 * t * delays, t * delays), 1.0, deadline=sweep.deadline).size
        ranges = dataclasses.replace(ranges, delays=size * delays, phases=size * ranges.phases)
    # Algorithm 4.2 covers lags only, so the frequency domain must vouch for the leads.
    angle = min(phase.lower, ranges.crossover * ranges.common_delay) if ranges.common_delay else 0.0
    return ranges, {
        "common_delay": dataclasses.replace(delay, lower=ranges.common_delay),
        "common_phase": dataclasses.replace(phase, lower=angle),
    }


def _bounds(loops: Loops, disk: Margin, too_much_gain: float = math.inf) -> dict[str, Margin]:
    """The margins of these loops moving at once. A search that is cut short falls back on the disk margin."""
    least_gain, least_phase, least_delay = implied_margins(loops.sweep, disk.lower)
    least = {"phase": least_phase, "delay": least_delay}
    least |= dict.fromkeys(["gain_down", "gain_up"] if len(loops.moving) == 1 else ["gain"], least_gain)
    found = dict.fromkeys(least, Margin(0.0, math.inf))
    if len(loops.moving) <= MAX_CORNERED and not loops.deadline.expired:
        found["phase"] = loops.phase()
        found["delay"] = loops.delay(phase=found["phase"])
        if len(loops.moving) == 1:
            found["gain_down"], found["gain_up"] = loops.gain(up=False), loops.gain(down=False)
        else:
            found["gain"] = loops.gain(too_much=too_much_gain)
    raised = {key: dataclasses.replace(x, lower=max(x.lower, least[key])) for key, x in found.items()}
    return raised | {"disk": disk}


def _all_at_once(loops: Loops, disk: Margin, single: Bounds) -> dict[str, Margin]:
    gains = (*single["gain_up"], *single["gain_down"])
    if len(loops.moving) == 1:
        found = {key: each[0] for key, each in single.items()} | {"gain": min(gains, key=lambda x: x.lower)}
    else:
        found = _bounds(loops, disk, min(x.upper for x in gains))
        for key, each in (("gain", gains), ("phase", single["phase"]), ("delay", single["delay"])):
            alone = min(each, key=lambda x: x.upper)  # what one loop cannot bear, all together cannot
            if found[key].upper == math.inf and alone.upper < math.inf:
                found[key] = Margin(found[key].lower, alone.upper, alone.frequency)
    return {f"common_{key}": found[key] for key in ("gain", "phase", "delay", "disk")}


def _stabilizing_gain(G: Plant, K: Controller | System, deadline: Deadline) -> Interval | None:
    def gain(w: Array) -> Array:
        with np.errstate(all="ignore"):
            plant, controller = G.response(1j * w), K.response(1j * w)
            return plant @ controller if G.shape[0] <= G.shape[1] else controller @ plant

    def is_stable(factor: float) -> bool:
        return loop_verdict(G, _scaled(K, np.full(K.shape[0], factor)), deadline).stable is True

    own = K if isinstance(K, System) else K.proper_part
    poles, delays = np.r_[G.poles, np.linalg.eigvals(own.A)], np.r_[G.delays, own.delays]
    rates = np.r_[G.rates, np.abs(poles[np.abs(poles) > G.rates[0]])]
    found = stabilizing_factors(gain, is_stable, poles, delays, rates, deadline)
    return Interval(*found) if found else None


def _loops_off(G: Plant, K: Controller | System, at: str, deadline: Deadline) -> Iterator[LoopsOff]:
    count = K.shape[0] if at == "inputs" else K.shape[1]
    largest = count if count <= _ALL_SUBSETS else 2
    for size in range(1, largest + 1):
        for off in itertools.combinations(range(count), size):
            if deadline.expired:
                yield LoopsOff(off, None)
                continue
            on = np.where(np.isin(np.arange(count), off), 0.0, 1.0)
            rest = _scaled(K, on) if at == "inputs" else _scaled(K.T, on).T
            yield LoopsOff(off, loop_verdict(G, rest, deadline).stable)


def _scaled(K: Controller | System, factors: Array) -> PID | System:
    """The controller with each output times its factor, less the states that then reach none of them."""
    if isinstance(K, PID):
        return PID(K.kp * factors[:, None], K.ki * factors[:, None], K.kd * factors[:, None], K.tf)
    whole = np.diag(factors) @ (K if isinstance(K, System) else K.proper_part)
    if factors.all():
        return whole
    (m, p), n, A, B, C, D = whole.shape, whole.order, whole.A, whole.B, whole.C, whole.D
    link = np.block([[A, B[:, p:]], [C[m:], D[m:, p:]]]) != 0
    seen: Any = np.hstack([C[:m], D[:m, p:]]).any(axis=0)
    for _ in range(len(link)):
        seen = seen | seen @ link
    x, rows, columns = seen[:n], np.r_[np.ones(m, bool), seen[n:]], np.r_[np.ones(p, bool), seen[n:]]
    return System(A[x][:, x], B[x][:, columns], C[rows][:, x], D[rows][:, columns], whole.delays[seen[n:]])
