"""What a rule is given and what it gives back, and the loop models that the rules share.

SIMC and dRI reduce a loop by Skogestad's half rule for real lags, and otherwise by a fit of the frequency
response. A state-space plant is reduced loop by loop, so an unstable one needs `models` and the rule
"imc-pid".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ...errors import InputError
from ...models import PID, Array, Diagram, Element, Plant
from ...models.reduction import reduce_order
from ..optimizer.frequencies import log_spaced

Response = Callable[[Array], Array]
Gains = tuple[float, float, float]  # kp, ki, kd

FILTER_RATIO = 10
_ROUNDING = 1e-8  # of a derivative time, relative to the loop's time constant


class NoSettings(Exception):
    """The rule applies to the plant, but has no answer at this knob."""


@dataclass(frozen=True, eq=False)
class RuleTuning:
    """A rule's answer, not yet checked. `loops` has the rule's own figures for each loop."""

    controller: PID | Diagram
    loops: Sequence[dict[str, Any]]
    desired_poles: Sequence[complex] = ()


@dataclass(frozen=True, eq=False)
class RulePlant:
    """A plant whose input i serves output i, and the options, each with a value for every loop."""

    plant: Plant
    terms: str = "pid"
    tf: float | None = None
    models: Sequence[Element] | None = None
    time_constant: Array | None = None
    settling_time: Array | None = None
    damping: Array | None = None
    dominance: Array | None = None
    kp: Array | None = None
    _reduced: dict[tuple[int, int], Element] = field(default_factory=dict)

    @property
    def loops(self) -> range:
        """The indices of the loops."""
        return range(self.plant.shape[0])

    def name(self, i: int) -> str:
        """The loop, for messages."""
        return f"loop from '{self.plant.inputs[i]}' to '{self.plant.outputs[i]}'"

    def response(self, i: int) -> Response:
        """The response of a loop with the others open."""
        if self.models or self.plant.elements:
            return self.model(i).response
        system = self.plant.system[i, i]
        return lambda s: system.response(s)[..., 0, 0]

    def model(self, i: int) -> Element:
        """The user's model of a loop, or the plant's element, or for state space a second-order fit."""
        if self.models:
            g = self.models[i]
        else:
            g = self.plant.elements[i][i] if self.plant.elements else self.reduced(i, 2)
        if g.is_zero:
            raise InputError(f"The {self.name(i)} has no gain. Pair the signals differently.")
        return g

    def reduced(self, i: int, order: int) -> Element:
        """A loop as a dead time and at most `order` poles, none unstable."""
        if (i, order) not in self._reduced:
            self.need_stable(integrators=True)
            if self.models or self.plant.elements:
                g = self.model(i)
                self._reduced[i, order] = half_rule(g, order) or reduce_order(g, order)
            else:
                self._reduced[i, order] = reduce_order(self.response(i), order)
        return self._reduced[i, order]

    def need_stable(self, integrators: bool = False) -> None:
        """Refuse a plant with a lasting mode, other than an integrator if those are allowed."""
        poles = self.plant.poles
        at_zero = np.abs(poles) <= (0.0 if self.plant.elements else 1e-12 * np.abs(poles).max(initial=0.0))
        if ((poles.real >= -1e-10 * np.abs(poles)) & ~at_zero).any():
            raise InputError("The rule needs a plant without unstable or undamped poles. Use method 'auto'.")
        if at_zero.any() and not integrators:
            raise InputError(
                "The rule needs a plant that settles, and this one integrates. Use 'simc' or 'auto'."
            )

    @cached_property
    def frequencies(self) -> Array:
        """A grid over the plant's own frequencies and well beyond."""
        return log_spaced(self.plant.rates[0] / 300, self.plant.rates[-1] * 100, 150)

    @cached_property
    def G(self) -> Array:
        """The plant's response at `frequencies`."""
        return self.plant.response(1j * self.frequencies)

    @cached_property
    def static_inverse(self) -> Array:
        """G(0)^-1, or with spare inputs the right inverse of least size."""
        self.need_stable()
        G0 = self.plant.response(0.0).real
        rows = np.abs(G0).max(axis=1, keepdims=True)
        columns = np.abs(G0 / np.where(rows > 0, rows, 1)).max(axis=0)
        columns = np.where(columns > 0, columns, 1)
        if not rows.all() or np.linalg.matrix_rank(G0 / rows / columns, tol=1e-8) < len(G0):
            raise InputError(
                "G(0) is singular, so integral action cannot hold every set point. Drop an output."
            )
        return np.linalg.pinv(G0 / rows / columns) / columns[:, None] / rows.T

    def closed_loop_time(self, i: int, g: Element) -> float:
        """The user's time constant, or else the model's dead time, or without one a tenth of its lag."""
        if self.time_constant is not None:
            return float(self.time_constant[i])
        zeros, rates = g.zeros, np.abs(g.poles)
        dead = g.delay + (1 / zeros[zeros.real > 0]).real.sum()
        if not dead and not rates.any():
            raise InputError(
                f"The {self.name(i)} has no dead time or lag to set its pace. Give time_constant."
            )
        return float(dead or 0.1 / rates[rates > 0].min())

    def diagonal(self, gains: Sequence[Gains], times: Sequence[float]) -> PID:
        """One PID for each loop. Unless it is given, tf is a tenth of the shorter of |Td| and `times`."""
        kp, ki, kd = np.array(gains, dtype=float).T
        kd = significant_kd(kp, kd, times) if "d" in self.terms else np.zeros(len(kd))
        td = np.divide(np.abs(kd), np.abs(kp), out=np.where(kd == 0, 0.0, np.inf), where=kp != 0)
        tf = np.diag(np.minimum(td, times) / FILTER_RATIO) if self.tf is None else self.tf
        return PID(np.diag(kp), np.diag(ki), np.diag(kd), tf)


