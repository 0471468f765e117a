"""The static output feedback problem that every method works on, in the book's sign: u = +K y."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Norm = Literal["hinf", "h2", "peak", "none"]


class ClosedLoop(NamedTuple):
    """x' = A x + B w, z = C x + D w."""

    A: Array
    B: Array
    C: Array
    D: Array


@dataclass(frozen=True, eq=False)
class OpenLoop:
    """x' = A x + B1 w + B2 u, z = C1 x + D11 w + D12 u, y = C2 x + D21 w + D22 u (Wang et al., eq. 7.39).

    Examples
    --------
    >>> OpenLoop.of([[1.0]], [[1.0]], [[1.0]]).close(np.array([[-3.0]])).A.tolist()
    [[-2.0]]
    """

    A: Array
    B1: Array
    B2: Array
    C1: Array
    C2: Array
    D11: Array
    D12: Array
    D21: Array
    D22: Array

    @classmethod
    def of(cls, A: Any, B: Any, C: Any, D: Any = None, **channel: Any) -> OpenLoop:
        """From the keys of a plant file. Of B1, C1, D11, D12 and D21, those missing are empty or zero."""
        A, B, C = (np.array(M, dtype=float) for M in (A, B, C))
        B1 = np.array(channel.get("B1", B[:, :0]), dtype=float)
        C1 = np.array(channel.get("C1", C[:0]), dtype=float)
        shapes = [(len(rows), columns.shape[1]) for rows in (C1, C) for columns in (B1, B)]
        given = [channel.get("D11"), channel.get("D12"), channel.get("D21"), D]
        direct = [
            np.zeros(s) if M is None else np.array(M, float) for M, s in zip(given, shapes, strict=True)
        ]
        return cls(A, B1, B, C1, C, *direct)

    @cached_property
    def direct(self) -> bool:
        """Whether u reaches y at once, so that closing the loop takes an inverse."""
        return bool(self.D22.any())

    @property
    def T(self) -> OpenLoop:
        """The dual plant, whose closed loop under K' is the transpose."""
        return OpenLoop(
            self.A.T,
            self.C1.T,
            self.C2.T,
            self.B1.T,
            self.B2.T,
            self.D11.T,
            self.D21.T,
            self.D12.T,
            self.D22.T,
        )

    def effective(self, K: Array) -> Array:
        """The gain F = (I - K D22)^-1 K that gives the same loop without D22 (the book's F-bar)."""
        return _well_posed(K @ self.D22, K) if self.direct else K

    def actual(self, F: Array) -> Array:
        """The inverse of `effective` (eq. 7.5). Both raise `LinAlgError` if Condition 7.1 fails."""
        return _well_posed(-F @ self.D22, F) if self.direct else F

    def close(self, K: Array) -> ClosedLoop:
        """The loop under u = K y."""
        F = self.effective(K)
        BF, DF = self.B2 @ F, self.D12 @ F
        return ClosedLoop(
            self.A + BF @ self.C2, self.B1 + BF @ self.D21, self.C1 + DF @ self.C2, self.D11 + DF @ self.D21
        )

    def channel(self, w: slice, z: slice) -> OpenLoop:
        """The plant with only these entries of w and z."""
        parts = {"B1": self.B1[:, w], "C1": self.C1[z], "D12": self.D12[z], "D21": self.D21[:, w]}
        return replace(self, D11=self.D11[z, w], **parts)

    def bare(self) -> OpenLoop:
        """The plant without its performance channel."""
        return self.channel(slice(0), slice(0))

    def in_basis(self, T: Array, inverse: Array) -> OpenLoop:
        """The plant for the state x = T x_new."""
        A, B1, B2 = inverse @ self.A @ T, inverse @ self.B1, inverse @ self.B2
        return replace(self, A=A, B1=B1, B2=B2, C1=self.C1 @ T, C2=self.C2 @ T)

    def scaled(self, u: Any = 1.0, y: Any = 1.0, w: Any = 1.0, z: Any = 1.0, rate: float = 1.0) -> OpenLoop:
        """The plant for signals divided by these sizes, and time multiplied by `rate`."""
        y, z = np.reshape(y, (-1, 1)), np.reshape(z, (-1, 1))
        return OpenLoop(
            self.A / rate,
            self.B1 * w / rate,
            self.B2 * u / rate,
            self.C1 / z,
            self.C2 / y,
            self.D11 * w / z,
            self.D12 * u / z,
            self.D21 * w / y,
            self.D22 * u / y,
        )


def _well_posed(loop: Array, gain: Array) -> Array:
    if np.abs(1 - np.linalg.eigvals(loop)).min() < 1e-9:
        raise np.linalg.LinAlgError("The loop is not well posed.")
    return np.linalg.solve(np.eye(len(loop)) - loop, gain)


@dataclass(frozen=True, eq=False)
class Task:
    """Find K, zero outside `free` and within ±`limit`, that stabilizes `plant` and makes `norm` small.

    Attributes
    ----------
    core : OpenLoop
        The plant less its weights, with the same u and y. Its poles must lie left of -`decay`.
    gamma : float or None
        A level that is enough. Without it the norm is minimized.
    uncertain : (int, int)
        How many leading entries of w and of z are joined by an uncertainty w = Δ z with ||Δ|| <= 1.
    margin : float
        A decay rate that the descent keeps in hand where the plant allows it, for the proof's sake.
    """

    plant: OpenLoop
    core: OpenLoop
    free: Array
    limit: Array
    norm: Norm = "hinf"
    gamma: float | None = None
    decay: float = 0.0
    uncertain: tuple[int, int] = (0, 0)
    margin: float = 0.0

    @classmethod
    def of(cls, plant: OpenLoop, norm: Norm = "hinf", gamma: float | None = None, decay: float = 0.0) -> Task:
        """The task with a full, unbounded gain.

        Examples
        --------
        >>> Task.of(OpenLoop.of([[1.0]], [[1.0]], [[1.0]]), "none").free.tolist()
        [[True]]
        """
        shape = plant.D22.T.shape
        return cls(plant, plant.bare(), np.ones(shape, bool), np.full(shape, np.inf), norm, gamma, decay)

    @property
    def nominal(self) -> OpenLoop:
        """The plant at Δ = 0."""
        return self.plant.channel(slice(self.uncertain[0], None), slice(self.uncertain[1], None))


@dataclass(frozen=True)
class Iteration:
    """One line of a search's history.

    `phase` is "start" (`value` is trace(PL) - n), "shift" (the book's α, twice a bound on the real part of
    the poles), "abscissa" (the largest real part of a pole), "margin" (the norm from the uncertainty back to
    itself, which must fall below one) or "norm" (a level that the gain meets).
    """

    phase: str
    value: float


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a search ended. `gains` run from the best to earlier ones, and none of them is checked yet."""

    status: str
    gains: tuple[Array, ...]
    history: tuple[Iteration, ...]
