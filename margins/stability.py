"""Internal stability with exact delays, by the argument principle with a proof for every step.

The imaginary axis is cut into intervals. On each, a small-gain bound over the disks of `network` proves that
f(s) has no zero and fixes how far its argument turns. An interval without a proof is split. One more bound
covers all of the right half-plane beyond the last interval. Nothing is sampled, so a narrow resonance cannot
slip between grid points.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import matrix_balance, schur

from lmi import Deadline
from lmi.lyapunov import triangular_gramian
from lmi.resolvent import resolving_frequencies

from .balancing import balance
from .effort import affordable, too_large
from .network import Network, network
from .split import SplitLoop
from .system import Array, DelaySystem, batches, contracts, has_cycle, ports, solve_each, worst_over_phases

MAX_INTERVALS = 400_000
_MANY_STATES = 60
_CROWD = 4000  # intervals without a proof, at which it pays to look for one unstable pole instead
_MAX_SLACK = 1.4  # radians at each end of an interval; together under pi, so the turn is not ambiguous
_NEWTON_SOLVES = 1000  # at most, in that search
_NARROW = 1e-4  # the relative width of an interval at which rounding, and not the width, fails a proof
_SECOND_TRY = 5000  # intervals for telling a slow pole from the axis in a stiff system
_MANY_TURNS = 200.0  # radians of a delay within one interval


@dataclass(frozen=True, eq=False)
class Stability:
    """The verdict of a stability test.

    Attributes
    ----------
    stable : bool or None
        None where the test cannot tell.
    reason : str
        Why, as a clause.
    unstable_poles : int or None
        The number of poles in the right half-plane, where it is known.
    frequency : float or None
        That of a pole on the axis; infinite for a neutral loop whose gain does not fall below one.
    mesh : array
        The ends of the proof's intervals, which crowd wherever a pole is near the axis.
    """

    stable: bool | None
    reason: str
    unstable_poles: int | None = None
    frequency: float | None = None
    mesh: Array = field(default_factory=lambda: np.zeros(1), repr=False)


def check_stability(
    system: DelaySystem, time_limit: Deadline | float = 60.0, resolution: float = 0.0
) -> Stability:
    """Whether every mode of the system decays, hidden ones too.

    A pole that rounding, or `resolution`, cannot tell from the imaginary axis is not stable. Nor is a neutral
    loop that an arbitrarily small change in its delays would destabilize.

    Returns
    -------
    Stability
        The verdict, its reason, and the mesh for `peak_gain`.
    """
    deadline = Deadline.of(time_limit)
    if not len(system.A) + len(system.delays):
        return Stability(True, "it has no dynamics", 0)
    if reason := too_large(len(system.A) + len(system.delays), deadline):
        return Stability(None, reason)
    if len(system.A) > _MANY_STATES and not len(system.delays) and (verdict := _by_lyapunov(system.A)):
        return verdict
    p, m = ports(system)
    D = system.D[p:, m:]
    neutral = has_cycle(D)
    net = network(system, resolution)
    with np.errstate(all="ignore"):
        tail = _tail(net, neutral, deadline)
        if tail is None:
            return _without_roll_off(D, system.delays, deadline)
        verdict = _walk_network(net, neutral, *tail, deadline, MAX_INTERVALS)
        if verdict.frequency is not None and verdict.frequency < 1e-4 * net.rates.max():
            net = network(system, resolution, keep_basis=True)
            if tail := _tail(net, neutral, deadline):
                second = _walk_network(net, neutral, *tail, deadline, _SECOND_TRY)
                return verdict if second.unstable_poles is None else second
        return verdict


def _by_lyapunov(A: Array) -> Stability | None:
    """If A P + P A' < 0, then A has as many unstable poles as P has negative eigenvalues.

    For many states this proof is far quicker than the walk along the axis. None if rounding could spoil it.
    """
    if (proof := lyapunov_inertia(A)) is None:
        return None
    count, T = proof
    return _counted(count, resolving_frequencies(np.linalg.eigvals(T)))


def lyapunov_inertia(A: Array) -> tuple[int, Array] | None:
    """The number of unstable poles, with a Schur form of A. None if rounding could spoil that proof."""
    with np.errstate(all="ignore"):
        A, eye = matrix_balance(A, permute=False)[0], np.eye(len(A))
        T, U = schur(A)
        P = U @ triangular_gramian(T, eye) @ U.T
        P = (P + P.T) / 2
        product, rounding = A @ P, len(A) * np.finfo(float).eps
        blur = 2 * rounding * np.linalg.norm(np.abs(A) @ np.abs(P))
        if not np.linalg.norm(product + product.T + eye) + blur < 0.5:
            return None
    # Scaling by powers of two is exact and keeps the signs. A slow integrator makes a few entries huge.
    sizes = np.ldexp(1.0, np.frexp(np.sqrt(np.abs(P).max(axis=0)))[1])
    values = np.linalg.eigvalsh(P / np.outer(sizes, sizes))
    if np.abs(values).min() <= rounding * np.abs(values).max():
        return None
    return int((values < 0).sum()), T


def _counted(count: int, mesh: Array) -> Stability:
    if count:
        reason = f"it has {count} pole{'s' if count > 1 else ''} in the right half-plane"
        return Stability(False, reason, count, mesh=mesh)
    return Stability(True, "every pole is in the left half-plane", 0, mesh=mesh)


def _without_roll_off(D: Array, delays: Array, deadline: Deadline) -> Stability:
    def radius(phases: Array) -> Array:
        return np.abs(np.linalg.eigvals(D * phases[:, None, :])).max(axis=1)

    gain = worst_over_phases(radius, delays, deadline) if len(D) else 0.0
    if gain < 1 - 1e-12:
        return Stability(None, "its gain around the delays at high frequency could not be proved below 1")
    reason = f"its gain around the delays is {gain:.4g} at high frequency, and must be below 1"
    if len(np.unique(delays)) > 1:
        reason += " for stability to survive the smallest change in a delay"
    return Stability(False, reason, frequency=math.inf)


def _tail(net: Network, neutral: bool, deadline: Deadline) -> tuple[float, float] | None:
    """A frequency beyond which f has no zero in the right half-plane, and the argument of f there."""
    w = 2 * net.rates.max()
    for _ in range(40):
        values = net.chain(net.factors(np.array([w])))
        zero = np.zeros_like(values)
        proved, turn, _ = _prove(net, zero, net.far_radii(w), zero, values, neutral)
        if proved[0]:
            return w, turn[0]
        if deadline.expired:
            break
        w *= 4
    return None


def _walk_network(
    net: Network, neutral: bool, top: float, top_angle: float, deadline: Deadline, limit: int
) -> Stability:
    def prove(low: Array, high: Array) -> tuple[Array, Array, Array]:
        centre, radius = net.disks(low, high)
        start, end = (net.chain(net.factors(w)) for w in (low, high))
        wide = neutral | ((high - low) * net.delays.max(initial=0.0) > _MANY_TURNS)
        proved, turn, blurred = _prove(net, centre, radius, start, end, wide)
        return proved, turn, blurred & (radius <= _NARROW * np.abs(centre)).all(axis=1)

    def unstable_poles(w: Array) -> Array:
        if not len(net.delays) or not affordable(len(net.W), _NEWTON_SOLVES, deadline):
            return np.zeros(0)
        return net.zeros_near(1j * w + 1 / net.delays.max())

    # The sum vanishes unless rounding gave the two poles of a pair lags that are not conjugate.
    top_angle += np.angle(-net.poles).sum()
    return _walk(prove, net.W.size, net.rates.min() / 4, top, top_angle, deadline, limit, unstable_poles)


def check_split_loop(loop: SplitLoop, time_limit: Deadline | float = 60.0) -> Stability | None:
    """As `check_stability`, with work that grows with the number of signals and not of elements.

    The answer is None if the loop gain cannot be shown to fall below one by the sizes of its entries.
    """
    if not loop.is_proper:
        return None

    def prove(low: Array, high: Array) -> tuple[Array, Array, Array]:
        X, slope, blur = loop.enclose_matrix(low, high).relative_change()
        proved = _slack(np.abs(slope) + blur) < _MAX_SLACK
        start, end = (loop.matrix(1j * w[proved]) for w in (low, high))
        guess = np.einsum("nij,nji->n", X[proved], end - start).imag
        turn = np.zeros(len(low))
        turn[proved] = _nearest_turn(start, end, guess)
        blurred = ~proved & (high - low <= _NARROW * np.maximum(high, loop.rates.min()))
        if blurred.any():  # M may be within rounding of singular at the lower end
            blurred[blurred] = ~contracts(
                2 * loop.enclose_matrix(low[blurred], low[blurred]).relative_change()[2]
            )
        return proved, turn, blurred

    with np.errstate(all="ignore"):
        tail = _split_tail(loop)
        if tail is None:
            return None
        return _walk(prove, loop.entries, loop.rates.min() / 4, *tail, Deadline.of(time_limit), MAX_INTERVALS)


def _split_tail(loop: SplitLoop) -> tuple[float, float] | None:
    """As `_tail`. det M is det(I + GK) times the characteristic function of each side's states."""
    tops = 2 * loop.rates.max() * 4.0 ** np.arange(30)
    top = next((w for w in tops if contracts(loop.far_gain(np.array([w])))[0]), None)
    if top is None:
        return None
    # Each of these factors is I + E with |E| a contraction, so its eigenvalues never circle the origin.
    s, angle, gain = np.array([1j * top]), 0.0, np.eye(loop.plant.shape[0])
    for side in (loop.plant, loop.controller):
        (p, m), P, n = side.shape, side.matrix(s)[0], side.rest.order
        gain = gain @ (P[:p, :m] - P[:p, m:] @ np.linalg.solve(P[p:, m:], P[p:, :m]))
        P[p : p + n] /= s
        angle += n * np.pi / 2 + np.angle(np.linalg.eigvals(P[p:, m:])).sum()
    return float(top), angle + np.angle(1 + np.linalg.eigvals(gain)).sum()


