"""A transfer matrix as a system.

Stable elements keep their own states, since a spare stable mode harms nothing. An integrator or unstable
pole that several elements share must become one state: a second copy could not be stabilized.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import schur, solve_sylvester

from .arrays import Array, equilibrate
from .element import Element
from .system import System, append

Place = tuple[int, int]
Matrix = Sequence[Sequence[Element]]

_SHARED = 1e-10  # modes that differ by less, relatively, are one mode
_AXIS = 1e-6  # a pole with less damping is treated with the unstable ones


def realize(G: Matrix) -> System:
    """The system of a matrix of elements."""
    places = [(i, j) for i, row in enumerate(G) for j, g in enumerate(row) if not g.is_zero]
    lasting = [(i, j) for i, j in places if _lasting(G[i][j].poles).any() and not cancelled_poles(G[i][j])]
    groups = [group for group in _connected(lasting) if len(group) > 1]
    alone = [place for place in places if not any(place in group for group in groups)]
    total = _assemble(G, {(i, j): (G[i][j].delay, 0.0) for i, j in alone}, merge=False)
    for group in groups:
        total = total + min((_assemble(G, split, merge=True) for split in _splits(G, group)), key=_order)
    return total


def cancelled_poles(g: Element) -> list[complex]:
    """The poles of an element, not in the left half-plane, that its own numerator cancels."""
    poles = g.poles
    return [
        complex(p)
        for p in poles[_lasting(poles)]
        if abs(np.polyval(g.num, p)) <= 1e-8 * np.polyval(np.abs(g.num), abs(p))
    ]


def _order(system: System) -> int:
    return system.order


def _lasting(poles: Array) -> Array:
    return poles.real >= -_AXIS * np.abs(poles)


def _connected(places: list[Place]) -> list[list[Place]]:
    """Group the places that are linked through common rows and columns."""
    groups: list[list[Place]] = []
    for i, j in places:
        linked = [group for group in groups if any(i == k or j == l for k, l in group)]
        groups = [group for group in groups if group not in linked]
        groups.append([place for group in linked for place in group] + [(i, j)])
    return groups


def _splits(G: Matrix, group: list[Place]) -> list[dict[Place, tuple[float, float]]]:
    """Each delay as (after, before) the dynamics: with one delay a row, and with one a column."""
    by_row, by_column = {}, {}
    for i, j in group:
        row = min(G[k][l].delay for k, l in group if k == i)
        column = min(G[k][l].delay for k, l in group if l == j)
        by_row[i, j] = (row, float(f"{G[i][j].delay - row:.13g}"))
        by_column[i, j] = (float(f"{G[i][j].delay - column:.13g}"), column)
    return [by_row, by_column]


def _assemble(G: Matrix, split: dict[Place, tuple[float, float]], merge: bool) -> System:
    """Delays, then dynamics, then delays; equal delays of one signal are one channel."""
    p, m = len(G), len(G[0])
    if not split:
        return System.gain(np.zeros((p, m)))
    after = [(i, late) for (i, _), (late, _) in split.items()]
    before = [(j, early) for (_, j), (_, early) in split.items()]
    outputs, inputs = sorted(set(after)), sorted(set(before))
    core = append(*(G[i][j].rational_part for i, j in split)).connect(
        np.eye(len(inputs))[[inputs.index(key) for key in before]],
        np.eye(len(outputs))[:, [outputs.index(key) for key in after]],
    )
    if merge:
        core = _merge_lasting_modes(core)
    gather = System.delay([t for _, t in outputs]).connect(
        np.eye(len(outputs)), np.eye(p)[:, [i for i, _ in outputs]]
    )
    spread = System.delay([t for _, t in inputs]).connect(
        np.eye(m)[[j for j, _ in inputs]], np.eye(len(inputs))
    )
    return gather * core * spread


def _merge_lasting_modes(core: System) -> System:
    """Drop the copies of modes that do not decay; the system is unchanged where there are none."""
    sizes = np.abs(np.linalg.eigvals(core.A))
    rate = np.exp(np.log(sizes[sizes > 0]).mean()) if sizes.any() else 1.0
    T, Q, k = schur(core.A / rate, sort=lambda re, im: re >= -_AXIS * np.hypot(re, im))
    B, C = Q.T @ core.B / rate, core.C @ Q
    X = solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if k < len(T) else np.zeros((k, 0))
    Au, Bu, Cu = T[:k, :k], B[:k] - X @ B[k:], C[:, :k]
    stable = System(T[k:, k:] * rate, B[k:] * rate, C[:, k:] + Cu @ X, core.D)
    r, c = equilibrate(np.abs(core.response(rate * (0.618 + 1.3j))))
    reach = _reachable(Au, Bu / c)
    Au, Bu, Cu = reach.T @ Au @ reach, reach.T @ Bu, Cu @ reach
    seen = _reachable(Au.T, Cu.T / r)
    if seen.shape[1] == k:
        return core
    return stable + System(seen.T @ Au @ seen * rate, seen.T @ Bu * rate, Cu @ seen, 0 * core.D)


def _reachable(A: Array, B: Array) -> Array:
    """An orthonormal basis of the states that the inputs can move."""
    basis, new, size = np.zeros((len(A), 0)), B, np.linalg.norm(B)
    while new.size and basis.shape[1] < len(A):
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        U, values, _ = np.linalg.svd(new, full_matrices=False)
        U = U[:, values > _SHARED * size]
        basis, new, size = np.hstack([basis, U]), A @ U, np.linalg.norm(A)
    return basis
