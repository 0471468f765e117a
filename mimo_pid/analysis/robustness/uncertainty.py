"""Robust stability against a given model error (Liu and Gao, 7.2 and 10.4)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmi import Deadline
from margins import check_stability, peak_gain

from ...errors import InputError, choice, located
from ...files import ControllerLike, PlantLike, load_plant
from ...models import Array, Plant, System, append, closed_loop, loop_stability
from ...options import TimeLike, start_deadline
from ...results import Block, Result, Status, Table, Verdict
from .shared import cut_loop, load_loop


@dataclass(frozen=True, eq=False, repr=False)
class RobustStability(Result):
    """Tests of the loop M that a model error Delta sees. Each passes if it is below one.

    Attributes
    ----------
    status : Status
    robust : bool
        Whether the loop is stable with the error, and the spectral radius is below one.
    stable : bool or None
        The exact verdict on the plant with the error Delta itself.
    reason : str
    at : str
        Where the error acts.
    spectral_radius, frequency : float
        The peak of that of M·Delta, which covers Delta times any stable scalar of size up to one. See Liu and
        Gao, eqs. 10.35 and 10.36.
    norm : float
        The peak of the largest singular value of Delta·M, which covers any stable matrix of that size.
    performance : float or None
        The peak of |T Delta| + |w S|.
    """

    status: Status
    robust: bool
    stable: bool | None
    reason: str
    at: str
    spectral_radius: float = math.inf
    frequency: float = math.nan
    norm: float = math.inf
    performance: float | None = None

    @property
    def ok(self) -> bool:
        return self.robust

    def blocks(self) -> list[Block]:
        rows: list[list[Any]] = [
            ["Peak spectral radius of M·Δ", self.spectral_radius, self.spectral_radius < 1],
            ["Peak norm of Δ·M", self.norm, self.norm < 1],
        ]
        if self.performance is not None:
            rows.append(["Peak of |TΔ| + |wS|", self.performance, self.performance < 1])
        lead = (
            "The loop tolerates the model error"
            if self.robust
            else "The loop fails the robust-stability test"
        )
        return [
            Verdict(f"{lead}: {self.reason}.", self.robust),
            Table("Robust stability", ["", "Value", "Below 1"], rows),
        ]


def robust_stability(
    plant: PlantLike,
    controller: ControllerLike | None,
    uncertainty: PlantLike | None = None,
    *,
    at: str = "inputs",
    weight: PlantLike | None = None,
    time_limit: TimeLike | Deadline | None = 60.0,
) -> RobustStability:
    """Whether a loop stays stable under a stable model error Delta.

    Parameters
    ----------
    plant, controller
        As for `loop_margins`. With None for the controller, `plant` is the loop gain.
    uncertainty
        Delta: a number, a formula in s, a matrix of them, a plant or a `System`. A scalar acts on each loop.
        Without it, the error is the plant's interaction and the model its diagonal (Corollary 10.1).
    at
        "inputs" for G (I + Delta), "outputs" for (I + Delta) G, or "additive" for G + Delta.
    weight
        The scalar weight w on S of the robust-performance test (7.27), such as "0.5 + 0.1/s".
    time_limit
        Seconds after which the result says that it cannot tell.

    Returns
    -------
    RobustStability

    Examples
    --------
    >>> result = robust_stability("1/s", {"kp": 1}, 0.5)
    >>> result.robust, round(result.spectral_radius, 6)
    (True, 0.5)
    """
    at = choice("at", at, ("inputs", "outputs", "additive"))
    deadline = time_limit if isinstance(time_limit, Deadline) else start_deadline(time_limit)
    G, K = load_loop(plant, controller)
    if uncertainty is None:
        (G, Delta), at = _interaction(G), "additive"
    else:
        with located("uncertainty"):
            Delta = _error(
                uncertainty, {"inputs": G.shape[1:] * 2, "outputs": G.shape[:1] * 2}.get(at, G.shape)
            )
    nominal = loop_stability(G, K, deadline)
    if not nominal.stable:
        reason = f"without the error it is not known to be stable, as {nominal.reason}"
        return RobustStability(Status.of_verdict(nominal.stable), False, None, reason, at)
    p = G.shape[0]
    M = closed_loop(G.system, K)[p:, :p] if at == "additive" else cut_loop(G, K, at).feedback()
    loop = Delta * M
    verdict = check_stability(loop.feedback(), deadline)
    mesh = np.unique(np.r_[nominal.mesh, check_stability(Delta, deadline).mesh, verdict.mesh])

    def spectral_radius(s: Array) -> Array:
        return np.abs(np.linalg.eigvals(loop.response(s))).max(axis=-1)

    radius, frequency = _peak(spectral_radius, loop, mesh, deadline)
    performance = None
    if weight is not None:
        with located("weight"):
            W = _as_system(weight)
            if W.shape != (1, 1) or at == "additive":
                raise InputError("The performance test takes one scalar weight, and a relative error.")

        def both(s: Array) -> Array:
            S = (np.eye(M.shape[0]) - M.response(s)) * W.response(s)
            return np.linalg.norm(loop.response(s), 2, axis=(-2, -1)) + np.linalg.norm(S, 2, axis=(-2, -1))

        performance = _peak(both, loop, mesh, deadline)[0]
    norm = peak_gain(loop, mesh, None, deadline).upper
    if deadline.expired:
        return RobustStability(Status.UNKNOWN, False, None, "the time limit ended it", at)
    robust = radius < 1 and verdict.stable is True
    state = {True: "stable", False: "not stable", None: "not known to be stable"}[verdict.stable]
    reason = f"the spectral radius peaks at {radius:.4g}, and with the error itself the loop is {state}"
    return RobustStability(
        Status.of_verdict(verdict.stable),
        robust,
        verdict.stable,
        reason,
        at,
        radius,
        frequency,
        norm,
        performance,
    )


def _peak(
    size: Callable[[Array], Array], like: System, mesh: Array, deadline: Deadline
) -> tuple[float, float]:
    """The peak of a size, searched at the frequencies that resolve the norm of `like`."""
    seen: list[tuple[float, float]] = []

    def response(s: Array) -> Array:
        values = size(s)
        seen.append((float(values.max()), float(s.imag.flat[values.argmax()])))
        return values[..., None, None]

    peak_gain(like, mesh, response, deadline)
    return max(seen, default=(math.inf, math.nan))


def _as_system(model: Any) -> System:
    if isinstance(model, System):
        return model
    if isinstance(model, int | float | np.ndarray):
        return System.gain(model)
    return load_plant({"G": model} if isinstance(model, list) else model).system


def _error(model: Any, shape: tuple[int, ...]) -> System:
    Delta = _as_system(model)
    if Delta.shape == (1, 1) and shape[0] == shape[1]:
        Delta = append(*[Delta] * shape[0])
    if Delta.shape != shape:
        raise InputError(
            f"It is {Delta.shape[0]}x{Delta.shape[1]}. Give {shape[0]}x{shape[1]} for this place."
        )
    if not check_stability(Delta).stable:
        raise InputError("It is not stable. The tests hold only for a stable model error.")
    return Delta


def _interaction(G: Plant) -> tuple[Plant, System]:
    """The plant's diagonal, and the rest."""
    if G.shape[0] != G.shape[1] or not check_stability(G.system).stable:
        raise InputError("The interaction test needs a square, stable plant. Give an uncertainty instead.")
    diagonal = append(*(G.system[k, k] for k in range(G.shape[0])))
    return Plant(diagonal), G.system - diagonal
