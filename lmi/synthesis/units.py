"""Units and a state basis in which the data are of order one, whatever the user's were."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eig, matrix_balance

from lmi.lyapunov import gramian
from lmi.synthesis.feedback import Array, ClosedLoop, Iteration, OpenLoop, Outcome, Task


@dataclass(frozen=True, eq=False)
class Balanced:
    """A task in balanced units, and the factors that take its gains, norms and rates back."""

    task: Task
    gain: Array
    level: float
    rate: float

    def restore(self, outcome: Outcome) -> Outcome:
        """The outcome in the user's units."""
        factors = {"start": 1.0, "margin": 1.0, "shift": self.rate, "abscissa": self.rate, "norm": self.level}
        history = tuple(Iteration(x.phase, float(x.value * factors[x.phase])) for x in outcome.history)
        return Outcome(outcome.status, tuple(K * self.gain for K in outcome.gains), history)


def balance(task: Task) -> Balanced:
    """Scale time, u, y, w and z by the frequency response, and take a balanced realization.

    Returns
    -------
    Balanced
        The `task` in those units, and the factors that take its answers back.
    """
    plant, core = evened(task.plant), evened(task.core)
    own = rates(core)
    rate = float(np.sqrt(np.exp(np.log(own).mean()) * own[len(own) // 2]))  # slow poles act as integrators
    u, y = signal_sizes(core if task.norm == "none" else plant, rate)
    plant = plant.scaled(u, y, rate=rate)
    size = _response_size(plant, 1.0)
    (nz, nw), (dw, dz) = plant.D11.shape, task.uncertain
    w = 1 / (_largest(size[nz:, dw:nw]) or 1.0)
    z = _largest(size[dz:nz, nw:]) or _largest(size[dz:nz, dw:nw]) * w or 1.0
    # The two ends of the uncertainty share one size, so that its bound stays at one.
    shared = np.sqrt((_largest(size[:dz, nw:]) or 1.0) / (_largest(size[nz:, :dw]) or 1.0))
    sizes = np.where(np.arange(nw) < dw, shared, w), np.where(np.arange(nz) < dz, shared, z)
    level = z / w * (np.sqrt(rate) if task.norm == "h2" else 1.0)
    gain = np.outer(u, 1 / y)
    scaled = replace(
        task,
        plant=balanced_basis(plant.scaled(w=sizes[0], z=sizes[1])),
        core=balanced_basis(core.scaled(u, y, rate=rate)),
        limit=task.limit / gain,
        gamma=None if task.gamma is None else task.gamma / level,
        decay=task.decay / rate,
        margin=task.margin / rate,
    )
    return Balanced(scaled, gain, float(level), rate)


def rates(plant: OpenLoop) -> Array:
    """The sizes of the poles that feedback can move, rising, less those at the origin. Never empty."""
    poles, left, right = eig(plant.A, left=True)
    order = np.argsort(np.abs(poles))
    poles, left, right = poles[order], left[:, order], right[:, order]
    sizes, scale = np.abs(poles), np.linalg.norm(plant.A)
    kept = np.ones(len(poles), bool)
    for k in range(1, len(poles) + 1):
        # Rounding scatters a k-fold pole at zero by the k-th root of its error, but the mean stays put.
        centered = k == 1 or abs(poles[:k].sum()) <= min(0.5 * sizes[k - 1], 1e-8 * scale)
        if centered and sizes[k - 1] <= scale * 1e-14 ** (1 / min(k, 4)):
            kept[:k] = False
    # A slow pole near them is scattered too: ill conditioned, and as far from the others as from zero.
    error = 1e-13 * scale / np.maximum(np.abs((left.conj() * right).sum(axis=0)), 1e-300)
    apart = (np.abs(poles[:, None] - poles) < 0.2 * sizes).sum(axis=0) == 1
    kept &= ~(apart & (sizes < np.minimum(error, 1e-4 * scale)))
    linked = kept.copy()
    for M, vectors in ((plant.C2, right), (plant.B2.T, left)):
        linked &= (np.abs(M @ vectors) > 1e-11 * np.linalg.norm(M, axis=1)[:, None]).any(axis=0)
    if linked.any():
        return sizes[linked]
    return sizes[kept] if kept.any() else np.ones(1)


def signal_sizes(plant: OpenLoop, rate: float) -> tuple[Array, Array]:
    """Sizes of u and y that even out the rows and columns of the response near the frequency `rate`.

    All of w counts as one more column and all of z as one more row, which sizes the feedforward gains too.
    """
    (nz, nw), size = plant.D11.shape, _response_size(plant, rate)
    size = np.vstack([np.linalg.norm(size[:nz], axis=0), size[nz:]])
    size = np.column_stack([np.linalg.norm(size[:, :nw], axis=1), size[:, nw:]])
    linked = size > 0
    logs = np.log(_or_one(size))
    # A least-squares fit of the logarithms removes the units; two sweeps then let the large entries rule.
    normal = np.block([[np.diag(linked.sum(axis=1)), linked], [linked.T, np.diag(linked.sum(axis=0))]])
    fit = np.linalg.lstsq(normal, np.r_[logs.sum(axis=1), logs.sum(axis=0)], rcond=1e-10)[0]
    u = np.exp(-fit[len(size) :])
    for _ in range(2):
        y = _or_one(np.linalg.norm(size * u, axis=1))
        u = 1 / _or_one(np.linalg.norm(size / y[:, None], axis=0))
    common = np.exp(np.log(u[1:]).mean())  # only the ratio of u to y matters
    return u[1:] / common, y[1:] / common


def evened(plant: OpenLoop) -> OpenLoop:
    """The plant with each state scaled by a power of two, which is exact."""
    n = len(plant.A)
    M = np.zeros((n + 1, n + 1))
    M[:n, :n] = np.abs(plant.A) * (1 - np.eye(n))
    B, C = np.abs(np.hstack([plant.B1, plant.B2])), np.abs(np.vstack([plant.C1, plant.C2]))
    typical = np.median(rates(plant))
    M[:n, n] = typical * (B / _or_one(B.max(axis=0))).max(axis=1)
    M[n, :n] = typical * (C.T / _or_one(C.max(axis=1))).max(axis=1)
    d = matrix_balance(M, permute=False, separate=True)[1][0][:n]
    return plant.in_basis(np.diag(d), np.diag(1 / d))


def balanced_basis(plant: OpenLoop) -> OpenLoop:
    """The plant in the basis that balances its Gramians, after a shift that makes it stable."""
    shift = 1.5 * max(np.linalg.eigvals(plant.A).real.max(), 0.0) + 0.3
    A = plant.A - shift * np.eye(len(plant.A))
    B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
    return plant.in_basis(*balancing_transform(A, B, C))


def balanced_loop(loop: ClosedLoop) -> tuple[ClosedLoop, Array]:
    """A stable loop in its balanced basis, and the matrix that takes the old state to the new."""
    A, (d, _) = matrix_balance(loop.A, permute=False, separate=True)
    B, C, to_new = loop.B / d[:, None], loop.C * d, np.diag(1 / d)
    for _ in range(2):  # the Gramians of a badly skewed basis are only rough
        T, inverse = balancing_transform(A, *((B, C) if loop.D.size else (np.eye(len(A)),) * 2))
        A, B, C, to_new = inverse @ A @ T, inverse @ B, C @ T, inverse @ to_new
        if np.linalg.cond(T) < 1e3 or not loop.D.size:
            break
    return ClosedLoop(A, B, C, loop.D), to_new


def balancing_transform(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """T and its inverse for a stable system. A floor under the Gramians keeps hidden states in."""

    def root(M: Array, N: Array) -> Array:
        values, vectors = np.linalg.eigh(gramian(M, N))
        return vectors * np.sqrt(np.maximum(values, 1e-9 * values[-1] if values[-1] > 0 else 1.0))

    R, L = root(A, B), root(A.T, C.T)
    _, hankel, Vt = np.linalg.svd(L.T @ R)
    T = R @ Vt.T / np.sqrt(hankel)
    return T, np.linalg.inv(T)


def _response_size(plant: OpenLoop, rate: float) -> Array:
    """The mean magnitude of [z; y] over [w; u], right of the axis so that no undamped pole is hit."""
    s = rate * np.array([0.3, 1.0, 3.0]) * (0.2137 + 1j)
    B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
    X = np.linalg.solve(s[:, None, None] * np.eye(len(B)) - plant.A, B[None])
    size = np.abs(C @ X + np.block([[plant.D11, plant.D12], [plant.D21, plant.D22]])).mean(axis=0)
    rounding = 1e-11 * np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(X, axis=1).mean(axis=0))
    return np.where(size > rounding, size, 0.0)


def _largest(M: Array) -> float:
    return float(M.max(initial=0.0))


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
