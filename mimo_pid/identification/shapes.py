"""The forms that an element may take, and their parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..models import Array, Element

PROCESSES = ("stable", "integrating", "unstable")
_JUST_BEFORE = 1e-6  # of a sample, so that rounding cannot put a jump after the sample that shows it
_RATIOS = (1e-4, 1e2)  # of a2 / a1², so that the damping ratio lies between 0.05 and 50


@dataclass(frozen=True)
class ElementShape:
    """`order` poles, of which one is an integrator or unstable if `process` says so, and `zeros` zeros.

    The parameters are logarithms: of the unstable pole's time constant; of a1 and a2 / a1² for each factor
    a2 s² + a1 s + 1; and of the lag that is left over, or of the one lag if the lags are `repeated`.
    """

    process: str = "stable"
    order: int = 1
    zeros: int = 0
    repeated: bool = False

    @property
    def lags(self) -> int:
        """The number of stable poles."""
        return self.order - (self.process != "stable")

    @property
    def jumps(self) -> bool:
        """Whether part of the input passes straight through, so that the output jumps with it."""
        return self.zeros == self.order

    @cached_property
    def is_time(self) -> Array:
        """Whether each parameter is a time, and not a ratio."""
        stable = [True] * min(self.lags, 1) if self.repeated else [k % 2 == 0 for k in range(self.lags)]
        return np.array([True, *stable] if self.process == "unstable" else stable, dtype=bool)

    def denominator(self, x: Array) -> Array:
        """The coefficients, from the highest power down."""
        values = np.exp(x).tolist()
        den: Any = [1.0, 0.0] if self.process == "integrating" else [1.0]
        if self.process == "unstable":
            den = [values.pop(0), -1.0]
        if self.repeated:
            factors = [[*values, 1.0]] * self.lags
        else:
            factors = [[r * a * a, a, 1.0] for a, r in zip(values[::2], values[1::2], strict=False)]
            factors += [[*values[-1:], 1.0]] * (self.lags % 2)
        for factor in factors:
            den = np.convolve(den, factor)
        return np.asarray(den)

    def parameters(self, lag: float, growth: float = 1.0, ratio: float = 0.2) -> Array:
        """Parameters whose stable time constants add up to `lag`; `growth` is the unstable one."""
        values = [growth] if self.process == "unstable" else []
        if self.repeated:
            return np.log(values + [lag / max(self.lags, 1)] * min(self.lags, 1))
        for k in range(self.lags // 2):
            values += [2 * lag / self.lags * 0.8**k, ratio]
        return np.log(values + [lag / self.lags**1.5 for _ in range(self.lags % 2)])

    def lag_terms(self, x: Array) -> Array:
        """Each parameter's part of the element's lag: the unstable time constant, or the stable ones' sum."""
        if self.process == "unstable":
            return np.exp(x) * (np.arange(len(x)) == 0)
        return np.exp(x) * self.is_time * (self.lags if self.repeated else 1)

    def bounds(self, shortest: float, longest: float, calm: bool = False) -> tuple[Array, Array]:
        """The limits of the parameters, given those of the time constants."""
        times, ratio = self.is_time, 0.249 if calm else _RATIOS[1]
        return np.log(np.where(times, shortest, _RATIOS[0])), np.log(np.where(times, longest, ratio))

    def __str__(self) -> str:
        words = [{1: "first order", 2: "second order"}.get(self.order, f"order {self.order}")]
        if self.process != "stable":
            words.append(self.process)
        if self.repeated:
            words.append("equal lags")
        if self.zeros:
            words.append("a zero" if self.zeros == 1 else f"{self.zeros} zeros")
        return ", ".join(words)


