"""A plant that is known only by samples of its frequency response."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .arrays import Array, as_vector
from .element import Element

MIN_SAMPLES, MAX_SAMPLES = 10, 100_000
_SETTLED = np.radians(35)  # the most by which the lowest sample's phase may miss its asymptote
_FLATTER = 0.07  # decades a decade by which a lag's slope falls short of an integrator's, beyond noise
_TINY = 1e-150


@dataclass(frozen=True, eq=False)
class Measured:
    """G(j·frequency[k]) = values[k], outputs x inputs, with `frequency` in radians per unit of time.

    Between samples, magnitude and phase follow cubics that never overshoot. They are exact for a dead time
    and for a straight line on a Bode plot. `assumptions` says the rest.

    Notes
    -----
    Below the samples each element settles to a real gain or an integrator, so data whose lowest phase is more
    than 35° from that is refused. Above them it keeps its last slope and dead time.

    Examples
    --------
    >>> w = np.geomspace(0.01, 10, 100)
    >>> data = Measured(w, (2 * np.exp(-3j * w) / (5j * w + 1))[:, None, None])
    >>> round(float(data.response(0).real[0, 0]), 3)
    2.0
    """

    frequency: Array
    values: Array

    def __post_init__(self) -> None:
        w, G = as_vector("frequency", self.frequency), np.array(self.values, dtype=complex)
        G = G.reshape(-1, 1, 1) if G.ndim == 1 else G
        if G.ndim != 3 or len(G) != len(w) or not np.isfinite(G).all():
            raise InputError(f"Give a finite matrix, outputs x inputs, for each of the {len(w)} frequencies.")
        if not MIN_SAMPLES <= len(w) <= MAX_SAMPLES:
            raise InputError(f"There are {len(w)} frequencies. Give {MIN_SAMPLES} to {MAX_SAMPLES:,}.")
        if (fault := disorder(w)) is not None:
            raise InputError(f"frequency[{fault[0]}]: {fault[1]}")
        object.__setattr__(self, "frequency", w)
        object.__setattr__(self, "values", G)
        # Above its corner a lag looks like an integrator, except that it is flatter and its phase leads.
        passing = (self._slopes[0] + self.integrators > _FLATTER) & (self._departure[0] > 0)
        passing = (self.integrators > 0) & (passing | (self._departure[0] > _SETTLED / 4))
        for i, j in np.argwhere(passing | (np.abs(self._departure[0]) > _SETTLED)):
            raise InputError(
                f"G[{i}][{j}] has not settled at the lowest frequency, {self._w[0]:.4g}: its phase is "
                f"{np.degrees(np.angle(self._G[0, i, j])):.0f}° and its slope "
                f"{20 * self._slopes[0][i, j]:.0f} dB a decade, so its steady gain and sign are unknown. Add "
                "lower frequencies, and check the units of the phase."
            )

    @property
    def shape(self) -> tuple[int, int]:
        """Outputs, inputs."""
        return self.values.shape[1], self.values.shape[2]

    @cached_property
    def _w(self) -> Array:
        return self.frequency[self.frequency > 0]

    @cached_property
    def _G(self) -> Array:
        return self.values[self.frequency > 0]

    @cached_property
    def _size(self) -> Array:
        return np.log(np.maximum(np.abs(self._G), _TINY))

    @cached_property
    def _phase(self) -> Array:
        """Unwrapped along the slope so far, since a dead time may turn it many times between two samples."""
        w, phase = self._w, np.angle(self._G)
        earlier = np.minimum(np.searchsorted(w, w / 2), np.arange(len(w)) - 3)
        for k in range(1, len(w)):
            back = earlier[k - 1]
            slope = (phase[k - 1] - phase[back]) / (w[k - 1] - w[back]) if back >= 0 else 0.0
            expected = phase[k - 1] + slope * (w[k] - w[k - 1])
            phase[k] += 2 * np.pi * np.round((expected - phase[k]) / (2 * np.pi))
        return phase

    def _fit(self, x: Array, y: Array, end: int) -> Array:
        """The slope of y against x over the lowest (0) or highest (-1) octave, or four samples."""
        count = max(4, int((np.abs(np.log2(self._w / self._w[end])) <= 1).sum()))
        part = slice(-count, None) if end else slice(count)
        centered = x[part] - x[part].mean()
        return np.tensordot(centered, y[part] - y[end], 1) / (centered @ centered)

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """Of the magnitude on a Bode plot, at the low and the high end."""
        return self._fit(np.log(self._w), self._size, 0), self._fit(np.log(self._w), self._size, -1)

    @cached_property
    def integrators(self) -> Array:
        """The number in each element; negative for a zero at the origin. Slope and phase must agree on it."""
        odd = np.round(self._phase[0] / (np.pi / 2)) % 2
        rounded = 2 * np.round((-self._slopes[0] - odd) / 2) + odd
        return np.where(np.abs(rounded + self._slopes[0]) < 0.6, rounded, np.round(-self._slopes[0])) + 0.0

    @cached_property
    def _departure(self) -> Array:
        """The phase less that of the asymptote at zero frequency."""
        phase = self._phase + self.integrators * np.pi / 2
        return phase - np.pi * np.round(phase[0] / np.pi)

    @cached_property
    def _droop(self) -> Array:
        """How far the log magnitude at the lowest frequency lies below its asymptote."""
        w = self._w
        flat = self._size + self.integrators * np.log(w)[:, None, None]
        most = -np.log(np.cos(self._departure[0]))  # a first-order lag's; more would be noise
        droop = np.clip(-self._fit((w / w[0]) ** 2, flat, 0), -most, most)
        if self.frequency[0] == 0:
            given = np.log(np.maximum(np.abs(self.values[0]), _TINY)) - self._size[0]
            return np.where(self.integrators == 0, given, droop)
        return droop

    @cached_property
    def delays(self) -> Array:
        """The dead time of each element, from the slope of its phase at the highest frequencies."""
        return np.maximum(-self._fit(self._w, self._phase, -1), 0.0)

    @cached_property
    def corners(self) -> Array:
        """The frequency at which each element's phase has moved by 45°, or else the highest."""
        moved = np.maximum.accumulate(np.abs(self._departure)).reshape(len(self._w), -1)
        return np.array([np.interp(np.pi / 4, column, self._w) for column in moved.T]).reshape(self.shape)

    @cached_property
    def _curves(self) -> tuple[Any, Any]:
        """The log magnitude over the log frequency, and the phase over the frequency."""
        from scipy.interpolate import CubicHermiteSpline

        pairs = (np.log(self._w), self._size), (self._w, self._phase)
        size, phase = (CubicHermiteSpline(x, y, _tangents(x, y)) for x, y in pairs)
        return size, phase

    def response(self, s: ArrayLike) -> Array:
        """G at j·|s|, since samples tell nothing off the axis. The shape is `s.shape + (outputs, inputs)`."""
        points, known = np.asarray(s, dtype=complex), self._w
        w = np.abs(points).ravel()
        inside = np.clip(w, known[0], known[-1])
        size, phase, w = self._curves[0](np.log(inside)), self._curves[1](inside), w[:, None, None]
        below, above = np.minimum(w / known[0], 1.0), np.maximum(w / known[-1], 1.0)
        size += self._droop * (1 - below**2) + np.minimum(self._slopes[1], 0) * np.log(above)
        phase -= self._departure[0] * (1 - below) + self.delays * known[-1] * (above - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            G = np.exp(size + 1j * phase) * below**-self.integrators * self._G.any(axis=0)
        G = np.where(points.reshape(-1, 1, 1).imag < 0, G.conj(), G)
        return G.reshape(*points.shape, *self.shape)

    def sketch(self) -> list[list[Element]]:
        """A rough model of the low frequencies: a lag, or integrators with a dead time, for each element."""
        s = 1e-3j * self._w[0]
        gains, times = (self.response(s) * s**self.integrators).real, np.pi / 4 / self.corners
        return [
            [
                Element(k, [1] + [0] * int(n), T) if n > 0 else Element(k if n == 0 else 0.0, [T, 1], T / 4)
                for k, n, T in zip(*row, strict=True)
            ]
            for row in zip(gains, self.integrators, times, strict=True)
        ]

    def assumptions(self, time_unit: str = "") -> str:
        """What `response` and the stability test take for granted."""
        places = ", ".join(f"G[{i}][{j}]" for i, j in np.argwhere(self.integrators > 0))
        integrating = f" ({places}: to an integrator)" if places else ""
        return (
            f"The plant is {len(self.frequency)} samples from {self.frequency[0]:.4g} to {self._w[-1]:.4g} "
            f"rad/{time_unit or 'time unit'}. Assumed: it has no pole in the right half-plane; between "
            "samples it is smooth, with no hidden resonance; below them each element settles to a real gain"
            f"{integrating}; above them it keeps its last slope and dead time."
        )


def _tangents(x: Array, y: Array) -> Array:
    """The slopes of the spline through the samples, cut back so that no piece overshoots (Hyman, 1983)."""
    from scipy.interpolate import CubicSpline

    chords = np.diff(y, axis=0) / np.diff(x)[:, None, None]
    before, after = np.concatenate([chords[:1], chords]), np.concatenate([chords, chords[-1:]])
    steepest = np.where(before * after > 0, 3 * np.minimum(np.abs(before), np.abs(after)), 0.0)
    return np.sign(after) * np.clip(np.sign(after) * CubicSpline(x, y)(x, 1), 0, steepest)


def disorder(w: Array) -> tuple[int, str] | None:
    """The index of the first frequency that is negative or out of order, and the message for it."""
    if (w < 0).any():
        return int(np.argmax(w < 0)), "The frequency is negative. Give only those from zero up."
    for k in (np.flatnonzero(np.diff(w) <= 0) + 1).tolist():
        if w[k] == w[k - 1]:
            return k, f"The frequency {w[k]:g} is given twice. Keep one, or their average."
        return k, f"The frequencies are not sorted: {w[k]:g} follows {w[k - 1]:g}. Sort them, lowest first."
    return None
