"""Combinations of the inputs, and of the outputs, that are uncorrelated.

On a large plant, nearby sensors see nearly the same and the best gain acts on their small differences. No
scaling of single signals shows that, so random starts miss such a gain and a descent creeps toward it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lmi.lyapunov import gramian
from lmi.synthesis.feedback import Array, OpenLoop, Task
from lmi.synthesis.units import rates, signal_sizes

_SWEEPS = 2  # each side's combinations depend a little on the other's
_DEPENDENT = 1e-9  # an eigenvalue of the correlations below which a combination is only rounding


@dataclass(frozen=True, eq=False)
class Mixing:
    """The gain is K = U K' V, for the gain K' between the combined signals.

    Examples
    --------
    >>> plant = OpenLoop.of(-np.diag([1.0, 2.0]), [[1], [1]], [[1, 1], [1, 1.01]])
    >>> bool(np.linalg.cond(Mixing.of(Task.of(plant, "none")).V) > 1000)
    True
    """

    U: Array
    V: Array

    @classmethod
    def of(cls, task: Task, speed: float = 0.0) -> Mixing:
        """For the response at a `speed` from 0, the slowest pole's, to 1, the median pole's.

        Masks and bounds do not survive a mixing, so with those it leaves the signals as they are.
        """
        G, (m, p) = task.core, task.free.shape
        if not task.free.all() or np.isfinite(task.limit).any():
            return cls(np.eye(m), np.eye(p))
        own, growth = rates(G), max(np.linalg.eigvals(G.A).real.max(), 0.0)
        rate = own[0] ** (1 - speed) * np.median(own) ** speed
        A, U = G.A - (1.5 * growth + rate) * np.eye(len(G.A)), np.diag(signal_sizes(G, rate)[0])
        for _ in range(_SWEEPS):
            V = _whitening(G.C2 @ gramian(A, G.B2 @ U) @ G.C2.T)
            U = _whitening(G.B2.T @ gramian(A.T, (V @ G.C2).T) @ G.B2).T
        return cls(U, V)

    def task(self, task: Task) -> Task:
        """The task between the combined signals."""
        return replace(task, plant=self._plant(task.plant), core=self._plant(task.core))

    def mixed(self, K: Array) -> Array:
        """K' of K."""
        return np.asarray(np.linalg.solve(self.U, K) @ np.linalg.inv(self.V))

    def restored(self, K: Array) -> Array:
        """K of K'."""
        return np.asarray(self.U @ K @ self.V)

    def _plant(self, G: OpenLoop) -> OpenLoop:
        U, V = self.U, self.V
        return replace(G, B2=G.B2 @ U, D12=G.D12 @ U, C2=V @ G.C2, D21=V @ G.D21, D22=V @ G.D22 @ U)


def _whitening(covariance: Array) -> Array:
    """W with W covariance W' = I, by principal components. Dependent signals are not amplified."""
    variances = np.diag(covariance)
    sizes = np.sqrt(np.where(variances > 0, variances, 1.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return np.asarray((vectors / np.sqrt(np.where(values > _DEPENDENT, values, 1.0))).T / sizes)