@dataclass(frozen=True, eq=False)
class ElementTerm:
    """An element without its numerator, which linear least squares gives.

    A fit keeps its time constants below `longest`, and its poles real if it is `calm`.
    """

    shape: ElementShape
    x: Array
    delay: float
    longest: float | None = None
    calm: bool = False

    @cached_property
    def den(self) -> Array:
        """The denominator."""
        return self.shape.denominator(self.x)

    @cached_property
    def poles(self) -> Array:
        """The roots of the denominator."""
        return np.roots(self.den)

    @property
    def lag(self) -> float:
        """The sum of the stable time constants, or the unstable one."""
        return float(self.shape.lag_terms(self.x).sum())

    def element(self, rising: Array) -> Element:
        """The element with the numerator whose coefficients rise in power."""
        return Element(rising[::-1], self.den, self.delay)

    def with_pole(self, old: complex, new: complex) -> ElementTerm:
        """The term with the pole nearest to `old`, and its conjugate, moved to `new`."""
        x, first = self.x.copy(), int(self.shape.process == "unstable")
        if old.real > 0:
            x[0] = -np.log(new.real)
            return replace(self, x=x)
        factors = {
            k: np.roots(ElementShape(order=len(x[k : k + 2])).denominator(x[k : k + 2]))
            for k in range(first, len(x), 2)
        }
        k = min(factors, key=lambda k: abs(factors[k] - old).min())
        if len(factors[k]) == 1:
            x[k] = -np.log(-new.real)
        else:
            other = new.conjugate() if new.imag else factors[k][abs(factors[k] - old).argmax()].real
            total = -(1 / new + 1 / other).real
            x[k : k + 2] = np.log([total, (1 / (new * other)).real / total**2])
        return replace(self, x=x)

    def is_next_to(self, shape: ElementShape, step: float) -> bool:
        """Whether another shape is worth a try from this term. `step` is the sampling interval."""
        old = self.shape
        if shape.jumps:  # the sign of a jump is a lag too short to see, or a response that starts at once
            sudden = abs(self.poles).max() * step > 1 and old.order <= old.zeros + 1
            return bool(sudden or (self.delay < step / 4 and old.order <= shape.order + 1))
        if shape.order < 3 or old.order == 3:
            return True
        return old.order == 2 and shape.zeros <= 2 * old.zeros

    def starts(self, shape: ElementShape, step: float) -> list[ElementTerm]:
        """Terms of another shape that respond roughly alike. `step` is the sampling interval."""
        old, unstable = self.shape, self.shape.process == "unstable"
        times = np.exp(self.x[old.is_time])
        lag = float(times[1:].sum() if unstable else times.sum())
        growth = self.lag if unstable else lag + self.delay + step
        if shape.process == "integrating" and old.process == "stable":  # the slowest pole is the integrator
            poles = np.sort(abs(self.poles))
            lag = float((1 / poles[1:]).sum())

        def start(kept: float, stretch: float = 1.0, ratio: float = 0.2) -> ElementTerm:
            """`kept` is the share of the delay that stays delay; the rest turns into lag."""
            total = stretch * (lag + (1 - kept) * self.delay) + step / 2
            return ElementTerm(shape, shape.parameters(total, growth, ratio), kept * self.delay)

        if not shape.lags and not shape.jumps:
            delays = (
                [self.delay + lag, self.delay] if old.zeros else [self.delay + lag]
            )  # a zero may cancel it
            return [ElementTerm(shape, shape.parameters(1.0, growth), delay) for delay in delays]
        same = replace(old, zeros=shape.zeros) == shape
        if shape.jumps:  # the jump shows first in a whole sample, so the delay is not searched further
            own = self.x if same else start(1.0, 2.0).x
            samples = {np.floor(self.delay / step + 0.1), np.ceil(self.delay / step - 0.1)}
            delays = [max(k - _JUST_BEFORE, 0.0) * step for k in sorted(samples)]
            slower = start(1.0, 4.0).x + np.log(1 + 5 * step / (lag + step)) * shape.is_time
            return [ElementTerm(shape, x, float(delay)) for delay in delays for x in (own, slower)]
        if shape.order == old.order + 1 and shape.process == old.process and old.lags == 2:
            added = max(0.3 * self.delay, 0.05 * lag)
            return [ElementTerm(shape, np.r_[self.x, np.log(added)], 0.7 * self.delay), start(0.5)]
        found = [ElementTerm(shape, self.x, self.delay)] if same else [start(0.6, ratio=0.12)]
        if shape.zeros:  # an inverse response passes for delay, and a lead for a short lag
            early = ElementTerm(shape, self.x, 0.2 * self.delay) if same else start(0.15, 0.6, 0.3)
            found += [early, start(1.0, 3.0, 0.15)]
        return found