def _walk(
    prove: Callable[[Array, Array], tuple[Array, Array, Array]],
    entries: int,
    bottom: float,
    top: float,
    top_angle: float,
    deadline: Deadline,
    limit: int,
    unstable_poles: Callable[[Array], Array] | None = None,
) -> Stability:
    """Count the zeros of f in the right half-plane from its turn along the axis, up to `top`.

    `prove` says of each interval whether f has no zero on it, how far f turns, and whether rounding rules out
    a proof. `top_angle` is the turn of f along the far arc, from the real axis to j·top.
    """
    edges = np.r_[0.0, np.geomspace(bottom, top, 2 + int(6 * math.log10(top / bottom)))]
    pending = np.column_stack([edges[:-1], edges[1:]])
    mesh, angle, tried = [edges], 0.0, 0
    while len(pending):
        if len(pending) > _CROWD and unstable_poles:  # a gain far too high: one pole settles it
            for pole in unstable_poles(pending[:: len(pending) // 16, 0]):
                reason = f"it has poles in the right half-plane, one at {pole.real:.4g}{pole.imag:+.4g}j"
                return Stability(False, reason)
        failed = []
        for part in batches(pending, entries):
            tried += len(part)
            if tried > limit:
                return Stability(None, f"no proof was found in {limit} frequency intervals")
            if deadline.expired:
                return Stability(None, "no proof was found in the time allowed")
            low, high = part.T
            proved, turn, blurred = prove(low, high)
            lost = ~proved & (blurred | (high - low <= 1e-14 * high) | (high < 1e-40 * bottom))
            if lost.any():
                w = float(low[lost].min())
                return pole_on_axis(w if w > 1e-6 * bottom else 0.0)
            angle += turn[proved].sum()
            failed.append(part[~proved])
        low, high = np.concatenate(failed).T
        cuts = np.where(low > 0, low + np.outer([1 / 3, 2 / 3], high - low), np.outer([1 / 9, 1 / 3], high))
        mesh.append(cuts.ravel())
        pending = np.column_stack([np.r_[low, cuts.ravel()], np.r_[cuts.ravel(), high]])
    exact = (top_angle - angle) / np.pi
    count, points = round(exact), np.sort(np.concatenate(mesh))
    if abs(exact - count) > 0.05 or count < 0:
        return Stability(None, "rounding spoiled the count of poles; a better scaled model would help")
    return _counted(count, points)


def pole_on_axis(frequency: float) -> Stability:
    """The verdict on a loop with a pole at j·frequency."""
    where = f"on the imaginary axis at frequency {frequency:.6g}" if frequency else "at s = 0"
    return Stability(False, f"it has a pole {where}, or within rounding of it", frequency=frequency)


def _slack(Y: Array) -> Array:
    """How far log det(I + Z) can be from trace(Z) if |Z| <= Y; infinite unless Y contracts."""
    safe, slack = contracts(Y), np.full(len(Y), np.inf)
    slack[safe] = -np.linalg.slogdet(np.eye(Y.shape[-1]) - Y[safe])[1] - np.trace(Y[safe], axis1=1, axis2=2)
    return slack


def _nearest_turn(start: Array, end: Array, guess: Array) -> Array:
    """The turn of the determinant between two matrices that is within pi of `guess`."""
    before, after = np.linalg.slogdet(start)[0], np.linalg.slogdet(end)[0]
    return guess + np.angle(after / before * np.exp(-1j * guess))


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
    slack = _slack(Y)
    safe, proved = np.isfinite(slack), slack < _MAX_SLACK
    turn = np.zeros(len(Y))
    before, after = (eye - net.W * at[proved, None, :] for at in (start, end))
    guess = -(np.diagonal(X, axis1=1, axis2=2) * (end - start))[proved].sum(axis=1).imag
    turn[proved] = _nearest_turn(before, after, guess)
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
    if not len(M):
        return np.zeros(0, bool)
    d = balance(M, floor=1e-9)
    ratio = d[:, :, None] / d[:, None, :]
    return np.linalg.norm(M * ratio, 2, axis=(1, 2)) + np.linalg.norm(blur * ratio, axis=(1, 2)) < 1 - 1e-9
