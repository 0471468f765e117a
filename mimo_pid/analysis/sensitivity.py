"""S = (I + GK)^-1, T = I - S, KS and the input sensitivity (I + KG)^-1: their values, peaks and plot.

Where I + GK is huge and nearly singular, as beside an integrator that several elements share, inverting it
would lose every digit. There the responses come from the closed loop's equations, with each such mode as one
state. Where a delayed signal passes through at infinite frequency, the peak there is the worst found over the
phases of unequal delays.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from lmi import Deadline
from margins import Peak, peak_gain
from margins.peaks import FrequencyResponse, search_peak
from margins.split import SplitLoop
from margins.system import BATCH, batches, largest_singular_value, neumann, solve_each

from ..errors import InputError
from ..models import Array, Controller, Plant, Scaling, System, closed_loop, loop_gain, loop_stability
from ..models.split import is_large, split_loop
from ..results import Chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LABELS = {"ms": "S", "mt": "T", "mq": "KS"}

Sensitivity = Literal["S", "T", "KS", "Si"]

_MAX_CANCELLATION = 1e5  # by which inverting I + GK may magnify rounding; eleven digits are left
_FAR = 1e9  # times the fastest rate: a frequency at which every lag has died out
_KEPT_POINTS = 100  # a longer list of frequencies is a grid, which the next peak will ask for again
_CHART_SECONDS = 60.0
_IMPROPER = Peak(math.inf, math.inf, math.inf)


@dataclass(frozen=True)
class Peaks:
    """One number each for S, T and KS. An unbounded one is infinite, which JSON shows as null.

    Attributes
    ----------
    ms, mt, mq : float
        For the sensitivity S, the complementary sensitivity T and the control sensitivity KS.
    """

    ms: float
    mt: float
    mq: float


def sensitivities(
    plant: Plant, K: Controller | System, scaling: Scaling, s: Array
) -> tuple[Array, Array, Array]:
    """The closed loop's responses in scaled signals at the complex points `s`.

    Returns
    -------
    S, T, KS : array
        A matrix for each point.
    """
    found = _Sensitivities(plant, K, scaling).at(s)
    return found["S"], found["T"], found["KS"]


def sensitivity_peaks(
    plant: Plant,
    K: Controller | System,
    scaling: Scaling,
    mesh: Array,
    time_limit: Deadline | float | None = None,
    of: Sequence[Sensitivity] = ("S", "T", "KS"),
) -> list[Peak]:
    """The largest singular values of a stable loop over all frequencies, in scaled signals.

    Parameters
    ----------
    plant : Plant
        A model or a measured response.
    K : Controller or System
    scaling : Scaling
    mesh : array
        The mesh of the loop's stability test.
    time_limit : float or Deadline, optional
        A peak whose search it cuts short has an infinite `upper`.
    of : sequence of {"S", "T", "KS", "Si"}
        The responses. "Si" is the sensitivity at the plant's inputs, (I + KG)^-1.

    Returns
    -------
    list of Peak
        One for each of `of`, with `value`, `frequency` and `upper`.
    """
    loop, deadline = _Sensitivities(plant, K, scaling, with_inputs="Si" in of), Deadline.of(time_limit)
    return [loop.peak(name, mesh, deadline) for name in of]


class _Sensitivities:
    """The responses of one loop, with what their peaks share."""

    def __init__(
        self, plant: Plant, K: Controller | System, scaling: Scaling, with_inputs: bool = False
    ) -> None:
        self.plant, self.K, self.scaling, self.with_inputs = plant, K, scaling, with_inputs
        self.ideal_derivative = not isinstance(K, System) and bool(K.ideal_kd.any())
        self._grids: dict[bytes, dict[str, Array]] = {}

    @cached_property
    def split(self) -> SplitLoop:
        return split_loop(self.plant, self.K)

    def at(self, s: Array) -> dict[str, Array]:
        """Each response at the complex points `s`."""
        (p, m), scaling = self.plant.shape, self.scaling
        if self.plant.measured:  # it may integrate, and the closed loop is smooth there
            s = np.where(s == 0, 1j * self.plant.rates[0] / _FAR, s)
        with np.errstate(all="ignore"):
            G, K = scaling.plant(self.plant.response(s)), scaling.controller(self.K.response(s))
            L = G @ K
            S = solve_each(np.eye(p) + L, np.eye(p))
            found = {"S": S, "T": L @ S, "KS": K @ S}
            # Rounding of G and K changes S by up to |S| |G| |K| |S|, in units of the last digit.
            size = np.abs(S) @ (np.abs(G) @ np.abs(K).sum(axis=2, keepdims=True))
            cancellation = size.max(axis=(1, 2))
            if self.with_inputs:
                found["Si"] = np.eye(m) - found["KS"] @ G
                size = np.abs(K) @ (np.abs(S) @ np.abs(G).sum(axis=2, keepdims=True))
                cancellation = np.maximum(cancellation, size.max(axis=(1, 2)))
        spoiled = np.flatnonzero(~(cancellation < _MAX_CANCELLATION))
        if self.plant.measured:  # there are no states to turn to, but S itself loses the fewest digits
            found["T"][spoiled] = np.eye(p) - S[spoiled]
        elif len(spoiled):
            for part in batches(spoiled, self.split.entries):
                for name, values in self._without_cancellation(s[part]).items():
                    if name in found:
                        found[name][part] = values
        return found

    def _without_cancellation(self, s: Array) -> dict[str, Array]:
        """The responses by way of the states that do not decay, which holds at the plant's poles too."""
        (S, KS, Si), inputs, outputs = self.split.sensitivities(s), self.scaling.inputs, self.scaling.outputs
        S, Si = S * outputs / outputs[:, None], Si * inputs / inputs[:, None]
        return {"S": S, "T": np.eye(len(outputs)) - S, "KS": self.scaling.controller(KS), "Si": Si}

    def _shared(self, name: Sensitivity, s: Array) -> Array:
        """One response. The first grid is kept, since the search for every peak starts on it."""
        found = self._grids.get(s.tobytes()) or self.at(s)
        if not self._grids and _KEPT_POINTS < len(s) < BATCH / max(self.plant.shape) ** 2:
            self._grids[s.tobytes()] = found
        return found[name]

    def peak(self, name: Sensitivity, mesh: Array, deadline: Deadline) -> Peak:
        """The peak of one response."""
        if self.plant.measured:
            return self._peak_on_mesh(name, mesh)
        if name == "KS" and self.ideal_derivative:
            return _IMPROPER
        if is_large(self.plant) and self.split.is_proper and (name != "Si" or self.split.T.is_proper):
            return search_peak(self._by_elements(name), mesh, deadline)
        try:
            system = self._system(name)
        except InputError:
            return _IMPROPER
        return peak_gain(system, mesh, lambda s: self._shared(name, s), deadline)

    def _peak_on_mesh(self, name: Sensitivity, mesh: Array) -> Peak:
        """A measured loop's mesh holds every sample, and is fine wherever det(I + GK) moves."""

        def gain(w: Array) -> Array:
            parts = batches(w, 8 * max(self.plant.shape) ** 2)
            return np.concatenate([largest_singular_value(self._shared(name, 1j * part)) for part in parts])

        values = gain(mesh)
        k = int(values.argmax())
        around = np.r_[mesh[k], np.linspace(mesh[max(k - 1, 0)], mesh[min(k + 1, len(mesh) - 1)], 41)]
        values = gain(around)
        return Peak(float(values.max()), float(around[values.argmax()]), float(values.max()))

    @cached_property
    def _closed(self) -> System:
        """From r to y, and to u too unless an ideal derivative makes that improper."""
        if self.ideal_derivative:
            return loop_gain(self.plant.system, self.K).feedback()
        return closed_loop(self.plant.system, self.K)[:, : self.plant.shape[0]]

    def _system(self, name: Sensitivity) -> System:
        """The response as a system in scaled signals. An improper one raises `InputError`."""
        (p, m), inputs, outputs = self.plant.shape, self.scaling.inputs, self.scaling.outputs
        if name == "Si":
            T = loop_gain(self.plant.system.T, self.K.T).feedback().T
            return T.connect(np.diag(inputs), -np.diag(1 / inputs), through=np.eye(m))
        rows = np.eye(self._closed.shape[0])
        if name == "KS":
            return self._closed.connect(np.diag(outputs), rows[p:] / inputs[:, None])
        if name == "T":
            return self._closed.connect(np.diag(outputs), rows[:p] / outputs[:, None])
        return self._closed.connect(np.diag(outputs), -rows[:p] / outputs[:, None], through=np.eye(p))

    def _by_elements(self, name: Sensitivity) -> FrequencyResponse:
        """The response of a large loop, with an envelope from the sizes of its elements."""
        loop, scaling = self.split, self.scaling

        def envelope(w: Array) -> Array:
            with np.errstate(all="ignore"):
                G, K = scaling.plant(loop.plant.envelope(w)), scaling.controller(loop.controller.envelope(w))
                L = K @ G if name == "Si" else G @ K
                T = neumann(L, L)
                if name != "KS":
                    return largest_singular_value(T) + (0.0 if name == "T" else 1.0)
                own = K if len(loop.controller.rest.delays) else scaling.controller(self.K.response(1j * w))
                return largest_singular_value(own) + largest_singular_value(K @ T)

        at_infinity = self.at(np.array([1j * _FAR * loop.rates.max()]))[name]
        return FrequencyResponse(
            lambda s: self._shared(name, s),
            envelope,
            loop.delays,
            np.r_[loop.plant.poles, loop.controller.poles],
            float(largest_singular_value(at_infinity)[0]),
            max(self.plant.shape),
            loop.entries // 4,
        )


