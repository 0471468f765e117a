"""A PID as static output feedback on a plant that holds its integrators and filters (Wang et al., 7.2)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from lmi.synthesis.feedback import Array, OpenLoop


@dataclass(frozen=True, eq=False)
class PIDForm:
    """u = (F1 + F2/s + F3 s/(tf s + 1)) y as one static gain. `free` marks the free entries of F1, F2, F3.

    The measurements become [y; ∫y; y'], less those that no gain uses. With more such outputs than inputs, not
    all of their integrals could be held, so the integrators go behind F2 and their inputs join u.

    Examples
    --------
    >>> form = PIDForm(np.ones((3, 1, 1), bool), tf=0.0)
    >>> form.augment(OpenLoop.of([[1]], [[1]], [[1]])).C2.tolist()  # Example 7.5
    [[1.0, 0.0], [0.0, 1.0], [1.0, 0.0]]
    """

    free: Array
    tf: float

    def __post_init__(self) -> None:
        integral = self.free[1]
        if structural_rank(csr_array(integral)) < min(integral.any(axis=0).sum(), integral.any(axis=1).sum()):
            raise ValueError(
                "The mask makes ki singular, so an integrator could never settle. Give each output with "
                "integral action an input of its own."
            )

    @property
    def on_outputs(self) -> bool:
        """Whether the integrators act on y, as in the book."""
        return bool(self.free[1].any(axis=0).sum() <= self.free[1].any(axis=1).sum())

    def augment(self, plant: OpenLoop) -> OpenLoop:
        """The plant whose state is [x; integrators; filters]. An ideal derivative needs D21 = D22 = 0."""
        G, (n, m), (nz, nw) = plant, plant.B2.shape, plant.D11.shape
        rows, columns = self._used(1, 1), self._used(1, 0)
        ni, derived = len(columns if self.on_outputs else rows), self._used(2, 0)
        nf, extra = len(derived) if self.tf else 0, 0 if self.on_outputs else ni
        # Each signal is a matrix on [x; integrators; filters; w; u; inputs of the integrators].
        sizes = [n, ni, nf, nw, m, extra]
        x, integral, filtered, w, u, v = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        if extra:
            u = u + np.eye(m)[:, rows] @ integral
        dx = G.A @ x + G.B1 @ w + G.B2 @ u
        z = G.C1 @ x + G.D11 @ w + G.D12 @ u
        y = G.C2 @ x + G.D21 @ w + G.D22 @ u
        dy = (y[derived] - filtered) / self.tf if self.tf else (G.C2 @ dx)[derived]
        if not self.tf and (G.D21[derived].any() or G.D22[derived].any()):
            raise ValueError(
                "An ideal derivative acts on an output that jumps with w or u, so the loop is improper. "
                "Give the derivative a filter (tf > 0)."
            )
        states = np.vstack([dx, v if extra else y[columns], dy[:nf]])
        measured = np.vstack([y, integral[: ni - extra], dy])
        (A, B1, B2), (C1, D11, D12), (C2, D21, D22) = (
            np.split(M, [len(states), len(states) + nw], axis=1) for M in (states, z, measured)
        )
        return OpenLoop(A, B1, B2, C1, C2, D11.reshape(nz, nw), D12, D21, D22)

    def static(self, gains: Array) -> Array:
        """F1, F2 and F3, or any three matrices of their shape, laid out as the static gain."""
        F1, F2, F3 = gains
        F3 = F3[:, self._used(2, 0)]
        if self.on_outputs:
            return np.hstack([F1, F2[:, self._used(1, 0)], F3])
        F2 = F2[self._used(1, 1)]
        return np.block([[F1, F3], [F2, np.zeros((len(F2), F3.shape[1]), F3.dtype)]])

    def gains(self, K: Array) -> Array:
        """F1, F2 and F3 from the static gain."""
        places = self.static(np.arange(1, self.free.size + 1).reshape(self.free.shape))
        flat = np.zeros(self.free.size + 1)
        flat[places] = K
        return flat[1:].reshape(self.free.shape) * self.free

    def _used(self, term: int, axis: int) -> Array:
        """The outputs (axis 0) or inputs (axis 1) that a term uses."""
        return np.flatnonzero(self.free[term].any(axis=axis))
