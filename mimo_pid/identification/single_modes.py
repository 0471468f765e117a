"""An integrator or unstable pole that fills a block of elements, held to one state.

Equal poles are not enough for that. The residues must be a column times a row, and each delay the sum of one
for its output and one for its input. Otherwise the model has a second mode, which the inputs hardly reach.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from ..models import Array, Element
from .precision import Covariance
from .tied_poles import TiedPoles

Matrix = list[list[Element]]

_AGREE = 3.5  # standard errors within which the residues may have rank one, and the delays be sums
_UNSTABLE_SPREAD = 0.05  # of each residue; a second unstable mode so faint could not be stabilized
_SWEEPS = 50  # of the alternating least squares
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class SingleMode:
    """One state at `pole` behind the elements in `rows` and `cols`, with the standard errors of each.

    Unless the delays are `additive`, what exceeds the sums becomes a Padé factor. `step` is the sampling
    interval.
    """

    pole: float
    rows: Sequence[int]
    cols: Sequence[int]
    residue_errors: Array
    delay_errors: Array
    step: float
    additive: bool = True

    def imposed(self, matrix: Matrix) -> Matrix:
        """The nearest model in which the block has one such state."""
        block = [[matrix[i][j] for j in self.cols] for i in self.rows]
        logged = np.array([[g.delay for g in row] for row in block])
        delays = self._delays(logged)
        excess = np.zeros_like(delays) if self.additive else logged - delays
        block = [list(map(_with_delay, *rows)) for rows in zip(block, delays, excess, strict=True)]
        residues = _rank_one(np.array([list(map(_residue, row)) for row in block]), self.residue_errors)
        changed = [list(row) for row in matrix]
        for i, row, wanted in zip(self.rows, block, residues, strict=True):
            for j, g, residue in zip(self.cols, row, wanted, strict=True):
                changed[i][j] = _with_residue(g, residue)
        return changed

    def _delays(self, delays: Array) -> Array:
        """Sums of a delay for each output and each input, on a binary grid so that they are exact."""
        if self.additive:
            delays = _additive(delays, self.delay_errors)
        outputs = delays.min(axis=1)
        inputs = (delays - outputs[:, None]).min(axis=0)
        grid = 2.0 ** np.floor(np.log2(self.step / 1000))
        return grid * np.add.outer(np.floor(np.maximum(outputs, 0) / grid), np.floor(inputs / grid))


def hold_to_one_state(
    covariances: Sequence[Covariance], modes: Sequence[TiedPoles], inputs: int
) -> tuple[list[Covariance], list[SingleMode]]:
    """The blocks that the data allow to be one state, and the joint covariances given that they are."""
    found, constraints = [], []
    for pole, rows, cols in _blocks(covariances, modes, inputs):
        parts: Array = np.array([[_residue_and_delay(covariances[i], j) for j in cols] for i in rows])
        # By [row, column, residue or delay], the value and then its slopes by the independent errors.
        values, slopes = parts[..., 0], parts[..., 1:]
        residues, delays = values.transpose(2, 0, 1)
        residue_errors, delay_errors = np.linalg.norm(slopes, axis=3).transpose(2, 0, 1)
        step = covariances[0].fit.channel.step
        floor = _UNSTABLE_SPREAD if pole else 1e-4
        residue_errors = np.maximum(residue_errors, 1e-4 * abs(residues))
        delay_errors = np.maximum(delay_errors, 1e-3 * step)
        nearest = _rank_one(residues, residue_errors)
        if (abs(nearest - residues) > _AGREE * np.maximum(residue_errors, floor * abs(residues))).any():
            continue
        off = abs(_additive(delays, delay_errors) - delays)
        additive = bool((off <= _AGREE * delay_errors + step / 4).all())
        found.append(SingleMode(pole, rows, cols, residue_errors, delay_errors, step, additive))
        constraints.append(_across(nearest, slopes[:, :, 0]))
        if additive:
            constraints.append(_across(np.ones_like(delays), slopes[:, :, 1]))
    if not found:
        return list(covariances), []
    A = np.vstack(constraints)
    free = null_space(A / np.maximum(np.linalg.norm(A, axis=1, keepdims=True), 1e-300))
    return [replace(covariance, root=covariance.root @ free) for covariance in covariances], found


def _blocks(
    covariances: Sequence[Covariance], modes: Sequence[TiedPoles], inputs: int
) -> Iterator[tuple[float, list[int], list[int]]]:
    """Each pole that does not decay and fills two or more rows and columns, with those."""
    terms = {
        (i, j): term for i, own in enumerate(covariances) for j, term in own.fit.used.items() if j < inputs
    }
    groups = [
        (mode[0].value.real, [(x.row, x.col) for x in mode]) for mode in modes if mode[0].value.real > 0
    ]
    integrating = [place for place, term in terms.items() if term.shape.process == "integrating"]
    # Pure integrators alone would leave no second direction at all, which the sign of det G(0) reports.
    if integrating and any(term.shape.lags or term.shape.zeros for term in terms.values()):
        linked = [[i == k or j == n for k, n in integrating] for i, j in integrating]
        count, labels = connected_components(np.array(linked), directed=False)
        groups += [(0.0, [integrating[k] for k in np.flatnonzero(labels == label)]) for label in range(count)]
    for pole, places in groups:
        rows, cols = (sorted(set(indices)) for indices in zip(*places, strict=True))
        if min(len(rows), len(cols)) > 1 and len(places) == len(rows) * len(cols):
            yield pole, rows, cols


def _residue_and_delay(covariance: Covariance, j: int) -> Array:
    """A row for a term's residue and one for its delay: the value, then its slopes by the errors."""
    fit, linear = covariance.fit, covariance.linear(j)
    term, place, numerator = fit.used[j], fit.places[j], fit.linear[j][: linear.stop - linear.start]
    g = term.element(numerator)
    residue, pole = _residue(g), _growth(g)
    nudged = [replace(term, x=term.x + _NUDGE * unit).element(numerator) for unit in np.eye(len(term.x))]
    by_lags = (np.array([_residue(other) for other in nudged]) - residue) / _NUDGE
    by_numerator = pole ** np.arange(len(numerator)) / np.polyval(np.polyder(term.den), pole)
    own = covariance.root[place]
    slopes = by_lags @ own[:-1] + by_numerator @ covariance.root[linear]
    return np.array([np.r_[residue, slopes], np.r_[term.delay, fit.units[place.stop - 1] * own[-1]]])


