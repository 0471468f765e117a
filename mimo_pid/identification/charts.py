"""A log beside its model: the fit, and the charts of the report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..files.tables.logs import Log
from ..models import Array, Element, Plant
from ..results import Chart, printable
from .ensemble import Matrix, figures
from .fitting import autocorrelation
from .held_response import Held, respond_to

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 4000
_MOST_LAGS = 60  # of the autocorrelation
_SETTLED = 5  # lags that a step response is drawn for


@dataclass(frozen=True, eq=False)
class LogComparison:
    """A log, and the model's outputs at its times."""

    title: str
    log: Log
    model: Array

    @property
    def fit(self) -> tuple[float, ...]:
        """100·(1 - |y - model| / |y - mean|) for each output."""
        return simulation_fit([self])

    def chart(self) -> Chart:
        """Each output against the model, over the inputs."""
        return signal_chart(self.title, self.log, self)


def simulation_fit(comparisons: Sequence[LogComparison]) -> tuple[float, ...]:
    """The fit of each output over several logs, each about its own mean, in per cent."""
    misfit = sum(np.nansum((x.log.y - x.model) ** 2, axis=0) for x in comparisons)
    spread = sum(np.nansum((x.log.y - _means(x.log.y)) ** 2, axis=0) for x in comparisons)
    return tuple((100 * (1 - np.sqrt(misfit / np.where(spread > 0, spread, np.inf)))).tolist())


def _means(y: Array) -> Array:
    return np.nansum(y, axis=0) / np.maximum(np.isfinite(y).sum(axis=0), 1)


def signal_chart(title: str, log: Log, comparison: LogComparison | None = None) -> Chart:
    """A panel for each output and each input of a log."""
    height = 0.6 + 1.9 * len(log.outputs) + 0.95 * log.u.shape[1]
    return Chart(title, partial(_draw, log, comparison), size=(8.0, height))


