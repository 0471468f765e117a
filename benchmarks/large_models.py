"""Seeded plants of several kinds with hundreds of states, and their closed-loop norms by other code."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import minimize_scalar


def flexible_structure(states, seed=0):
    """Modes with 1 % damping in a dense basis, and two forces with a rate sensor at each."""
    random, w = np.random.default_rng(seed), np.geomspace(0.5, 300, states // 2)
    A = np.kron(np.diag(w), [[-0.01, 1], [-1, -0.01]])
    Q, w = np.linalg.qr(random.normal(size=A.shape))[0], np.repeat(w, 2)[:, None]
    B = Q @ (random.normal(size=(states, 2)) * (np.arange(states) % 2)[:, None] / w**0.3)
    B1, seen = (Q @ (random.normal(size=(states, 1)) / w**0.5) for _ in range(2))
    return _with_effort(Q @ A @ Q.T, B, B.T, B1, seen.T, 1.0)


def rod(states, seed=0, reaction=0.0, flow=0.0):
    """Diffusion on (0, π) with two heaters and two sensors. A reaction above k² makes k modes unstable."""
    random, h = np.random.default_rng(seed), np.pi / (states + 1)
    ahead, behind = np.eye(states, k=1), np.eye(states, k=-1)
    A = (ahead + behind - 2 * np.eye(states)) / h**2 + flow * (behind - np.eye(states)) / h
    x = np.linspace(0, 1, states)[:, None]

    def patches(*centers):
        return 1.0 * (np.abs(x - centers - random.uniform(-0.03, 0.03, len(centers))) < 0.06)

    B, C, B1, seen = patches(0.25, 0.7), patches(0.33, 0.8).T, patches(0.1, 0.55), patches(0.45, 0.9).T
    return _with_effort(A + reaction * np.eye(states), 8 * B, 8 * C / states, 8 * B1, 8 * seen / states, 0.1)


def plate(states, seed=0):
    """Heat conduction on a square grid, with three heaters and three sensors at random places."""
    random, side = np.random.default_rng(seed), round(states**0.5)
    line = (np.eye(side, k=1) + np.eye(side, k=-1) - 2 * np.eye(side)) * (side / np.pi) ** 2
    points = np.array(np.meshgrid(*2 * [np.linspace(0, 1, side)])).reshape(2, -1, 1)

    def spots(count):
        return np.exp(-60 * ((points - random.uniform(0.2, 0.8, (2, 1, count))) ** 2).sum(axis=0))

    A = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)
    B, C, B1, seen = (20 * spots(count) for count in (3, 3, 2, 2))
    return _with_effort(A, B, C.T / states, B1, seen.T / states, 0.1)


def mass_chain(states, seed=0):
    """Uneven masses and springs between two walls, with two forces. Each has a rate and a position sensor."""
    random, count = np.random.default_rng(seed), states // 2
    stretch = np.eye(count + 1, count) - np.eye(count + 1, count, -1)
    K = stretch.T * random.uniform(0.7, 1.3, count + 1) @ stretch * (count / np.pi) ** 2
    inverse_mass, I = np.diag(1 / random.uniform(0.7, 1.3, count)), np.eye(count)
    A = np.block([[0 * I, I], [-inverse_mass @ K, -inverse_mass @ (0.02 * I + 0.002 * K)]])

    def at(*places):
        return I[:, (np.array(places) * count).astype(int)]

    B, B1 = (np.vstack([0 * M, inverse_mass @ M]) * count for M in (at(0.13, 0.71), at(0.4)))
    C = np.kron(np.eye(2), at(0.13, 0.71).T)
    return _with_effort(A, B, C, B1, np.kron([[1, 0]], at(0.3, 0.55).T), 1.0)


def _with_effort(A, B, C, B1, seen, weight):
    """The plant whose z holds the signals `seen` and the weighted inputs."""
    outputs, inputs = len(seen), B.shape[1]
    D12 = weight * np.eye(outputs + inputs, inputs, -outputs)
    return {"A": A, "B": B, "C": C, "B1": B1, "C1": np.pad(seen, ((0, inputs), (0, 0))), "D12": D12}


def norm_by_scipy(plant, controller, norm):
    """The norm under a P or PI controller, by a Lyapunov equation or the Hamiltonian's eigenvalues."""
    A, B, C, B1, C1, D12 = (plant[key] for key in ("A", "B", "C", "B1", "C1", "D12"))
    D21 = plant.get("D21", np.zeros((len(C), B1.shape[1])))
    p, m, kp, ki = len(C), B.shape[1], controller.kp, controller.ki
    # The integrators act on the outputs, or behind ki if the inputs are fewer.
    into, out = (np.eye(p), ki) if p <= m else (ki, np.eye(m))
    if not ki.any():
        into, out = into[:0], out[:, :0]
    u, by_w, extra = -np.hstack([kp @ C, out]), -kp @ D21, ((0, 0), (0, len(into)))
    A = np.vstack([np.pad(A, extra) + B @ u, np.pad(into @ C, extra)])
    B, C = np.vstack([B1 + B @ by_w, into @ D21]), np.pad(C1, extra) + D12 @ u
    D = plant.get("D11", 0) + D12 @ by_w
    poles, vectors = np.linalg.eig(A)
    if not poles.real.max() < 0:
        return np.inf
    if norm == "h2":
        return float(np.sqrt(np.trace(C @ solve_continuous_lyapunov(A, -B @ B.T) @ C.T)))

    def gain(w):
        return np.linalg.norm(C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B) + D, 2)

    # The modes suggest where to start. Then the level rises until no frequency crosses it.
    grid = np.unique(np.r_[0.0, np.abs(poles.imag), np.geomspace(1e-4, 1e3, 300)])
    modal = (C @ vectors) / (1j * grid[:, None, None] - poles) @ np.linalg.solve(vectors, B) + D
    k = int(np.linalg.norm(modal, 2, axis=(1, 2)).argmax())
    around = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    best = max(gain(grid[k]), -minimize_scalar(lambda w: -gain(w), bounds=around).fun, np.linalg.norm(D, 2))
    while True:
        level = best * (1 + 1e-5)
        R = np.linalg.inv(level**2 * np.eye(D.shape[1]) - D.T @ D)
        F, Q = A + B @ R @ D.T @ C, C.T @ (np.eye(len(D)) + D @ R @ D.T) @ C
        roots = np.linalg.eigvals(np.block([[F, level * B @ R @ B.T], [-Q / level, -F.T]]))
        w = np.sort(np.r_[0.0, roots.imag[(roots.imag > 0) & (np.abs(roots.real) < 1e-5 * roots.imag)]])
        best = max([best, *map(gain, (w[1:] + w[:-1]) / 2)])
        if best <= level:
            return float(best)
