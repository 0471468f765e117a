"""S = (I + GK)^-1, T = I - S and KS: their values, peaks and plot."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING

import numpy as np

from margins import Peak, peak_gain

from ..errors import InputError
from ..models import PID, Array, Plant, Scaling, System, closed_loop, loop_gain, loop_stability
from ..results import Chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LABELS = {"ms": "S", "mt": "T", "mq": "KS"}


@dataclass(frozen=True)
class Peaks:
    """One number each for S, T and KS. An unbounded one is infinite, which JSON shows as null."""

    ms: float
    mt: float
    mq: float


def sensitivities(plant: Plant, K: PID | System, scaling: Scaling, s: Array) -> tuple[Array, Array, Array]:
    """S, T and KS in scaled signals at the complex points `s`."""
    G, gains = plant.response(s), K.response(s)
    at_pole = ~(np.isfinite(G).all(axis=(1, 2)) & np.isfinite(gains).all(axis=(1, 2)))
    if at_pole.any():  # the closed loop is smooth at an undamped pole of the plant
        near = s[at_pole] + 1e-9 * np.maximum(np.abs(s[at_pole]), plant.rates[0])
        G[at_pole], gains[at_pole] = plant.response(near), K.response(near)
    G, gains = scaling.plant(G), scaling.controller(gains)
    L = G @ gains
    S = np.linalg.inv(np.eye(L.shape[-1]) + L)
    return S, L @ S, gains @ S


def sensitivity_peaks(plant: Plant, K: PID | System, scaling: Scaling, mesh: Array) -> list[Peak]:
    """The peaks of S, T and KS of a stable loop, given the mesh of its stability test."""
    p = plant.shape[0]
    into, out = np.diag(scaling.outputs), np.diag(1 / scaling.outputs)
    systems: list[System | None] = [None, None, None]  # None: improper, through an ideal derivative
    if isinstance(K, System) or not K.ideal_kd.any():
        loop = closed_loop(plant.system, K)[:, :p]
        systems[1], systems[2] = loop[:p, :], loop[p:, :].connect(into, np.diag(1 / scaling.inputs))
    else:
        try:
            systems[1] = loop_gain(plant.system, K).feedback()
        except InputError:
            systems[1] = None
    if (T := systems[1]) is not None:
        systems[:2] = T.connect(into, -out, through=np.eye(p)), T.connect(into, out)

    def peak(index: int, system: System | None) -> Peak:
        if system is None:
            return Peak(math.inf, math.inf, math.inf)
        return peak_gain(system, mesh, lambda s: sensitivities(plant, K, scaling, s)[index])

    return [peak(index, system) for index, system in enumerate(systems)]


def sensitivity_chart(
    plant: Plant, controller: PID | System, scaling: Scaling, bounds: Peaks | None = None
) -> Chart:
    """All singular values of S, T and KS of a stable loop, with the peaks and any bounds on them."""

    def draw(figure: Figure) -> None:
        mesh = loop_stability(plant, controller).mesh
        peaks = sensitivity_peaks(plant, controller, scaling, mesh)
        marked = [peak.frequency for peak in peaks if 0 < peak.frequency < math.inf]
        w = np.unique(np.r_[np.geomspace(*_band(plant, controller, scaling, marked), 900), marked])
        curves = sensitivities(plant, controller, scaling, 1j * w)
        limits = astuple(bounds) if bounds else (math.inf,) * 3
        panels = zip(figure.subplots(1, 3, sharex=True), LABELS.values(), curves, peaks, limits, strict=True)
        for axes, label, curve, peak, limit in panels:
            values = np.linalg.svd(curve, compute_uv=False)
            axes.loglog(w, values[:, 0], color="C0", linewidth=1.5)
            axes.loglog(w, values[:, 1:], color="C0", linewidth=0.7, alpha=0.5)
            top = values.max() or 1.0
            if math.isfinite(peak.value):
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


def _band(plant: Plant, K: PID | System, scaling: Scaling, marked: list[float]) -> tuple[float, float]:
    """The frequencies over which S changes, widened to take in the peaks."""
    w = np.geomspace(plant.rates[0] * 1e-6, plant.rates[-1] * 1e4, 300)
    S = sensitivities(plant, K, scaling, 1j * w)[0]
    moved = [np.linalg.norm(S - end, axis=(1, 2)) > 0.05 for end in (S[0], S[-1])]
    low = w[moved[0]][0] if moved[0].any() else plant.rates[0]
    high = min(w[moved[1]][-1], 1e5 * low) if moved[1].any() else plant.rates[-1]
    return min([low, *marked]) / 3, max([high, low, *marked]) * 4
