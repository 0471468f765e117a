"""A controller's stability, decay and norm on the exact plant, wired anew from the PID itself."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lmi import Deadline
from lmi.synthesis import ClosedLoop, closed_loop_norm
from lmi.synthesis.norms import robust_level
from margins import check_stability, peak_gain
from margins.stability import lyapunov_inertia

from ...errors import InputError
from ...models import PID, Array, Plant, System, append, hstack, loop_gain, loop_stability
from .channel import PerformanceChannel
from .options import SynthesisRequest

_FINE_PADE = 10
_MOST_WALKED = 200  # states for which the proof along the frequency axis takes only seconds


@dataclass(frozen=True, eq=False)
class Checked:
    """A controller that is proved stable, and its norms. `loop` runs from w to z."""

    controller: PID
    norm: float | None
    robust_norm: float | None
    loop: System

    @property
    def level(self) -> float:
        """The figure that is minimized and compared with gamma."""
        return self.robust_norm or self.norm or 0.0


def check(
    plant: Plant, channel: PerformanceChannel, asked: SynthesisRequest, K: PID, deadline: Deadline
) -> Checked | None:
    """None unless the loop is proved stable, with the decay rate asked for and a finite norm."""
    if _lacks_a_quick_proof(plant, K) or loop_stability(plant, K, deadline).stable is not True:
        return None
    try:
        if (
            asked.decay
            and not check_stability(_shifted(feedback_loop(plant, K), asked.decay), deadline).stable
        ):
            return None
        if asked.norm == "none":
            return Checked(K, None, None, plant.system)
        whole = _closed(channel.system, K)
    except InputError:
        return None
    dw, dz = channel.uncertain
    loop = whole[dz:, dw:]
    if not len(loop.delays) or asked.norm == "peak":
        norm = closed_loop_norm(_matrices(loop.rational(_FINE_PADE)), asked.norm)
    elif (verdict := check_stability(loop, deadline)).stable:
        norm = _hinf(loop, verdict.mesh, deadline) if asked.norm == "hinf" else _h2(loop, verdict.mesh)
    else:
        return None
    checked = Checked(K, norm, robust_level(_matrices(whole), (dw, dz))[0] if dw else None, loop)
    return checked if np.isfinite(checked.level) else None


def _lacks_a_quick_proof(plant: Plant, K: PID) -> bool:
    """Without a Lyapunov matrix a large loop's proof takes minutes, so another gain is the quicker way."""
    if plant.elements or len(plant.delays) or len(plant.model.A) <= _MOST_WALKED:
        return False
    try:
        proof = lyapunov_inertia(feedback_loop(plant, K).A)
    except InputError:
        return True
    return proof is None or proof[0] > 0


def feedback_loop(plant: Plant, K: PID) -> System:
    """A system with the modes of the closed loop, and none of a weight."""
    try:
        return loop_gain(plant.system, K).feedback()
    except InputError:  # an ideal derivative may be proper on the other side of the plant
        return loop_gain(plant.system.T, K.T).feedback()


def _closed(system: System, K: PID) -> System:
    """The loop from w to z under u = -K y."""
    m, p = K.shape
    nz, nw = system.shape[0] - p, system.shape[1] - m
    controller, derived = K.proper_part, np.flatnonzero(K.ideal_kd.any(axis=0))
    if len(derived):
        system = system.with_derivative((nz + derived).tolist())
        controller = hstack(controller, System.gain(K.ideal_kd[:, derived]))
    both, measured = append(system, controller), p + len(derived)
    loop = np.zeros(both.shape[::-1])
    loop[nw : nw + m, nz + measured :] = -np.eye(m)
    loop[nw + m :, nz : nz + measured] = np.eye(measured)
    return both.connect(np.eye(both.shape[1], nw), np.eye(nz, both.shape[0]), loop)


def _shifted(system: System, rate: float) -> System:
    """The system at s - rate, which is stable if every mode decays faster than `rate`."""
    growth = np.r_[np.ones(system.shape[0]), np.exp(np.minimum(rate * system.delays, 200))][:, None]
    A = system.A + rate * np.eye(system.order)
    return System(A, system.B, growth * system.C, growth * system.D, system.delays)


def _hinf(loop: System, mesh: Array, deadline: Deadline) -> float:
    """Infinite if the time ran out, since a part of the search is no check."""
    peak = peak_gain(loop, mesh, time_limit=deadline)
    return peak.value if peak.upper < math.inf else math.inf


def _h2(loop: System, mesh: Array) -> float:
    """By Gauss quadrature between the points of the stability proof, which crowd around every resonance."""
    low, high = mesh[mesh > 0][[0, -1]] * [1e-2, 1e3]
    edges = np.unique(np.r_[mesh, np.geomspace(low, high, int(30 * np.log10(high / low)))])
    nodes, weights = np.polynomial.legendre.leggauss(6)
    widths = np.diff(edges)[:, None] / 2
    energy = (np.abs(loop.response(1j * (edges[:-1, None] + widths * (1 + nodes)))) ** 2).sum(axis=(2, 3))
    return float(np.sqrt(((energy * widths * weights).sum() + energy[-1].mean() * high) / np.pi))


def _matrices(system: System) -> ClosedLoop:
    return ClosedLoop(system.A, system.B, system.C, system.D)
