"""Checks against models that fit a record but are not the plant.

Measured plants are a little nonlinear and disturbed. In a short record, a slow lag, a slow oscillation,
an integrator or an initial state can each absorb that misfit, and then predict nonsense beyond the record.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .fitting import Fit
from .precision import covariance

_DOUBTFUL = 0.2  # a gain's relative standard error
_MAIN_SHARE = 0.2  # of the output's variance, for an effect that stands well above any misfit
_FAINT_SHARE = 0.05
_BRIEF = 15  # a mode with this many time constants in the record is short beside it
_ENDLESS = 3  # lengths of the record within which a lag must settle, or pass for an integrator
_SURELY_ENDLESS = 20
_THERE_AND_BACK = 3  # moves of an input
_MAX_GROWTH_PER_HOLD = 15  # time constants; the mode grows by exp(15) before the input moves again
_SAMPLES_PER_PARAMETER = 5  # after the first step, for a zero or a third pole
_CLEAN = 1e-4  # a misfit so small that few samples will do
_NEEDED = 25  # a mode is needed if the cost is this many times as large without it


def initial_state_is_credible(fit: Fit) -> bool:
    """Whether a fitted initial state deserves belief.

    It must leave only noise, or be short beside the record, or show in the output before any input moves.
    """
    channel = fit.channel
    slow = [j for j, term in fit.used.items() if abs(term.poles.real).min() * channel.span < _BRIEF]
    if fit.white or all(never_settles(fit, j) for j in slow):
        return True
    quiet = channel.t <= min(channel.inputs[j].times[0] for j in fit.used)
    if quiet.sum() < 4:
        return False
    early, model = channel.y[quiet], (channel.y - fit.residual)[quiet]
    explained = np.var(early - model) < 0.5 * np.var(early)
    return bool(explained and np.ptp(model) > 0.01 * np.ptp(channel.y))


def never_settles(fit: Fit, j: int) -> bool:
    """Whether a term stands well above the misfit, and cannot settle within three lengths of the record."""
    term = fit.used[j]
    constants = abs(term.poles).min() * fit.channel.span  # of the slowest mode in the record
    main = fit.share(j) > _MAIN_SHARE
    hidden_by_load = 0 < constants < 5 and main and fit.settled and _richly_excited(fit)
    if hidden_by_load and covariance(fit).errors(j).lag > term.lag / 2:
        return True
    if constants * _ENDLESS >= 1:
        return False
    if not main and not fit.white:
        return False
    if not constants or (main and constants * _SURELY_ENDLESS < 1 and fit.memory < 2):
        return True
    return bool(constants * (1 + 2 * covariance(fit).errors(j).lag / term.lag) * _ENDLESS < 1)


def may_integrate(fit: Fit, j: int) -> bool:
    """Whether a slow term should be tried as an integrator.

    An output that integrates one input usually integrates all. And a wandering load can hide the return that
    would show a lag, which is then as long as the record although the input went there and back.
    """
    term, span = fit.used[j], fit.channel.span
    if term.lag <= span / 5:
        return False
    if term.lag > span / 2 and any(other.shape.process == "integrating" for other in fit.used.values()):
        return True
    returned = len(fit.channel.inputs[j].times) >= _THERE_AND_BACK and fit.share(j) > _MAIN_SHARE
    if returned and term.lag > (_ENDLESS if fit.noise.is_white else 0.99) * span:
        return True
    unbounded = fit.with_term(j, replace(term, longest=None)) if term.longest else fit
    return never_settles(unbounded.refined(steps=10), j)


def has_implausible_unstable_pole(fit: Fit) -> bool:
    """Whether an unstable pole is too fast for the logged input to have kept the output bounded.

    Simulated backward, such a mode only lets the output run ahead of the input, as where two clocks differ.
    """
    channel = fit.channel
    for j, term in fit.used.items():
        if term.shape.process != "unstable":
            continue
        hold_times = np.diff(channel.inputs[j].times, append=channel.span)
        if term.lag < max(channel.step / 2, np.median(hold_times) / _MAX_GROWTH_PER_HOLD):
            return True
    return False


def is_overparameterized(fit: Fit) -> bool:
    """Whether a term has a zero or a third pole although even its size is in doubt."""
    rich = [j for j, term in fit.used.items() if term.shape.order + term.shape.zeros > 2]
    if not rich or fit.exact or _richly_excited(fit):
        return False
    answering = np.count_nonzero(fit.channel.t > min(fit.channel.inputs[j].times[0] for j in fit.used))
    if answering < _SAMPLES_PER_PARAMETER * fit.size and fit.misfit > _CLEAN:
        return True
    if fit.white:
        return False
    slow = [j for j in rich if fit.used[j].shape.process == "stable" and never_settles(fit, j)]
    return any(covariance(fit).relative_error(j) > _DOUBTFUL for j in rich if j not in slow)


def _richly_excited(fit: Fit) -> bool:
    """Whether there is a noise model, and the inputs move too often for a misfit to follow by chance."""
    return not fit.noise.is_white and all(len(fit.channel.inputs[j].times) > 50 for j in fit.used)


def without_spurious_modes(fit: Fit) -> Fit:
    """The fit without modes that outlast the record, or faint ringing, unless it is white or needs them."""
    if fit.white:
        return fit
    span, plain = fit.channel.span, fit
    for _ in fit.used:
        terms = list(plain.terms)
        for j, term in plain.used.items():
            ringing = abs(term.poles.imag[abs(term.poles.imag) > abs(term.poles.real)])
            faint = len(ringing) and plain.share(j) < _FAINT_SHARE and not _richly_excited(plain)
            if faint or (len(ringing) and ringing.min() * span < 2 * np.pi):
                terms[j] = replace(term, x=term.shape.parameters(span / 3, span), longest=span, calm=True)
            elif term.lag > 1.01 * span and _in_doubt(plain, j) and not never_settles(plain, j):
                terms[j] = replace(term, longest=span)
        if all(new is old for new, old in zip(terms, plain.terms, strict=True)):
            break
        plain = plain.with_terms(terms).refined()
    return plain if plain.cost < _NEEDED * fit.cost else fit


def with_common_integrator(fit: Fit) -> Fit:
    """The fit in which each lag that far outlasts the record is an integrator, if the row has one already.

    Only a faint load can tell them apart, but the rank of the plant's integrators hangs on it.
    """
    if not any(term.shape.process == "integrating" for term in fit.used.values()):
        return fit
    for j, term in fit.used.items():
        if term.shape.process == "stable" and not term.shape.jumps and term.lag > _ENDLESS * fit.channel.span:
            starts = term.starts(replace(term.shape, process="integrating"), fit.channel.step)
            starts = [replace(start, longest=fit.channel.span / 4) for start in starts]
            fit = min((fit.with_term(j, start).refined() for start in starts), key=lambda trial: trial.cost)
    return fit


def with_shortest_lags(fit: Fit) -> Fit:
    """The fit with each lag that outlasts the record as short as the data allow.

    Gain and lag can then grow together without changing the fit, and the least such gain misleads the least.
    """
    channel, best = fit.channel, fit
    allowed = fit.cost * (1 + min(2 * fit.memory / len(channel.t), 0.05)) + 1e-12 * channel.spread
    for j, term in fit.used.items():
        for limit in channel.span * np.array([0.5, 1.0, _ENDLESS]):
            if term.lag > 1.01 * limit and _in_doubt(fit, j):
                trial = best.with_term(j, replace(best.used[j], longest=float(limit))).refined()
                if trial.cost <= allowed:
                    best = trial
                    break
    return best


def _in_doubt(fit: Fit, j: int) -> bool:
    return covariance(fit).relative_error(j) > _DOUBTFUL
