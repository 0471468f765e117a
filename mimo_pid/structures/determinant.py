"""What limits the inverse of a square plant: its dead times, its lags and the unstable zeros of det G."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigvals, matrix_balance
from scipy.optimize import linear_sum_assignment

from ..errors import InputError
from ..models import Array
from ..results import number
from .factored import Matrix, Roots, as_plant, lasting, values

MOST_ZEROS = 6
_ABSENT = 1e9  # the cost of a zero element, in longest delays


def leading_term(
    G: Matrix, row: int | None = None, column: int | None = None
) -> list[tuple[int, int]] | None:
    """The places of the least delayed term of det G, or of the minor without a row and a column.

    Ties go to the fewest lags and unstable zeros, then to the largest gain at high frequency. None if the
    determinant has no term.
    """
    rows, columns = ([k for k in range(len(G)) if k != skipped] for skipped in (row, column))
    longest = max(g.delay for line in G for g in line) or 1.0
    cost = np.full((len(G), len(G)), _ABSENT)
    for i, j in np.argwhere([[g.gain != 0 for g in line] for line in G]):
        g = G[i][j]
        far = (
            np.log(abs(g.gain)) + np.log(np.abs(g.poles)).sum() - np.log([abs(z) or 1 for z in g.zeros]).sum()
        )
        cost[i, j] = g.delay / longest + 1e-7 * (g.degree + 0.1 * len(lasting(g.zeros))) - 1e-11 * far
    chosen = zip(*linear_sum_assignment(cost[np.ix_(rows, columns)]), strict=True)
    places = [(rows[i], columns[j]) for i, j in chosen]
    return places if all(G[i][j].gain for i, j in places) else None


def advances(G: Matrix) -> tuple[Array, Array]:
    """How far entry [j, i] of the inverse predicts, and how often it differentiates, indexed [i, j].

    These are L and n of Liu and Gao, eqs. 11.58 and 11.59. Both are -inf where the entry is zero.
    """

    def totals(places: list[tuple[int, int]] | None) -> Array:
        if places is None:
            return np.full(2, np.inf)
        return np.array([sum(G[i][j].delay for i, j in places), sum(G[i][j].degree for i, j in places)])

    whole, every = totals(leading_term(G)), range(len(G))
    both = np.array([[whole - totals(leading_term(G, i, j)) for j in every] for i in every])
    return both[..., 0], both[..., 1]


def offsets(amounts: Array, pairing: Array) -> tuple[Array, Array] | None:
    """The least to add to each input so that, in each row, the paired element has the smallest amount.

    An amount is a dead time, a relative degree or the multiplicity of a zero. Returns what each row is left
    with and what each input gains; None if another pairing has a smaller total.
    """
    added, rows = np.zeros(len(amounts)), np.arange(len(amounts))
    rounding = 1e-12 * amounts[np.isfinite(amounts)].max()
    for _ in range(len(amounts) + 1):
        paired = amounts[rows, pairing] + added[pairing]
        needed = (paired[:, None] - amounts).max(axis=0)
        if (needed <= added + rounding).all():
            return paired, added
        added = np.where(needed > added + rounding, needed, added)
    return None


def unstable_zeros(G: Matrix) -> list[complex]:
    """The distinct zeros of det G in the right half-plane, the smallest first, with conjugates.

    The zeros of a Padé model are starting points for Newton's method on the exact determinant. Of an endless
    chain, only the first few are found.
    """
    plant = as_plant(G)
    model, rate = plant.system.rational(10 if len(G) < 4 else 6), np.exp(np.log(plant.rates).mean())
    pencil = matrix_balance(np.block([[model.A / rate, model.B / rate], [model.C, model.D]]), permute=False)[
        0
    ]
    with np.errstate(all="ignore"):
        starts = rate * eigvals(pencil, np.diag(1.0 * (np.arange(len(pencil)) < model.order)))
        starts = starts[(np.abs(starts) < 1e4 * plant.rates[-1]) & (starts.imag >= 0)]
        s = starts = starts[starts.real > -1e-3 * np.abs(starts)]
        step = np.zeros(len(s), complex)
        for _ in range(80):
            h = 1e-6 * np.abs(s)
            here, before, after = (np.linalg.det(plant.response(s + shift)) for shift in (0, -h, h))
            step = np.nan_to_num(2 * h * here / (after - before), posinf=0.0, neginf=0.0)
            s = s - step
            if (np.abs(step) <= 1e-14 * np.abs(s)).all():
                break
    own = [z for row in G for g in row for z in lasting(g.zeros)]  # exact, where Newton's method is slow
    found: list[complex] = []
    for z in sorted(
        s[(np.abs(step) <= 1e-5 * np.abs(s)) & (np.abs(s - starts) <= 0.3 * np.abs(starts))], key=abs
    ):
        z = complex(z.real, abs(z.imag) * (abs(z.imag) > 1e-6 * abs(z)))
        z = next((exact for exact in own if abs(exact - z) <= 1e-4 * abs(z)), z)
        if abs(z.real) <= 1e-8 * abs(z) and abs(z) < 10 * plant.rates[-1]:
            raise InputError(
                f"The plant's det G vanishes on the imaginary axis at {number(z)}, so it has no stable "
                "inverse. Use design, which needs none."
            )
        if z.real > 1e-8 * abs(z) and all(abs(z - other) > 1e-4 * abs(z) for other in found):
            found += [z, z.conjugate()] if z.imag else [z]
    return found


def kept_zeros(G: Matrix, zeros: list[complex]) -> list[Roots]:
    """For each output, the zeros that its target must keep: the poles of that column of the inverse."""
    kept: list[Roots] = [() for _ in G]
    for z in zeros:
        with np.errstate(all="ignore"):
            near, nearer = np.abs(np.linalg.inv(values(G, z + np.array([1e-4, 1e-5]) * abs(z))))
            growth = np.nan_to_num(np.log10(nearer / near), posinf=0.0) * (nearer > 1e-9 * nearer.max(axis=0))
        kept = [held + (z,) * max(round(x), 0) for held, x in zip(kept, growth.max(axis=0), strict=True)]
    return kept