def _draw(log: Log, comparison: LogComparison | None, figure: Figure) -> None:
    p, m = log.y.shape[1], log.u.shape[1]
    axes = figure.subplots(p + m, sharex=True, height_ratios=[2] * p + [1] * m)
    shown, t = slice(None, None, 1 + len(log.time) // _MOST_POINTS), log.time + log.origin
    for i in range(p):
        good = np.isfinite(log.y[shown, i])
        style = {"color": "0.6", "linewidth": 0.8} if comparison else {}
        axes[i].plot(t[shown][good], log.y[shown, i][good], label="data", **style)
        if comparison:
            label = f"model, fit {comparison.fit[i]:.1f} %"
            axes[i].plot(t[shown][good], comparison.model[shown, i][good], color="C0", label=label)
            axes[i].legend(
                loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, borderpad=0, borderaxespad=0.3
            )
    for j in range(m):
        moves = np.r_[0, 1 + np.flatnonzero(np.diff(log.u[:, j])), len(t) - 1]
        moves = moves[:: 1 + len(moves) // _MOST_POINTS]
        axes[p + j].step(np.r_[t[0], t[moves]], np.r_[log.before[j], log.u[moves, j]], "C1", where="post")
    for panel, name in zip(axes, [*log.outputs, *log.inputs, *log.loads], strict=True):
        panel.set_title(printable(name), loc="left", fontsize=9)
    axes[-1].set_xlabel(_time_label(log.time_unit))


def _time_label(unit: str) -> str:
    return f"Time [{printable(unit)}]" if unit else "Time"


def residual_chart(comparisons: Sequence[LogComparison], innovations: Sequence[Array]) -> Chart:
    """Each output's residual, and its autocorrelation before and after the noise model."""
    caption = (
        "Left: the data less the model. A pattern that follows the steps is a fault of the model; one that "
        "wanders is a load. Right: the standard errors hold if what the noise model leaves stays within the "
        "band."
    )
    draw = partial(_draw_residuals, comparisons, innovations)
    return Chart("Residuals", draw, caption, (8.0, 0.6 + 1.7 * len(innovations)))


def _draw_residuals(
    comparisons: Sequence[LogComparison], innovations: Sequence[Array], figure: Figure
) -> None:
    log = comparisons[0].log
    axes = figure.subplots(len(log.outputs), 2, width_ratios=[2, 1], sharex="col", squeeze=False)
    starts = np.cumsum([log.origin, *(x.log.time[-1] for x in comparisons)])
    t = np.concatenate([x.log.time + start for x, start in zip(comparisons, starts, strict=False)])
    residuals = np.concatenate([x.log.y - x.model for x in comparisons])
    for (left, right), name, residual, innovation in zip(
        axes, log.outputs, residuals.T, innovations, strict=True
    ):
        good = np.isfinite(residual)
        shown = slice(None, None, 1 + int(good.sum()) // _MOST_POINTS)
        left.plot(t[good][shown], residual[good][shown], color="0.4", linewidth=0.7)
        left.set_title(printable(name), loc="left", fontsize=9)
        lags = np.arange(1, min(_MOST_LAGS, len(innovation) // 4) + 1)
        right.axhspan(*np.array([-2, 2]) / np.sqrt(len(innovation)), color="C0", alpha=0.2, linewidth=0)
        right.plot(lags, autocorrelation(residual[good])[lags], color="0.4", linewidth=0.9, label="residual")
        right.plot(lags, autocorrelation(innovation)[lags], "C0.", markersize=3, label="whitened")
    axes[0, 1].legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, borderpad=0, borderaxespad=0.3)
    axes[-1, 0].set_xlabel(_time_label(log.time_unit))
    axes[-1, 1].set_xlabel("Autocorrelation by lag")


def step_chart(plant: Plant, alternatives: Sequence[Matrix], span: float) -> Chart:
    """Each element's response to a unit step, within the band of the alternative models."""
    caption = "The response to a unit step of each input."
    if alternatives:
        caption += " The band spans the models that the log also allows, on which a design must hold."
    p, m = plant.shape
    size = (max(8.0, 1.8 * m), 0.6 + (3.0 if p == 1 else 1.9 * p))
    return Chart(
        "Step responses of the model", partial(_draw_steps, plant, alternatives, span), caption, size
    )


def _draw_steps(plant: Plant, alternatives: Sequence[Matrix], span: float, figure: Figure) -> None:
    axes = figure.subplots(*plant.shape, sharex="row", squeeze=False)
    for i, row in enumerate(plant.elements or ()):
        t = np.linspace(0, max(_horizon(g, span) for g in row), 300)
        for j, g in enumerate(row):
            nominal = _step_response(g, t)
            band = np.array([nominal, *(_step_response(model[i][j], t) for model in alternatives)])
            axes[i, j].fill_between(t, band.min(axis=0), band.max(axis=0), alpha=0.25, linewidth=0)
            axes[i, j].plot(t, nominal)
            title = f"{printable(plant.inputs[j])} to {printable(plant.outputs[i])}"
            axes[i, j].set_title(title, loc="left", fontsize=9)
    for panel in axes[-1]:
        panel.set_xlabel(_time_label(plant.time_unit))


def _horizon(g: Element, span: float) -> float:
    """A time that shows an element's response."""
    _, lag, delay = figures(g)
    if (g.poles.real > 0).any():
        return delay + 2 * lag
    rates = -g.poles.real[g.poles != 0]
    slowest = max(lag, 1 / rates.min(initial=np.inf))
    return max(
        min(1.5 * delay + _SETTLED * slowest, 3 * span), 4 * delay if not g.den[-1] else 0.0, span / 100
    )


def _step_response(g: Element, t: Array) -> Array:
    if g.is_zero:
        return np.zeros(len(t))
    # With so short a span no mode runs backward, so this is the response from rest.
    return respond_to(Held(np.zeros(1), np.ones(1)), g, t, 0.5 / abs(g.poles).max(initial=1 / t[-1]))
