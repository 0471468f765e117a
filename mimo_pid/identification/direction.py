"""The sign of det G(0), on which integral action in every direction depends."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..models import Array, Element
from .ensemble import Matrix, figures
from .fitting import Fit

ELEMENT_ERROR = 0.1  # what a mild nonlinearity does to a gain, whatever the standard errors say
_ALONE = 0.3  # the weak direction is moved if its response is this share of the strong ones' at the time
_CLEAR = 3.0  # and this many times the misfit
_FLIPPED = 0.5  # the opposite model's weak gain, as a share of the nominal one
_MOST_SAMPLES = 4000
_PARALLEL = 1e-9  # rows of slopes that differ by less are one integrator


def steady_gains(matrix: Matrix) -> Array:
    """G(0), with the slopes in place of the gains in a row that integrates.

    Where a row has the same integrator as an earlier one, it is taken less the multiple of that row that
    cancels the integrator, which leaves the determinant as it is.
    """
    rows = []
    for row in matrix:
        integrates = any(not g.den[-1] for g in row)
        counted = [g if not integrates or not g.den[-1] else Element(0.0) for g in row]
        rows.append([g.num[-1] / np.trim_zeros(g.den, "b")[-1] for g in counted])
    gains = np.array(rows)
    integrating = [i for i, row in enumerate(matrix) if any(not g.den[-1] for g in row)]
    for k, i in itertools.combinations(integrating, 2):
        if np.any(rows[k]):
            ratio = np.dot(rows[i], rows[k]) / np.dot(rows[k], rows[k])
            if np.allclose(rows[i], ratio * np.array(rows[k]), rtol=_PARALLEL, atol=0.0):
                gains[i] = [
                    _offset(g) - ratio * _offset(h) for g, h in zip(matrix[i], matrix[k], strict=True)
                ]
    return gains


def _offset(g: Element) -> float:
    """The constant term of an element's series at s = 0: its gain, or what it adds to its ramp."""
    num, den = np.r_[0.0, g.num], np.r_[0.0, g.den]
    if den[-1]:
        return float(num[-1] / den[-1])
    return float((num[-2] - num[-1] * (den[-3] / den[-2] + g.delay)) / den[-2])


@dataclass(frozen=True, eq=False)
class SteadyDirections:
    """The least singular direction of G(0), with inputs scaled by their `moves` and rows to length 1."""

    matrix: Matrix
    moves: Array

    @cached_property
    def row_sizes(self) -> Array:
        """The steady response of each output to the inputs' moves."""
        return np.linalg.norm(steady_gains(self.matrix) * self.moves, axis=1)

    @cached_property
    def svd(self) -> tuple[Array, Array, Array]:
        """U, the singular values, and the transpose of V."""
        return np.linalg.svd(self._scaled(self.matrix), full_matrices=False)

    def _scaled(self, matrix: Matrix) -> Array:
        return steady_gains(matrix) * self.moves / np.where(self.row_sizes > 0, self.row_sizes, 1.0)[:, None]

    @property
    def exists(self) -> bool:
        """Whether there are several directions, and none is absent altogether."""
        return len(self.svd[1]) > 1 and bool(self.svd[1][-1] > 1e-12)

    @property
    def weights(self) -> Array:
        """The relative change of the weak gain for a unit change of each steady gain."""
        U, sizes, Vt = self.svd
        return np.outer(U[:, -1] / self.row_sizes, Vt[-1] * self.moves) / sizes[-1]

    def determinant(self, matrix: Matrix) -> float:
        """det G(0) of another model over the nominal one's, within the nominal directions."""
        U, sizes, Vt = self.svd
        return float(np.linalg.det(U.T @ self._scaled(matrix) @ Vt.T / sizes))

    def with_errors(self, size: float) -> Matrix:
        """The model with each gain wrong by the share `size`, in the sense that weakens the direction."""
        factors = 1 - size * np.sign(self.weights * steady_gains(self.matrix))
        return [
            [Element(np.multiply(g.num, factor), g.den, g.delay) for g, factor in zip(row, own, strict=True)]
            for row, own in zip(self.matrix, factors, strict=True)
        ]

    @property
    def is_fragile(self) -> bool:
        """Whether small errors in the elements could change the sign."""
        return self.determinant(self.with_errors(ELEMENT_ERROR)) <= 0

    def opposite(self) -> Matrix:
        """A model near the nominal one whose determinant has the other sign."""
        sensitivity = abs(self.weights * steady_gains(self.matrix)).sum()
        return self.with_errors(min((1 + _FLIPPED) / sensitivity, 0.9 if sensitivity > 2 else np.inf))

    def was_moved(self, fits: Sequence[Fit]) -> bool:
        """Whether the log holds, for about a lag, a clear weak response with little of the strong ones.

        Then the outputs stay near their operating point, and their curvature cannot pass for that response.
        """
        U, sizes, Vt = self.svd
        channel = fits[0].channel.thinned(_MOST_SAMPLES)
        lag = self.lag(channel.span)
        den = np.array([lag, 1.0])
        inputs = channel.inputs[: len(self.moves)]
        lagged = np.array([channel.forced(u, den, 1)[0] for u in inputs]) / self.moves[:, None]
        responses = abs(sizes[:, None] * (Vt @ lagged))
        residuals = [np.interp(channel.t, fit.channel.t, fit.residual - fit.residual.mean()) for fit in fits]
        misfit = (U[:, -1] / self.row_sizes) @ np.array(residuals)
        window = max(round(lag / channel.spacing), 1)
        slow_misfit = np.std(np.convolve(misfit, np.ones(window) / window, "same"))
        alone = responses[-1] > _ALONE * np.linalg.norm(responses[:-1], axis=0)
        clear = responses[-1] > max(_CLEAR * slow_misfit, 0.02 * sizes[-1])
        return bool(np.count_nonzero(alone & clear) >= window)

    def lag(self, longest: float) -> float:
        """The usual lag and delay of the elements."""
        times = [sum(figures(g)[1:]) for row in self.matrix for g in row if not g.is_zero]
        return min(max(float(np.median(times)), longest / 1000), longest)

    def test_moves(self) -> Array:
        """Moves of the inputs in the weak direction, as far as keeps the strong response within the log's."""
        _, _, Vt = self.svd
        direction = Vt[-1] / Vt[-1][abs(Vt[-1]).argmax()]
        return direction * self.moves * min(1 / (2 * ELEMENT_ERROR), 0.5 / self.svd[1][-1])
