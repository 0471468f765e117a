"""The search for the worst plant within an uncertainty.

A level is the largest singular value of a block M, and to first order it changes with each element of G
separately. So at each frequency every element takes the variant that raises it most, and that is repeated
from the new plant. This finds local maxima, from the nominal plant and from seeded random members.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..models import Array
from ..models.family import Family
from . import stacks
from .problem import LOOSE, Grid, Problem
from .stacks import adjoint, times

_SWEEPS = 4
_PROMISING = 0.75  # the level from which a frequency is searched from further starts
_ENTRIES = 2_000_000  # variants held at once
_FLANKS = np.exp([-0.12, -0.04, 0.0, 0.04, 0.12])


@dataclass(frozen=True, eq=False)
class Threat:
    """A member of a family at whose frequency `w` the bound `name` has a peak of this `level`."""

    name: str
    level: float
    w: float
    family: int
    choice: Array


def threats(problem: Problem, w: Array, x: Array, starts: int) -> list[Threat]:
    """The peaks found over the rising frequencies `w` and every family, the highest first."""
    found: list[Threat] = []
    for index, (_, family) in enumerate(problem.families):
        names = [name for name in ("ms", "mt", "mq") if name in problem.limits]
        blocks = [(name, 0) for name in names]
        blocks += [("coupling", j) for j in range(problem.outputs * ("coupling" in problem.limits))]
        parts = np.array_split(w, 1 + len(w) * family.variants[0].size * starts // _ENTRIES)
        searched = [_search(problem, family, part, x, blocks, starts) for part in parts]
        levels, choices = (np.concatenate(arrays, axis=2) for arrays in zip(*searched, strict=True))
        for block, level, choice in zip(blocks, levels, choices, strict=True):
            padded = np.pad(level, ((0, 0), (1, 1)))
            peaks = np.argwhere((level > padded[:, :-2]) & (level >= padded[:, 2:]))
            peaks = peaks[np.argsort(-level[tuple(peaks.T)], kind="stable")]
            distinct: dict[tuple[bytes, int], Array] = {}
            for start, k in peaks:
                if len(distinct) < 2 + problem.outputs and (not distinct or level[start, k] > 0.85):
                    distinct.setdefault((choice[start, k].tobytes(), k), choice[start, k])
            around = np.array(
                [np.geomspace(w[max(k - 1, 0)], w[min(k + 1, len(w) - 1)], 9) for _, k in distinct]
            )
            members = np.repeat(list(distinct.values()), 9, axis=0)
            G = _picked(_variants(problem, family, around.ravel()), members)
            fine = _slopes(problem, G, _controller(problem, around.ravel(), x), block)[0].reshape(
                around.shape
            )
            found += [
                Threat(block[0], float(row.max()), float(at[row.argmax()]), index, member)
                for row, at, member in zip(fine, around, distinct.values(), strict=True)
            ]
    return sorted(found, key=lambda threat: -threat.level)


def points(problem: Problem, threat: Threat) -> Grid:
    """The member's response at its peak, and on the flanks to which the peak may move."""
    w, family = threat.w * _FLANKS, problem.families[threat.family][1]
    G = _picked(_variants(problem, family, w), np.repeat([threat.choice], len(w), axis=0))
    return Grid(problem, w, G, np.full(len(w), LOOSE))


def _search(
    problem: Problem, family: Family, w: Array, x: Array, blocks: list[tuple[str, int]], starts: int
) -> tuple[Array, Array]:
    """Levels by [block, start, frequency], and the members that reach them."""
    table, K = _variants(problem, family, w), _controller(problem, w, x)
    n, p, m, count = table.shape
    levels, choices = (
        np.zeros((len(blocks), starts + 1, n)),
        np.zeros((len(blocks), starts + 1, n, p, m), int),
    )
    rng, nominal = (
        np.random.default_rng(0),
        problem.scaling.plant(family.plant.response(1j * problem.rate * w)),
    )

    def climb(G: Array, at: Array, block: tuple[str, int]) -> tuple[Array, Array]:
        best, chosen, live = np.zeros(len(at)), np.zeros((len(at), p, m), int), np.arange(len(at))
        slope = _slopes(problem, G, K[:, :, at], block)[1]
        for _ in range(_SWEEPS):
            variants = table[at[live]]
            score = (slope[..., None] * variants).real
            choice = np.broadcast_to(score.sum(axis=1, keepdims=True) if family.tied else score, score.shape)
            choice = choice.argmax(axis=3)
            level, slope = _slopes(problem, _picked(variants, choice), K[:, :, at[live]], block)
            rose = level > best[live] * (1 + 1e-6)
            best[live[rose]], chosen[live[rose]] = level[rose], choice[rose]
            rose &= level > 0.9 * _PROMISING
            live, slope = live[rose], slope[rose]
            if not len(live):
                break
        return best, chosen

    for k, block in enumerate(blocks):
        levels[k, 0], choices[k, 0] = climb(nominal, np.arange(n), block)
        at = np.flatnonzero(levels[k, 0] > _PROMISING)
        if len(at):
            drawn = rng.integers(count, size=(starts, 1 if family.tied else p, m))
            every = np.tile(at, starts)
            best, chosen = climb(_picked(table[every], np.repeat(drawn, len(at), axis=0)), every, block)
            levels[k][1:, at], choices[k][1:, at] = best.reshape(starts, -1), chosen.reshape(starts, -1, p, m)
    return levels, choices


def _slopes(problem: Problem, G: Array, K: Array, block: tuple[str, int]) -> tuple[Array, Array]:
    """The level of the block M = left·S·right + constant, and c with d(level) ∝ Re sum(c·dG)."""
    (name, column), eye = block, stacks.identity(problem.outputs)
    S = stacks.inverse(eye + times(stacks.pack(G), K))
    KS = times(K, S)
    if name == "coupling":
        left = S * (1 - eye[:, column, None])
        M, right = left[:, [column]], KS[:, [column]]
    else:
        M, left = {"ms": (S, S), "mt": (S - eye, S), "mq": (KS, KS)}[name]
        right = KS
    gram = times(adjoint(M), M)
    top = stacks.eigenvalues(gram)[-1].clip(1e-300)
    power = gram / top
    for _ in range(4):  # the columns of a high power all lie along the leading singular vector
        power = times(power, power)
    v = power[:, np.einsum("iin->in", power).real.argmax(axis=0), np.arange(len(top))][:, None]
    slope = -times(adjoint(times(M, v)), left).swapaxes(0, 1) * times(right, v).swapaxes(0, 1)
    return np.sqrt(top) / problem.limits[name], slope.transpose(2, 0, 1)


def _variants(problem: Problem, family: Family, w: Array) -> Array:
    factor = problem.scaling.plant(np.ones(family.plant.shape))
    return family.responses(problem.rate * w) * factor[:, :, None]


def _picked(table: Array, choice: Array) -> Array:
    return np.take_along_axis(table, choice[..., None], axis=3)[..., 0]


def _controller(problem: Problem, w: Array, x: Array) -> Array:
    return problem.gains(x).transpose(1, 2, 0) @ problem.basis(w).T
