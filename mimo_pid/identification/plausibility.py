"""Checks against models that fit a record but are not the plant.

Measured plants are a little nonlinear and disturbed. In a short record, a slow lag, a slow oscillation,
an integrator or an initial state can each absorb that misfit, and then predict nonsense beyond the record.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .fitting import Fit

_DOUBTFUL = 0.2  # a gain's relative standard error


def _share(fit: Fit, j: int) -> float:
    """The variance of an input's effect, over the output's."""
    count = fit.used[j].shape.zeros + 1
    forced = fit.linear[j][:count] @ fit.blocks[j][:count]
    return float(np.var(forced) * len(forced) / fit.channel.spread)


def unsteady(fit: Fit) -> bool:
    """Whether a fitted initial state deserves belief.

    It must leave only noise, or be short beside the record, or show in the output before any input moves.
    """
    channel = fit.channel
    slow = [j for j, term in fit.used.items() if abs(np.roots(term.den).real).min() * channel.span < 15]
    if fit.white or all(endless(fit, j) for j in slow):
        return True
    quiet = channel.t <= min(channel.inputs[j].times[0] for j in fit.used)
    if quiet.sum() < 4:
        return False
    early, model = channel.y[quiet], (channel.y - fit.residual)[quiet]
    return bool(np.var(early - model) < 0.5 * np.var(early) and np.ptp(model) > 0.01 * np.ptp(channel.y))


def endless(fit: Fit, j: int) -> bool:
    """Whether a term stands well above the misfit, and cannot settle within three lengths of the record."""
    term = fit.used[j]
    rate = abs(np.roots(term.den)).min()
    if rate * fit.channel.span >= 1 / 3:
        return False
    if not fit.white and _share(fit, j) < 0.2:
        return False
    if fit.white and rate * fit.channel.span < 0.05 and _share(fit, j) > 0.2:
        return True
    return not rate or bool(rate * (1 + 2 * fit.errors[j][1] / term.lag) * fit.channel.span < 1 / 3)


def unheld(fit: Fit) -> bool:
    """Whether an unstable mode is too fast for its input to have held it.

    Simulated backward, such a mode only lets the output run ahead of the input, as where two clocks differ.
    """
    channel = fit.channel
    for j, term in fit.used.items():
        if term.shape.process == "unstable":
            rest = np.median(np.diff(np.r_[channel.inputs[j].times, channel.span]))
            if term.lag < max(channel.step / 2, rest / 15):
                return True
    return False


def ornate(fit: Fit) -> bool:
    """Whether a term has a zero or a third pole although even its gain is in doubt."""
    rich = [j for j, term in fit.used.items() if term.shape.order + term.shape.zeros > 2]
    return not fit.white and any(fit.doubt(j) > _DOUBTFUL and not endless(fit, j) for j in rich)


def tamed(fit: Fit) -> Fit:
    """The fit without modes that outlast the record, or faint ringing, unless it is white or needs them."""
    span, tame = fit.channel.span, fit
    for _ in range(0 if fit.white else len(fit.used)):
        terms = list(tame.terms)
        for j, term in tame.used.items():
            poles = np.roots(term.den)
            ringing = abs(poles.imag[abs(poles.imag) > abs(poles.real)])
            if len(ringing) and (ringing.min() * span < 2 * np.pi or _share(tame, j) < 0.05):
                terms[j] = replace(term, x=term.shape.parameters(span / 3, span), longest=span, calm=True)
            elif term.lag > 1.01 * span and tame.doubt(j) > _DOUBTFUL and not endless(tame, j):
                terms[j] = replace(term, longest=span)
        if all(new is old for new, old in zip(terms, tame.terms, strict=True)):
            break
        tame = Fit(fit.channel, tuple(terms), fit.settled).refined()
    return tame if tame.cost < 25 * fit.cost else fit


def shortened(fit: Fit) -> Fit:
    """The fit with each lag that outlasts the record as short as the data allow.

    Gain and lag can then grow together without changing the fit, and the least such gain misleads the least.
    """
    channel, best = fit.channel, fit
    allowed = fit.cost * (1 + min(2 * fit.memory / len(channel.t), 0.05)) + 1e-12 * channel.spread
    for j, term in fit.used.items():
        for limit in channel.span * np.array([0.5, 1.0, 3.0]):
            if term.lag > 1.01 * limit and fit.doubt(j) > _DOUBTFUL:
                terms = best.with_term(j, replace(best.used[j], longest=float(limit)))
                if (trial := Fit(channel, terms, fit.settled).refined()).cost <= allowed:
                    best = trial
                    break
    return best
