"""The anti-windup of a diagram.

Every block that reads u reads what the actuators deliver, so that an internal model stays true to the plant.
What then still integrates, be it a PID's integrator or a loop such as v = e + H v, takes the excess u - v as
a further error of the paired output. In a cascade that reaches the outer integrator and the inner one.

One integrator tracks in its integral time, and two in a chain are critically damped. If the diagram would not
come to rest with every input held, other rates are tried, and then each input tracks alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance, schur, solve_sylvester
from scipy.optimize import linear_sum_assignment

from margins import check_stability

from ..models import Array, Diagram, Plant, System
from ..models.signal_graph import SignalGraph, parse_equations

_DEMAND = "demanded u"  # no equation can name it
_INTEGRATES = 1e-5  # of the slowest rate: a double pole at zero is split by the square root of rounding
_SHORTEST_TRACKING = 0.3  # over the crossover
_NO_CHAIN = 1e-6  # of the crossover: a second integrator that only rounding has made
_RATE_FACTORS = (1.0, 1 / 3, 3.0, 0.1)  # tried in turn until the held diagram is stable
_PROOF_SECONDS = 5.0
_WRONG_SIGN = 1e4  # the cost of a pair, above any sum of logarithms


@dataclass(frozen=True, eq=False)
class ConditionedLaw:
    """A diagram with its anti-windup.

    Attributes
    ----------
    system : System
        From [r; y; d; u - v] to the demand v, with r for the outputs that have a set point.
    rates : array
        How fast the integrators track each input; 0 where they do not.
    handover : array
        The rate at which each input's excess fades after manual. The tracking takes up just what fades.
    settles : bool or None
        Whether the diagram comes to rest while every input is held.
    """

    system: System
    rates: Array
    handover: Array
    settles: bool | None


def condition(
    K: Diagram, plant: Plant | None, speed: float, times: Array, pairing: Sequence[int | None] | None = None
) -> ConditionedLaw:
    """The law for a loop with the crossover `speed`. `times` are the user's tracking times, or else NaN."""
    (m, p), followed, cut = K.shape, K.sizes["r"], _cut_at_actuators(K)
    errors = np.arange(p, p + followed)  # where the outputs with a set point stand in [r; y]
    slowest = min(speed, *(part.rates[0] for part in K.parts.values()))
    modes = _integrating_modes(cut, errors, _INTEGRATES * slowest)

    def law(injection: Array, rates: Array, settles: bool | None) -> ConditionedLaw:
        handover = np.where(rates > 0, rates, _SHORTEST_TRACKING * speed)
        return ConditionedLaw(_closed(cut, injection), rates, handover, settles)

    def settles(injection: Array) -> bool | None:
        return check_stability(hold(_closed(cut, injection), range(m)), _PROOF_SECONDS).stable

    if modes is None:
        nothing = np.zeros((cut.order, m))
        return law(nothing, np.zeros(m), settles(nothing))
    single, double = modes.out @ modes.drive, modes.out @ modes.A @ modes.drive  # of 1/s and of 1/s²
    outputs = _paired_outputs(single, plant, slowest, pairing, p - followed)
    own = np.where(outputs >= 0, single[range(m), outputs], 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        # One integrator tracks in its integral time. Two in a chain have s² + rate·s + rate·ratio,
        # which is critically damped at rate = 4·ratio.
        ratio = np.abs(double[range(m), outputs] / own)
        proportional = -cut.response(1e-3j * slowest).real[range(m), errors[outputs]]
        rates = 1 / np.maximum(np.abs(proportional / own), _SHORTEST_TRACKING / speed)
        rates = np.where(ratio > _NO_CHAIN * slowest, 4 * ratio, rates)
        rates = np.where(own == 0, 0.0, np.where(np.isnan(times), rates, 1 / times))
        paired = np.where(own == 0, 0.0, modes.drive[:, outputs] / own)

    # If the pairs do not unwind, each input tracks alone.
    directions = [paired] if m == 1 or pairing is not None else [paired, np.linalg.pinv(modes.out)]
    for factor in _RATE_FACTORS if np.isnan(times).all() else (1.0,):
        for direction in directions:
            if settles(injection := modes.into @ direction * rates * factor):
                return law(injection, rates * factor, True)
    return law(injection := modes.into @ paired * rates, rates, settles(injection))


def hold(law: System, held: Sequence[int]) -> System:
    """A law from [...; u - v] to v, as one from [...] to u while these inputs stay at zero."""
    m, others = law.shape[0], law.shape[1] - law.shape[0]
    is_held = np.diag(np.isin(np.arange(m), held).astype(float))
    return law.connect(
        np.eye(others + m, others), np.eye(m) - is_held, np.vstack([np.zeros((others, m)), -is_held])
    )


def _cut_at_actuators(K: Diagram) -> System:
    """From [r; y; d; u] to v."""
    terms = [x._replace(target=_DEMAND) if x.target == "u" else x for x in parse_equations(K.equations)]
    graph = SignalGraph(terms, K.sizes | {_DEMAND: K.sizes["u"]})
    measured = ["y1", "y2"] if K.cascade else ["y"]
    sources = ["r", *measured, "d", "u"] if K.loads else ["r", *measured, "u"]
    systems = {name: part.system for name, part in K.parts.items()}
    return graph.system(systems, graph.picker(sources).T, graph.picker([_DEMAND]))


def _closed(cut: System, injection: Array) -> System:
    """From [r; y; d; u - v] to v, where u = v + excess, and the excess also drives the states."""
    m, inputs = cut.shape
    B = np.hstack([cut.B[:, :inputs], injection, cut.B[:, inputs:]])
    D = np.hstack([cut.D[:, :inputs], np.zeros((len(cut.D), m)), cut.D[:, inputs:]])
    into = np.vstack([np.eye(inputs), np.eye(inputs)[-m:]])
    loop = np.eye(inputs + m, m, m - inputs)
    return System(cut.A, B, cut.C, D, cut.delays).connect(into, np.eye(m), loop)


@dataclass(frozen=True, eq=False)
class _IntegratingModes:
    """z' = A z + drive·e, v = out·z. Adding into·w to the diagram's x' adds w to z'."""

    A: Array
    drive: Array
    out: Array
    into: Array


def _integrating_modes(cut: System, measurements: Array, tolerance: float) -> _IntegratingModes | None:
    # Padé's approximants keep the first terms at s = 0, which decide what a loop through a delay integrates.
    smooth, n = cut.rational(2), cut.order
    if not n:
        return None
    size = matrix_balance(smooth.A, permute=False, separate=True)[1][0]
    T, Q, k = schur(smooth.A * size / size[:, None], sort=lambda re, im: math.hypot(re, im) < tolerance)
    if not k:
        return None
    X = solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if k < len(T) else np.zeros((k, 0))
    right, left = Q[:, :k] * size[:, None], (Q[:, :k].T - X @ Q[:, k:].T) / size
    # The delays' contents cannot be moved, so the other states make up for them.
    into = right[:n] @ np.linalg.pinv(left[:, :n] @ right[:n])
    return _IntegratingModes(T[:k, :k], -left @ smooth.B[:, measurements], smooth.C @ right, into)


def _paired_outputs(
    ki: Array, plant: Plant | None, slowest: float, pairing: Sequence[int | None] | None, unfollowed: int
) -> Array:
    """For each input, its output among those with a set point; -1 for none."""
    outputs = np.full(len(ki), -1)
    if pairing is not None:
        for output, i in enumerate(pairing[unfollowed:]):
            if i is not None:
                outputs[i] = output
        return outputs
    if plant is None or plant.measured:
        steady = np.linalg.pinv(ki)
    else:
        steady = plant.response(1e-3 * min(slowest, plant.rates[0])).real[unfollowed:]
    gains = np.nan_to_num(ki * steady.T)
    costs = np.where(gains > 0, 0.0, _WRONG_SIGN) - np.log(np.abs(gains) + np.finfo(float).tiny)
    inputs, chosen = linear_sum_assignment(costs)
    outputs[inputs] = chosen
    return outputs
