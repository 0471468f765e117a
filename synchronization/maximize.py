"""The gains, within limits, whose certified decay rate is highest with and without a derivative filter.

The search is BFGS on the barrier of `riccati`. Its starts are plain output feedback and, on small systems,
the convex observer LMI. A short filter has its poles near the eigenvalues of -(I + H kd)/tf, which is why
that matrix is kept positive. Gain limits above about ten thousand times the system's own speed exhaust double
precision, and the rate then falls short of the best.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

import lmi
from lmi import Deadline, eye, he, negative_definite, positive_semidefinite
from synchronization.model import Array, ErrorLoop, Gains, Model, SlaveController, Units, error_loop
from synchronization.riccati import Ascent, Stage, even_multipliers, riccati

# The way to the top is a curved valley, which is the wider the greater the weight, so each stage converges.
_STAGES = tuple(
    Stage(weight, steps, window=30, tolerance=0.15)
    for weight, steps in ((0.1, 400), (0.03, 600), (0.01, 800), (0.003, 1500))
)
_POLISH = Stage(0.001, steps=1500, window=30, tolerance=0.15)  # worth about 1 % of the rate
_MOST_POLISHED = 200  # gains, up to which that takes a second or two
# The shares of the two terms of the estimated Hessian, and its floor. BFGS corrects too little curvature
# faster than too much, and with too much the search takes a plateau for the top.
_BY_SLOW_MODES, _BY_ALL_MODES, _FLOOR = 0.2, 0.05, 1e-4
_LARGEST_LMI_START = 16  # states
_FEW_GAINS = 50  # up to which BFGS learns the curvature quickly, and ends higher without an estimate
_MOST_ESTIMATED = 3500  # gains for which the estimated Hessian and its copies fit in memory
_MOST_GAINS = 11_000  # for which the matrix of BFGS fits in 1 GB


@dataclass(frozen=True, eq=False)
class Candidates:
    """Gains, best first, that still need `certify`, and the status word for how the search ended.

    `deltas` are the scalars of the book's LMI, if that was the method.
    """

    status: str
    gains: tuple[Gains, ...]
    deltas: tuple[float, float] | None = None


def maximize_rate(
    model: Model, terms: str, limits: Array, tf: float, progress: Callable[[str], None] = lambda _: None
) -> Candidates:
    """A local maximum of the decay rate that holds both with the filter `tf` and with an ideal derivative.

    The symmetric part of I + H kd stays above 1/2 in scaled outputs, which keeps the poles of any fast filter
    stable. The search stops at `lmi`'s time limit and on Ctrl-C.

    Parameters
    ----------
    model
        Its outputs must be independent.
    terms
        "p", "pi", "pd" or "pid".
    limits : array of shape (3, states, outputs)
        The largest size of each entry of kp, ki and kd.

    Returns
    -------
    Candidates
        Gains, best first, that still need `certify`, and the status.

    Examples
    --------
    >>> one = np.eye(1)
    >>> model = Model(-one, 3 * one, one, one, np.zeros(1), np.ones(1))
    >>> maximize_rate(model, "p", np.full((3, 1, 1), 5.0), tf=0).gains[0].kp.round(2).tolist()
    [[5.0]]
    """
    units = Units.of(model)
    problem = _RateBarrier(units.scaled(model), terms, limits / units.gains, tf * units.speed)
    ends: dict[tuple[int, int], Array] = {}  # by start and stage
    converged, deadline = set(), Deadline.current().within(None)
    if (count := problem.limits.size) > _MOST_GAINS:
        raise lmi.TooLarge(
            f"The controller has {count} gains, and the search takes {_MOST_GAINS} at most. Use fewer terms "
            "or fewer outputs."
        )
    stages = (*_STAGES, _POLISH) if count <= _MOST_POLISHED else _STAGES
    curvature = problem.inverse_curvature if _FEW_GAINS < count <= _MOST_ESTIMATED else None
    with deadline.keep_best():
        for attempt, start in enumerate(problem.starts()):
            ascent = Ascent(problem.barrier, start, stages, curvature)
            for stage, x in ascent:
                ends[attempt, stage] = x
                progress(f"start {attempt + 1}, decay rate {x[0] * units.speed:.4g}")
            if ascent.converged:
                converged.add(attempt)
            deadline.check()
    winner, _ = max(ends, key=lambda key: ends[key][0], default=(None, None))
    status = deadline.stopped or ("optimal" if winner in converged else "feasible")
    best = sorted((x for x in ends.values() if x[0] > 0), key=lambda x: -x[0])
    found = [np.clip(problem.gains(x) * units.gains, -limits, limits) for x in best]
    return Candidates(status, tuple(Gains(*K) for K in found))


class _RateBarrier:
    """The barrier over x = (rate, log multipliers for each filter, angles), where gain = limit sin(angle)."""

    def __init__(self, model: Model, terms: str, limits: Array, tf: float) -> None:
        self.model, self.terms = model, terms
        self.free = np.array([term in terms for term in "pid"])
        self.limits = limits[self.free]
        self.stretch = np.maximum(self.limits / 10, 1.0)  # so that a unit step in x is a modest one in gain
        self.filters = (tf, 0.0) if "d" in terms and tf else (0.0,)
        self.first_angle = 1 + len(self.filters) * len(model.C)

    def gains(self, x: Array) -> Array:
        K = np.zeros((3, *self.model.H.T.shape))
        K[self.free] = self.limits * np.sin(self._angles(x))
        return K

    def _angles(self, x: Array) -> Array:
        return x[self.first_angle :].reshape(self.limits.shape) / self.stretch

    def starts(self) -> Iterator[Array]:
        """Plain feedback to the measured states, then the gain of the convex observer LMI."""
        yield self._start(2 * self.model.H.T)
        if len(self.model.A) <= _LARGEST_LMI_START and (kp := observer_gain(self.model)) is not None:
            yield self._start(kp)

    def _start(self, kp: Array) -> Array:
        K = np.array([kp, 0.2 * kp, 0 * kp])[self.free]
        angles = np.arcsin(np.clip(K / self.limits, -0.9, 0.9)) * self.stretch
        multipliers = even_multipliers(_open_loop(self.model))
        return np.r_[0.0, np.tile(multipliers, len(self.filters)), angles.ravel()]

    def barrier(self, x: Array) -> tuple[float, Array] | None:
        H, gains, angles = self.model.H, Gains(*self.gains(x)), self._angles(x)
        if not np.abs(angles).max() < np.pi / 2:
            return None
        outputs, n = H.shape
        # A gain that reached its limit would have no slope by its angle, and could never leave it again.
        value = -np.log(np.cos(angles)).mean()
        gradient, by_gains = np.zeros_like(x), np.zeros((3, n, outputs))
        if "d" in self.terms:
            room = he(H @ gains.kd) + np.eye(outputs)
            if (spectrum := np.linalg.eigvalsh(room))[0] <= 0:
                return None
            value += np.mean(np.log1p(1 / spectrum))
            by_gains[2] = 2 * H.T @ (np.linalg.inv(room + np.eye(outputs)) - np.linalg.inv(room)) / outputs
        share = 1 / len(self.filters)
        for tf, own in zip(
            self.filters, np.arange(1, self.first_angle).reshape(len(self.filters), -1), strict=True
        ):
            controller = SlaveController.pid(gains, tf, self.terms)
            loop = error_loop(self.model, controller)
            if (found := riccati(loop, x[0], x[own])) is None:
                return None
            value += share * found.value
            gradient[0] += share * np.trace(found.by_A)
            gradient[own] = share * found.by_multipliers
            by_rows = -share * np.hstack([found.by_A, found.by_B])[:n]
            if tf:
                by_gains[2] += (by_rows[:, :n] @ H.T - by_rows[:, len(loop.A) - outputs : len(loop.A)]) / tf
            elif "d" in self.terms:
                by_rows = np.linalg.solve((np.eye(n) + gains.kd @ H).T, by_rows)
                by_gains[2] += by_rows @ (H @ np.hstack([loop.A, loop.B])[:n]).T
            by_gains[0] += by_rows[:, :n] @ H.T
            if "i" in self.terms:
                by_gains[1] += by_rows[:, n : n + outputs]
        by_angles = by_gains[self.free] * self.limits * np.cos(angles) + np.tan(angles) / angles.size
        gradient[self.first_angle :] = (by_angles / self.stretch).ravel()
        return value, gradient

    def inverse_curvature(self, x: Array, weight: float, slope: Array) -> Array:
        """An estimate of the merit's inverse Hessian, with which BFGS needs far fewer steps on many gains.

        A change Δ of the loop's matrix bends the barrier by about trace(left Δ W Δ'), for two Gramians. With
        Δ = rate·I - U [kp ki kd] V, that is a Kronecker product in the gains.
        """
        gains, first = Gains(*self.gains(x)), self.first_angle
        hessian, by_angle = np.zeros((len(x), len(x))), slice(first, None)
        slopes = (self.limits * np.cos(self._angles(x)) / self.stretch).ravel()
        for tf, own in zip(self.filters, np.arange(1, first).reshape(len(self.filters), -1), strict=True):
            loop = error_loop(self.model, SlaveController.pid(gains, tf, self.terms))
            found = riccati(loop, x[0], x[own])
            assert found is not None
            (U, V), steepness, W = self._ports(loop, gains, tf), np.trace(found.by_A), found.adjoint
            left = _BY_SLOW_MODES * steepness**2 * found.M / np.vdot(found.M, W) + 2 * _BY_ALL_MODES * found.P
            right = np.einsum("tia,ab,ujb->tiuj", V, W, V, optimize=True)
            hessian[by_angle, by_angle] += np.einsum("ab,tiuj->taiubj", U.T @ left @ U, right).reshape(
                len(slopes), -1
            )
            hessian[0, by_angle] -= (U.T @ left @ W @ V.swapaxes(1, 2)).ravel() * slopes
            hessian[0, 0] += 1.001 * np.vdot(left, W)
            hessian[own, own] += 0.1 * steepness / len(own)
        hessian /= len(self.filters)
        if "d" in self.terms:
            hessian[-gains.kd.size :, -gains.kd.size :] += self._room_curvature(gains.kd)
        hessian[by_angle, by_angle] *= np.outer(slopes, slopes)
        hessian[by_angle, 0] = hessian[0, by_angle]
        hessian *= weight
        # Near its limit a gain has little slope by its angle. The sine and the barrier on it hold it there.
        tangents, stretch = np.tan(self._angles(x)).ravel(), self.stretch.ravel()
        bend = np.abs(slope[by_angle] * tangents) / stretch
        bend += weight * (1 + 2 * tangents**2) / (len(tangents) * stretch**2)
        hessian[np.diag_indices(len(x))] += np.r_[np.zeros(first), bend] + _FLOOR * weight
        factor, failed = lapack.dpotrf(hessian.T)
        if failed:
            return np.diag(1 / np.abs(np.diag(hessian)))
        return np.asarray(lapack.dpotri(factor, overwrite_c=True)[0].T)

    def _room_curvature(self, kd: Array) -> Array:
        """The Hessian by kd of the barrier on I + H kd. That bound is usually met in every direction."""
        H = self.model.H
        I = np.eye(len(H))

        def of_log_det(M: Array) -> Array:
            Z = np.linalg.inv(M)
            crossed = np.einsum("aj,bi->aibj", H.T @ Z, H.T @ Z).reshape(kd.size, -1)
            return -2 * (np.kron(H.T @ Z @ H, Z) + crossed)

        room = he(H @ kd) + I
        return (of_log_det(room + I) - of_log_det(room)) / len(H)

    def _ports(self, loop: ErrorLoop, gains: Gains, tf: float) -> tuple[Array, Array]:
        """U, by which the control enters the loop, and the V that each free term multiplies."""
        H, order = self.model.H, len(loop.A)
        outputs, n = H.shape
        U, y = np.eye(order, n), H @ np.eye(n, order)
        if tf:
            derivative = (y - np.eye(outputs, order, order - outputs)) / tf
        else:
            U, derivative = U @ np.linalg.inv(np.eye(n) + gains.kd @ H), H @ loop.A[:n]
        return U, np.array([y, np.eye(outputs, order, n), derivative])[self.free]


def observer_gain(model: Model) -> Array | None:
    """A modest kp with a quadratic certificate, if one of any size exists. With Y = P kp that is convex."""
    import cvxpy as cp

    loop = _open_loop(model)
    even = np.exp(even_multipliers(loop) / 2)
    A, B, C, H = loop.A, loop.B / even, loop.C * even[:, None], model.H
    P, Y, S = cp.Variable(A.shape, symmetric=True), cp.Variable(H.T.shape), cp.diag(cp.Variable(len(C)))
    decays = negative_definite(
        [
            [he(P @ A - Y @ H) + C.T @ S @ C + eye(len(A))],
            [B.T @ P, -S],
        ]
    )
    size = cp.trace(P) + cp.norm(Y, "fro")
    constraints = [decays, positive_semidefinite(P - eye(len(A)))]
    solution = lmi.solve(cp.Problem(cp.Minimize(size), constraints), fallback=False)
    return np.linalg.solve(solution[P], solution[Y]) if solution.ok else None


def _open_loop(model: Model) -> ErrorLoop:
    return ErrorLoop(model.frozen(model.middle), model.B * model.radius, model.C)
