"""The stability and the norm of a large loop for any gain, from one factorization.

The loop is closed by a base gain, and its response G from [w; u] to [z; y] is kept on panels of frequencies
that resolve its poles. A further gain Δ gives T = G11 + G12 (I - Δ G22)^-1 Δ G21, which takes only small
matrices. The zeros of det(I - Δ G22) are the new poles. So its winding counts those that are unstable, and
panels are cut where it turns quickly, which is where a new peak can be.

This guides a search. It proves nothing: its results are checked by other code.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig
from scipy.spatial import KDTree

from lmi.resolvent import Resolvent
from lmi.synthesis.feedback import Array, Norm, OpenLoop

# Lobatto's rule of five points on [0, 1]. With the ends among its nodes, the panels' windings add up.
_NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_WIDEST = 0.8  # a panel, relative to its distance from the nearest pole; the rule then keeps five digits
_LARGEST_TURN = 0.35  # of the determinant's logarithm between two nodes, which a pole that far away causes
_PIECES, _MOST_CUTS = 4, 13  # a pole that needs more cuts counts as on the axis
_BEYOND = 1e5  # how far past the fastest pole of the base the panels reach
_ON_AXIS = 1e-13  # the real part of a pole, relative to the fastest, that rounding cannot tell from zero
_MOST_ENTRIES = 5e6  # of the stored response: 80 MB, and a few times that while a loop is closed
_NEAR_THE_TOP = 0.95  # between two nodes a peak is less than 2 % higher than at them
_POLE_STEPS, _POLE_REACH = (
    8,
    10.0,
)  # of the search for a pole, and its longest step over the distance expected
_MOST_PEAKS = 40  # that are refined
_SLACKS = (
    5e-3,
    5e-4,
    5e-5,
    0.0,
)  # by which a peak may still rise, after each time that it is narrowed fourfold


class Unresolved(Exception):
    """The base loop has a pole on the axis, or its response would not fit in memory."""


class LoopValue(NamedTuple):
    """The norm, infinite unless the loop is stable, and the real part of any pole near the axis.

    The gradients are by the effective gain.
    """

    norm: float
    gradient: Array | None = None
    pole: float = -math.inf
    pole_gradient: Array | None = None


class _Closed(NamedTuple):
    """At each of some frequencies: T, the factors in dT = left dΔ right, and det(I - Δ G22)."""

    T: Array
    left: Array
    right: Array
    determinant: Array


class LoopResponse:
    """The H-infinity or H2 norm of `plant` as a function of the gain. The loop of `base` need not be stable.

    Examples
    --------
    >>> plant = OpenLoop.of([[1]], [[1]], [[1]], B1=[[1]], C1=[[1]])
    >>> response = LoopResponse(plant, "hinf", np.zeros((1, 1)))
    >>> [round(response(np.array([[k]])).norm, 6) for k in (-5.0, -0.5)]
    [0.25, inf]
    """

    def __init__(self, plant: OpenLoop, norm: Norm, base: Array) -> None:
        self.plant, self.norm, self._base = plant, norm, plant.effective(base)
        loop = plant.close(base)
        self._resolvent = Resolvent(loop.A, np.hstack([loop.B, plant.B2]), np.vstack([loop.C, plant.C2]))
        self._D = np.block([[loop.D, plant.D12], [plant.D21, 0 * plant.D22]])
        poles = self._resolvent.poles
        if not np.abs(poles.real).min() > _ON_AXIS * np.abs(poles).max():
            raise Unresolved
        self._unstable = int((poles.real > 0).sum())
        self._nodes = _resolving_panels(poles)
        if self._nodes.size * self._D.size > _MOST_ENTRIES:
            raise Unresolved
        self._G = self._at(self._nodes)

    @property
    def work(self) -> float:
        """What one call costs, in the units of `Meter`."""
        return 2000 + 2.0 * self._nodes.size

    def __call__(self, K: Array, margin: float = 0.0) -> LoopValue:
        """The loop under this gain. A pole is looked for if it may be within `margin` of the axis."""
        change = self.plant.effective(K) - self._base
        if (resolved := self._resolved(change)) is None:
            return LoopValue(math.inf)
        nodes, closed = resolved
        norm = self._hinf(change, nodes, closed.T) if self.norm == "hinf" else _h2(nodes, closed)
        # Beside a pole the determinant turns at a rate of one over the pole's distance.
        rates = np.angle(closed.determinant[:, 1:] / closed.determinant[:, :-1]) / np.diff(nodes)
        sharpest = np.unravel_index(rates.argmax(), rates.shape)
        if rates[sharpest] * margin < 0.5:
            return LoopValue(*norm)
        return LoopValue(*norm, *self._pole_near(change, nodes[sharpest], 1 / rates[sharpest]))

    def _pole_near(self, change: Array, w: float, distance: float) -> tuple[float, Array | None]:
        """The rightmost pole near jw, by successive linear eigenproblems on M(s) = I - Δ G22(s)."""
        (nz, nw), s, h = self.plant.D11.shape, 1j * w, 1e-3 * distance
        for _ in range(_POLE_STEPS):
            G22, beside = self._resolvent(np.array([s, s + h]))[:, nz:, nw:]
            slope = change @ (beside - G22) / h  # of -M
            steps, left, right = eig(np.eye(len(change)) - change @ G22, slope, left=True)
            near = np.flatnonzero(np.abs(steps) < _POLE_REACH * distance)
            if not len(near):
                break
            k = near[steps[near].real.argmax()]
            s, y, x = s + steps[k], left[:, k].conj(), right[:, k]
            if abs(steps[k]) < 1e-5 * distance and s.real < 0:
                return s.real, -(np.outer(y, G22 @ x) / (y @ slope @ x)).real
        return -math.inf, None

    def _at(self, w: Array) -> Array:
        return self._resolvent(1j * w.ravel()).reshape(*w.shape, *self._D.shape) + self._D

    def _close(self, G: Array, change: Array) -> _Closed:
        nz, nw = self.plant.D11.shape
        G11, G12, G21, G22 = G[..., :nz, :nw], G[..., :nz, nw:], G[..., nz:, :nw], G[..., nz:, nw:]
        difference = np.eye(len(change)) - change @ G22
        inverse = np.linalg.inv(difference)
        u = inverse @ (change @ G21)
        return _Closed(G11 + G12 @ u, G12 @ inverse, G21 + G22 @ u, np.linalg.det(difference))

    def _resolved(self, change: Array) -> tuple[Array, _Closed] | None:
        """Panels that resolve the new poles too, and the loop on them. None if it is not stable."""
        nodes, G, done, winding = self._nodes, self._G, [], 0.0
        for _ in range(_MOST_CUTS):
            closed = self._close(G, change)
            turns = np.log(closed.determinant[:, 1:] / closed.determinant[:, :-1])
            smooth = np.abs(turns).max(axis=1) < _LARGEST_TURN
            winding += turns[smooth].imag.sum()
            done.append((nodes[smooth], *(part[smooth] for part in closed)))
            if smooth.all():
                # Over the positive frequencies, each pole that has crossed to the left adds half a turn.
                if not abs(winding / np.pi - self._unstable) < 0.1:
                    return None
                nodes, *parts = (np.concatenate(x) for x in zip(*done, strict=True))
                return nodes, _Closed(*parts)
            edges = np.linspace(nodes[~smooth, 0], nodes[~smooth, -1], _PIECES + 1)
            nodes = _panels(edges[:-1].ravel(), edges[1:].ravel())
            if len(nodes) > _PIECES * len(self._nodes):  # rounding, and no pole, makes the turns
                return None
            G = self._at(nodes)
        return None

    def _hinf(self, change: Array, nodes: Array, T: Array) -> tuple[float, Array]:
        w, first = np.unique(nodes[:, :-1], return_index=True)
        gains = _largest_gains(T[:, :-1].reshape(-1, *T.shape[2:])[first])
        padded = np.r_[0.0, gains, 0.0]
        is_top = (gains >= padded[:-2]) & (gains >= padded[2:]) & (gains >= _NEAR_THE_TOP * gains.max())
        tops = np.flatnonzero(is_top)
        tops = tops[np.argsort(-gains[tops])[:_MOST_PEAKS]]
        low, center, high = (w[np.clip(tops + side, 0, len(w) - 1)] for side in (-1, 0, 1))
        for slack in _SLACKS:
            grid = np.vstack([np.linspace(low, center, 4, endpoint=False), np.linspace(center, high, 5)]).T
            closed = self._close(self._at(grid), change)
            gains = np.linalg.svd(closed.T, compute_uv=False)[..., 0]
            rows = np.flatnonzero(gains.max(axis=1) >= (1 - slack) * gains.max())
            k = gains[rows].argmax(axis=1)
            low, center, high = (grid[rows, np.clip(k + side, 0, 8)] for side in (-1, 0, 1))
        top = np.unravel_index(gains.argmax(), gains.shape)
        U, _, Vh = np.linalg.svd(closed.T[top])
        gradient = np.outer(U[:, 0].conj() @ closed.left[top], closed.right[top] @ Vh[0].conj()).real
        return float(gains[top]), gradient


def _h2(nodes: Array, closed: _Closed) -> tuple[float, Array]:
    """The square is the integral of |T|² over the positive frequencies, divided by π."""
    weights = (nodes[:, -1:] - nodes[:, :1]) * _WEIGHTS / np.pi
    weighted = weights[..., None, None] * closed.T.conj()
    norm = math.sqrt(np.sum(weighted * closed.T).real)
    half = np.tensordot(closed.left, weighted @ closed.right.swapaxes(-1, -2), axes=([0, 1, 2], [0, 1, 2]))
    return norm, half.real / (norm or 1.0)


def _largest_gains(T: Array) -> Array:
    """The largest singular values, or zero where Frobenius' norm shows that one is far below the peak."""
    sizes, rank = np.linalg.norm(T, axis=(1, 2)), min(T.shape[1:])
    if rank == 1:
        return np.asarray(sizes)
    high = sizes >= _NEAR_THE_TOP * np.linalg.norm(T[sizes.argmax()], 2)
    gains = np.zeros(len(T))
    gains[high] = np.linalg.svd(T[high], compute_uv=False)[:, 0]
    return gains


def _panels(low: Array, high: Array) -> Array:
    return np.asarray(low[:, None] + (high - low)[:, None] * _NODES)


def _resolving_panels(poles: Array) -> Array:
    """The nodes of panels from zero to far past the poles, each halved until it is narrow enough."""
    tree = KDTree(np.column_stack([poles.real, poles.imag]))
    low, high, done = np.zeros(1), np.array([_BEYOND * np.abs(poles).max()]), []
    while len(low):
        middle = (low + high) / 2
        wide = high - low > _WIDEST * tree.query(np.column_stack([0 * middle, middle]))[0]
        done.append(_panels(low[~wide], high[~wide]))
        low, high = np.r_[low[wide], middle[wide]], np.r_[middle[wide], high[wide]]
    return np.concatenate(done)
