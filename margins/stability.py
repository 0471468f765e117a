"""Internal stability with exact delays, by the argument principle with a proof for every step.

The imaginary axis is cut into intervals. On each, a small-gain bound over the disks of `network` proves that
f(s) has no zero and fixes how far its argument turns. An interval without a proof is split. One more bound
covers all of the right half-plane beyond the last interval. Nothing is sampled, so a narrow resonance cannot
slip between grid points.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field

import numpy as np

from .network import Network, network
from .system import Array, DelaySystem, batches, contracts, ports, solve_each, worst_over_phases

MAX_INTERVALS = 400_000
_CROWD = 4000
_SECOND_TRY = 5000  # intervals for telling a slow pole from the axis in a stiff system
_MANY_TURNS = 200.0  # radians of a delay within one interval


@dataclass(frozen=True, eq=False)
class Stability:
    """A verdict: `stable` is None where the test cannot tell.

    `unstable_poles` counts the poles in the right half-plane where the count is known. `frequency` locates a
    pole on the axis. `mesh` holds the interval ends, which crowd wherever a pole is near the axis.
    """

    stable: bool | None
    reason: str
    unstable_poles: int | None = None
    frequency: float | None = None
    mesh: Array = field(default_factory=lambda: np.zeros(1), repr=False)


def check_stability(system: DelaySystem, time_limit: float = 60.0, resolution: float = 0.0) -> Stability:
    """Whether every mode of the system decays, hidden ones too.

    A pole that rounding, or `resolution`, cannot tell from the imaginary axis is not stable. Nor is a neutral
    loop that an arbitrarily small change in its delays would destabilize.
    """
    deadline = time.monotonic() + time_limit
    if not len(system.A) + len(system.delays):
        return Stability(True, "it has no dynamics", 0)
    p, m = ports(system)
    D = system.D[p:, m:]
    neutral = bool(np.linalg.matrix_power(D != 0, max(len(D), 1)).any())
    net = network(system, resolution)
    with np.errstate(all="ignore"):
        tail = _tail(net, neutral)
        if tail is None:
            return _without_roll_off(D, system.delays)
        verdict = _walk(net, neutral, *tail, deadline, MAX_INTERVALS)
        if verdict.frequency is not None and verdict.frequency < 1e-4 * net.rates.max():
            net = network(system, resolution, keep_basis=True)
            if tail := _tail(net, neutral):
                second = _walk(net, neutral, *tail, deadline, _SECOND_TRY)
                return verdict if second.unstable_poles is None else second
        return verdict


def _without_roll_off(D: Array, delays: Array) -> Stability:
    def radius(phases: Array) -> Array:
        return np.abs(np.linalg.eigvals(D * phases[:, None, :])).max(axis=1)

    gain = worst_over_phases(radius, delays) if len(D) else 0.0
    if gain < 1 - 1e-12:
        return Stability(None, "its gain around the delays at high frequency could not be proved below 1")
    reason = f"its gain around the delays is {gain:.4g} at high frequency, and must be below 1"
    if len(np.unique(delays)) > 1:
        reason += " for stability to survive the smallest change in a delay"
    return Stability(False, reason, frequency=math.inf)


def _tail(net: Network, neutral: bool) -> tuple[float, float] | None:
    """A frequency beyond which f has no zero in the right half-plane, and the argument of f there."""
    w = 2 * net.rates.max()
    for _ in range(40):
        values = net.chain(net.factors(np.array([w])))
        zero = np.zeros_like(values)
        proved, turn, _ = _prove(net, zero, net.far_radii(w), zero, values, neutral)
        if proved[0]:
            return w, turn[0]
        w *= 4
    return None


def _walk(
    net: Network, neutral: bool, top: float, top_angle: float, deadline: float, limit: int
) -> Stability:
    bottom = net.rates.min() / 4
    edges = np.r_[0.0, np.geomspace(bottom, top, 2 + int(6 * math.log10(top / bottom)))]
    pending = np.column_stack([edges[:-1], edges[1:]])
    mesh, angle, tried = [edges], 0.0, 0
    while len(pending):
        if len(pending) > _CROWD and len(net.delays):  # a gain far too high: one pole settles it
            starts = 1j * pending[:: len(pending) // 16, 0] + 1 / net.delays.max()
            for pole in net.zeros_near(starts):
                reason = f"it has poles in the right half-plane, one at {pole.real:.4g}{pole.imag:+.4g}j"
                return Stability(False, reason)
        failed = []
        for part in batches(pending, net.W.size):
            tried += len(part)
            if tried > limit or time.monotonic() > deadline:
                return Stability(
                    None, f"no proof was found in {tried} frequency intervals or the time allowed"
                )
            low, high = part.T
            centre, radius = net.disks(low, high)
            ends = (net.chain(net.factors(w)) for w in (low, high))
            wide = neutral | ((high - low) * net.delays.max(initial=0.0) > _MANY_TURNS)
            proved, turn, blurred = _prove(net, centre, radius, next(ends), next(ends), wide)
            narrow = (radius <= 1e-4 * np.abs(centre)).all(axis=1)
            lost = ~proved & ((blurred & narrow) | (high - low <= 1e-14 * high) | (high < 1e-40 * bottom))
            if lost.any():
                w = float(low[lost].min())
                w = w if w > 1e-6 * bottom else 0.0
                where = f"on the imaginary axis at frequency {w:.6g}" if w else "at s = 0"
                return Stability(False, f"it has a pole {where}, or within rounding of it", frequency=w)
            angle += turn[proved].sum()
            failed.append(part[~proved])
        low, high = np.concatenate(failed).T
        cuts = np.where(low > 0, low + np.outer([1 / 3, 2 / 3], high - low), np.outer([1 / 9, 1 / 3], high))
        mesh.append(cuts.ravel())
        pending = np.column_stack([np.r_[low, cuts.ravel()], np.r_[cuts.ravel(), high]])
    # The last sum vanishes unless rounding gave the two poles of a pair lags that are not conjugate.
    exact = (top_angle - angle + np.angle(-net.poles).sum()) / np.pi
    count, points = round(exact), np.sort(np.concatenate(mesh))
    if abs(exact - count) > 0.05 or count < 0:
        return Stability(None, "rounding spoiled the count of poles; a better scaled model would help")
    if count:
        reason = f"it has {count} pole{'s' if count > 1 else ''} in the right half-plane"
        return Stability(False, reason, count, mesh=points)
    return Stability(True, "every pole is in the left half-plane", 0, mesh=points)


def _prove(
    net: Network, centre: Array, radius: Array, start: Array, end: Array, wide: Array | bool
) -> tuple[Array, Array, Array]:
    """For each set of disks: whether f is non-zero on it, how far f turns, and whether rounding is to blame.

    With N = I - W·centre and X = N^-1 W, f = det(N) det(I - X·delta) for some |delta| <= radius. If
    Y = |X|·radius contracts, no eigenvalue of X·delta reaches the unit circle. Then log det(I - X·delta) is
    -trace(X·delta), give or take -log det(I - Y) - trace(Y), which picks the right multiple of 2 pi.
    `wide` marks the sets in which a delay's disk would not shrink if the interval were split.
    """
    eye = np.eye(len(net.W))
    inverse = solve_each(eye - net.W * centre[:, None, :], eye)
    X = inverse @ net.W
    blur = np.abs(inverse) @ (net.error * (np.abs(centre) + radius)[:, None, :])
    Y = np.abs(X) * radius[:, None, :] + blur
    safe = contracts(Y)
    slack = np.full(len(Y), np.inf)
    slack[safe] = -np.linalg.slogdet(eye - Y[safe])[1] - np.trace(Y[safe], axis1=1, axis2=2)
    proved = slack < 1.4
    turn = np.zeros(len(Y))
    before, after = (np.linalg.slogdet(eye - net.W * at[proved, None, :])[0] for at in (start, end))
    guess = -(np.diagonal(X, axis1=1, axis2=2) * (end - start))[proved].sum(axis=1).imag
    turn[proved] = guess + np.angle(after / before * np.exp(-1j * guess))
    if np.any(wide):  # take the turn from the eigenvalues themselves
        rest = np.flatnonzero(wide & ~proved & np.isfinite(Y).all(axis=(1, 2)))
        rest = rest[safe[rest] | _scaled_norm_contracts(X[rest] * radius[rest, None, :], blur[rest])]
        for sign, at in ((-1, start), (1, end)):
            values = np.linalg.eigvals(X[rest] * (at - centre)[rest, None, :])
            turn[rest] += sign * np.angle(1 - values).sum(axis=1)
        proved[rest] = True
    blurred = ~proved
    blurred[blurred] = ~contracts(2 * blur[blurred])
    return proved, turn, blurred


def _scaled_norm_contracts(M: Array, blur: Array) -> Array:
    """A sharper test than `contracts`, which keeps the phases: the 2-norm after a diagonal scaling."""
    squares = np.abs(M) ** 2 * (1 - np.eye(M.shape[-1]))
    d = np.ones(M.shape[:2])
    for _ in range(40):  # Osborne's balancing, damped, with a floor for reducible matrices
        scaled = squares * d[:, :, None] / d[:, None, :]
        d *= ((scaled.sum(axis=1) + 1e-9) / (scaled.sum(axis=2) + 1e-9)) ** 0.3
    ratio = np.sqrt(d[:, :, None] / d[:, None, :])
    return np.linalg.norm(M * ratio, 2, axis=(1, 2)) + np.linalg.norm(blur * ratio, axis=(1, 2)) < 1 - 1e-9