def significant_kd(kp: Any, kd: Any, time: Any) -> Array:
    """kd, or zero where it is only rounding, which would bring a filter too fast to compute with."""
    return np.where(np.abs(kd) > _ROUNDING * np.abs(kp) * time, kd, 0.0)


def half_rule(g: Element, order: int) -> Element | None:
    """Skogestad's reduction of real lags: half of the largest one dropped goes to the delay, like the rest.

    None where it does not apply: with complex poles, or a zero that is not real and positive.
    """
    poles, zeros = g.poles, g.zeros
    free = order - int((poles == 0).sum())
    if len(g.num) == 1 and len(poles) <= order:
        return g
    # Rounding splits a repeated pole into a small ring.
    if (
        (np.abs(poles.imag) > 0.02 * np.abs(poles)).any()
        or (zeros.real <= 0).any()
        or zeros.imag.any()
        or free < 0
    ):
        return None
    lags = np.r_[np.sort(-(1 / poles[poles != 0]).real)[::-1], np.zeros(order + 1)]
    kept, half = lags[:free].copy(), lags[free] / 2 if free else 0.0
    kept[-1:] += half
    den = np.r_[np.atleast_1d(np.poly(-kept))[::-1], np.zeros(order - free)]
    gain = g.num[-1] / np.trim_zeros(np.array(g.den), "b")[-1]
    return Element(gain, den, g.delay + lags[free:].sum() - half + (1 / zeros.real).sum())


def phase_crossover(response: Response, w: Array) -> tuple[float, float] | None:
    """The first frequency at which the phase lag reaches 180 degrees, and the ultimate gain there."""
    values = response(1j * w)
    integrators = np.round(np.log(np.abs(values[0] / values[1])) / np.log(w[1] / w[0]))
    sign = np.sign((values[0] * 1j**integrators).real)
    phase = np.unwrap(np.angle(sign * values * 1j**integrators)) - integrators * np.pi / 2
    k = int(np.argmax(phase < -np.pi))
    if not k:
        return None
    at = brentq(lambda x: np.angle(-sign * response(np.array(1j * x))), w[k - 1], w[k], xtol=1e-13 * w[k])
    return float(at), float(sign / np.abs(response(np.array(1j * at))))