def sensitivity_chart(
    plant: Plant, controller: Controller | System, scaling: Scaling, bounds: Peaks | None = None
) -> Chart:
    """All singular values of S, T and KS of a stable loop, with the peaks and any bounds on them.

    Returns
    -------
    Chart
        It computes nothing until it is drawn.
    """

    def draw(figure: Figure) -> None:
        deadline = Deadline(_CHART_SECONDS)
        mesh = loop_stability(plant, controller, deadline).mesh
        peaks = sensitivity_peaks(plant, controller, scaling, mesh, deadline)
        marked = [peak.frequency for peak in peaks if 0 < peak.frequency < math.inf]
        w = np.unique(np.r_[np.geomspace(*_band(plant, controller, scaling, marked), 900), marked])
        loop, parts = _Sensitivities(plant, controller, scaling), batches(w, 8 * max(plant.shape) ** 2)
        pieces = [[np.linalg.svd(M, compute_uv=False) for M in loop.at(1j * x).values()] for x in parts]
        curves = map(np.concatenate, zip(*pieces, strict=True))
        limits = astuple(bounds) if bounds else (math.inf,) * 3
        panels = zip(figure.subplots(1, 3, sharex=True), LABELS.values(), curves, peaks, limits, strict=True)
        for axes, label, values, peak, limit in panels:
            axes.loglog(w, values[:, 0], color="C0", linewidth=1.5)
            axes.loglog(w, values[:, 1:], color="C0", linewidth=0.7, alpha=0.5)
            top = values.max() or 1.0
            if math.isfinite(peak.value) and peak.upper < math.inf:
                at = np.clip(peak.frequency, w[0], w[-1])
                axes.plot(at, peak.value, "o", color="C0", markersize=4, label=f"peak {peak.value:.4g}")
            if limit is not None and math.isfinite(limit):
                axes.axhline(limit, color="C3", linestyle="--", linewidth=1, label=f"bound {limit:.4g}")
                top = max(top, limit)
            unit = plant.time_unit or "time unit"
            axes.set(title=label, xlabel=f"frequency [rad/{unit}]", ylim=(top / 100, top * 3))
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="upper center", ncols=2, fontsize=8)

    scaled = (scaling.inputs != 1).any() or (scaling.outputs != 1).any()
    caption = "S = (I + GK)⁻¹ and T = I − S, with exact delays. The bold line is the largest singular value."
    return Chart("Singular values", draw, caption + (" Signals are scaled." if scaled else ""), (9.0, 3.2))


def _band(plant: Plant, K: Controller | System, scaling: Scaling, marked: list[float]) -> tuple[float, float]:
    """The frequencies over which S changes, widened to take in the peaks."""
    w = np.geomspace(plant.rates[0] * 1e-6, plant.rates[-1] * 1e4, 300)
    loop = _Sensitivities(plant, K, scaling)
    S = np.concatenate([loop.at(1j * part)["S"] for part in batches(w, 8 * max(plant.shape) ** 2)])
    moved = [np.linalg.norm(S - end, axis=(1, 2)) > 0.05 for end in (S[0], S[-1])]
    low = w[moved[0]][0] if moved[0].any() else plant.rates[0]
    high = min(w[moved[1]][-1], 1e5 * low) if moved[1].any() else plant.rates[-1]
    return min([low, *marked]) / 3, max([high, low, *marked]) * 4