def _across(rank_one: Array, slopes: Array) -> Array:
    """The slopes of those changes of a matrix that would raise its rank, a row for each."""
    U, _, Vt = np.linalg.svd(rank_one)
    return np.einsum("ia,bj,ijk->abk", U[:, 1:], Vt[1:], slopes).reshape(-1, slopes.shape[2])


def _rank_one(values: Array, errors: Array) -> Array:
    """The matrix of rank one that is nearest in units of the errors."""
    weights = 1 / errors**2
    row = values[(values**2 * weights).sum(axis=1).argmax()]
    for _ in range(_SWEEPS):
        column = (weights * values) @ row / (weights @ row**2)
        row = column @ (weights * values) / (column**2 @ weights)
    return np.outer(column, row)


def _additive(values: Array, errors: Array) -> Array:
    """The matrix of sums a[i] + b[j] that is nearest in units of the errors."""
    p, m = values.shape
    sums = np.hstack([np.repeat(np.eye(p), m, axis=0), np.tile(np.eye(m), (p, 1))])
    parts = np.linalg.lstsq(sums / errors.reshape(-1, 1), (values / errors).ravel(), rcond=None)[0]
    return (sums @ parts).reshape(p, m)


def _growth(g: Element) -> float:
    """The pole that does not decay."""
    return float(g.poles.real.max())


def _residue(g: Element) -> float:
    return float(np.polyval(g.num, _growth(g)) / np.polyval(np.polyder(g.den), _growth(g)))


def _with_residue(g: Element, residue: float) -> Element:
    """Only the numerator's constant changes, which leaves the fast response alone."""
    change = (residue - _residue(g)) * np.polyval(np.polyder(g.den), _growth(g))
    return Element(np.polyadd(g.num, [change]), g.den, g.delay)


def _with_delay(g: Element, delay: float, excess: float) -> Element:
    """The element with this delay, and a Padé factor for an `excess` that is more than rounding."""
    if excess <= 0.01 * g.delay:
        return Element(g.num, g.den, delay)
    return Element(np.convolve(g.num, [-excess / 2, 1]), np.convolve(g.den, [excess / 2, 1]), delay)
