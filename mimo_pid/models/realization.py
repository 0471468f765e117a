"""A transfer matrix as a system.

Stable elements keep their own states, since a spare stable mode harms nothing. An integrator or unstable
pole that several elements share must become one state: a second copy could not be stabilized.

Poles and residues that agree to ten digits count as the same.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .element import Element
from .modes import cancelled_poles, lasting, share_a_mode, split_modes
from .system import System, append

Place = tuple[int, int]
Matrix = Sequence[Sequence[Element]]


def realize(G: Matrix) -> System:
    """The system of a matrix of elements."""
    places = [(i, j) for i, row in enumerate(G) for j, g in enumerate(row) if not g.is_zero]
    shared = [(i, j) for i, j in places if lasting(G[i][j].poles).any() and not cancelled_poles(G[i][j])]
    groups = [group for group in _connected(G, shared) if len(group) > 1]
    alone = [place for place in places if not any(place in group for group in groups)]
    total = _assemble(G, {(i, j): (G[i][j].delay, 0.0) for i, j in alone}, merge=False)
    for group in groups:
        total = total + min((_assemble(G, split, merge=True) for split in _splits(G, group)), key=_order)
    return total


def _order(system: System) -> int:
    return system.order


def _connected(G: Matrix, places: list[Place]) -> list[list[Place]]:
    """Group the places that are linked through a common mode in a row or a column."""
    groups: list[list[Place]] = []
    for i, j in places:
        linked = [
            group
            for group in groups
            if any((i == k or j == l) and share_a_mode(G[i][j], G[k][l]) for k, l in group)
        ]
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
    rows, columns = [outputs.index(key) for key in after], [inputs.index(key) for key in before]
    wires = np.eye(len(inputs))[columns], np.eye(len(outputs))[:, rows]
    elements = [G[i][j] for i, j in split]
    core = append(*(g.rational_part for g in elements)).connect(*wires)
    if merge:
        decaying, clusters = split_modes(elements, rows, columns)
        core = min(core, sum(clusters, append(*decaying).connect(*wires)), key=_order)
    gather = System.delay([t for _, t in outputs]).connect(
        np.eye(len(outputs)), np.eye(p)[:, [i for i, _ in outputs]]
    )
    spread = System.delay([t for _, t in inputs]).connect(
        np.eye(m)[[j for j, _ in inputs]], np.eye(len(inputs))
    )
    return gather * core * spread
