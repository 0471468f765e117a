"""The tuning problem in scaled signals and scaled time, which every method works on.

Minimize ||(G(0) Ki)^-1|| over the free gains x, subject to stability and to ||Y Z^-1|| <= 1 for each bound
at each frequency, where Z = I + GK and Y = Y0 + Y1 K are both affine in x.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..models import PID, Array, Plant, Scaling
from . import stacks


@dataclass(frozen=True, eq=False)
class Bound:
    """||(Y0 + Y1 K) (I + GK)^-1|| <= 1. Y0 and Y1 have a matrix for each frequency of a grid."""

    name: str
    Y0: Array
    Y1: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """What to tune. Frequencies are in units of `rate`, and `scaling` makes the least gain of G(0) one.

    A gain vector x holds the entries of the stack [Kp, Ki, Kd] where `free` is true, in C order. `limits`
    maps "ms", "mt" and "mq" to their bounds in these signals; a missing one is no bound. `tf` and `rate` are
    in the plant's time unit.
    """

    plant: Plant
    scaling: Scaling
    rate: float
    tf: float
    free: Array
    limits: dict[str, float]

    @property
    def size(self) -> int:
        """The number of free gains."""
        return int(self.free.sum())

    @cached_property
    def G0(self) -> Array:
        """The steady-state gain."""
        return self.response(np.zeros(1))[0].real

    @property
    def headroom(self) -> float:
        """How many times faster than `rate` a generous mq may let the loop become."""
        return max(self.limits.get("mq", 1.0) / 10, 1.0)

    def response(self, w: Array) -> Array:
        """G(jw), a matrix for each frequency."""
        return self.scaling.plant(self.plant.response(1j * self.rate * w))

    def gains(self, x: Array) -> Array:
        """The stack [Kp, Ki, Kd], of shape (3, inputs, outputs)."""
        stack = np.zeros(self.free.shape)
        stack[self.free] = x
        return stack

    def controller(self, x: Array) -> PID:
        """The gains in the user's units."""
        kp, ki, kd = self.gains(x)
        return self.scaling.physical(PID(kp, ki * self.rate, kd / self.rate, self.tf))

    def vector(self, controller: PID) -> Array:
        """The free gains of a controller in the user's units."""
        stack = np.array([controller.kp, controller.ki / self.rate, controller.kd * self.rate])
        return self.scaling.controller(stack)[self.free]

    def objective(self, x: Array) -> float:
        """||(G(0) Ki)^-1|| in scaled time; divide by `rate` for the plant's time unit."""
        least = np.linalg.svd(self.G0 @ self.gains(x)[1], compute_uv=False)[-1]
        return float(1 / least) if least > 0 else np.inf

    def unlimited(self, x: Array) -> bool:
        """Whether the loop is so much faster than the plant that nothing seems to limit its speed."""
        return self.objective(x) * self.headroom < 0.01

    def grid(self, w: Array) -> Grid:
        """The problem at the positive frequencies `w`."""
        w = np.unique(w)
        return Grid(self, w, self.response(w))


@dataclass(frozen=True, eq=False)
class Grid:
    """The problem at the rising frequencies `w`, where the plant's response is `G`."""

    problem: Problem
    w: Array
    G: Array

    @cached_property
    def basis(self) -> Array:
        """K(jw[n]) = basis[n] @ [Kp, Ki, Kd]; of shape (frequencies, 3)."""
        s = 1j * self.w
        return np.column_stack([np.ones_like(s), 1 / s, s / (self.problem.tf * self.problem.rate * s + 1)])

    @cached_property
    def bounds(self) -> list[Bound]:
        """The bounds on S, T and KS."""
        n, p, m = self.G.shape
        blocks = {
            "ms": (np.eye(p), np.zeros((p, m))),
            "mt": (np.zeros((p, p)), self.G),
            "mq": (np.zeros((m, p)), np.eye(m)),
        }
        return [
            Bound(name, *(np.broadcast_to(Y / limit, (n, *Y.shape[-2:])) for Y in blocks[name]))
            for name, limit in self.problem.limits.items()
        ]

    def K(self, x: Array) -> Array:
        """The controller's response, of shape (frequencies, inputs, outputs)."""
        return np.tensordot(self.basis, self.problem.gains(x), 1)

    def Z(self, x: Array) -> Array:
        """The return difference I + GK."""
        return np.eye(self.G.shape[1]) + self.G @ self.K(x)

    def levels(self, x: Array) -> Array:
        """||Y Z^-1|| for each bound (rows) and frequency (columns). At most one meets the bound."""
        K = stacks.pack(self.K(x))
        S = stacks.inverse(stacks.identity(K.shape[1]) + stacks.times(stacks.pack(self.G), K))
        Y = [stacks.pack(b.Y0) + stacks.times(stacks.pack(b.Y1), K) for b in self.bounds]
        return np.sqrt([stacks.squared_singular_values(stacks.times(y, S))[-1] for y in Y])

    def including(self, w: Array) -> Grid:
        """The grid with further frequencies."""
        if not len(w):
            return self
        return self.joined(self.problem.grid(w))

    def joined(self, other: Grid) -> Grid:
        """The frequencies of both grids, less those that all but repeat another."""
        w = np.r_[self.w, other.w]
        order = np.argsort(w, kind="stable")
        kept = order[np.r_[True, np.diff(np.log(w[order])) > 1e-8]]
        return Grid(self.problem, w[kept], np.concatenate([self.G, other.G])[kept])
