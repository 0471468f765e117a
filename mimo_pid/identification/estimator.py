"""Whether the final fit is weighted by its noise model (Box-Jenkins) or not (output error)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ..models import Array
from .fitting import Fit, choose_noise
from .log_channel import Projection
from .noise import WHITE, Noise
from .plausibility import without_spurious_modes
from .selection import StructureSearch

FEW_MOVES = 40  # of an input; with more, a test can tell the model's own error from a load
_GOOD_MISFIT = 0.1**2  # a simulation fit of 90 %
_FIT_TOLERANCE = 0.003  # a loss of 0.3 points of simulation fit
_FOLDS = 4
_LAGS = range(-2, 10)
_ALIKE = 0.5  # of an input's effect; a greater change is a load that the unweighted fit has taken up
_VALIDATES = 0.92  # the share of the held-out misfit that a better estimator leaves at most
_BY_CHANCE = 1e-3  # how seldom a test may reject a right model


def best_estimator(search: StructureSearch) -> tuple[Fit, Noise]:
    """The final fit and the color of its residual.

    Weighting by the noise model is best against a wandering load, and needed under feedback. But where the
    residual is the model's own error, it trades the slow response for the fast one, and the unweighted fit
    predicts better.

    So in open loop the unweighted fit is kept if it simulates better and the residual looks like the model's
    own error. With few steps, that is a smooth residual and a fit above 90 %. With busy inputs, Hausman's
    test or cross-validation decides.
    """
    fit = search.finish(search.best, hurry=False)
    if fit.noise.is_white:
        return fit, WHITE
    noise = fit.noise.persistent(len(fit.innovation))
    if noise is not fit.noise:
        fit = fit.with_noise(noise)
        fit = fit.refined(held=range(len(fit.x) - len(noise.x), len(fit.x)))
    if fit.channel.closed or search.choices.colored or not fit.used:
        return fit, noise
    if has_busy_inputs(fit):
        biased = leaves_dynamics(fit) and (_is_misspecified(fit) or _unweighted_validates(fit))
        rivals = [_unweighted(fit, hold_delays=False)] if biased else []
    elif _integrates_a_load(fit, search.plain):
        rivals = []
    elif noise.poles > 1 and search.plain.misfit < _GOOD_MISFIT:  # small and smooth, as a nonlinearity is
        rivals = [_unweighted(fit, hold_delays=True), search.finish(search.plain, hurry=False, colored=False)]
    else:
        rivals = []
    for rival in rivals:  # the later one must be clearly better
        if np.sqrt(rival.misfit) < np.sqrt(fit.misfit) - _FIT_TOLERANCE:
            fit = rival
    if fit.noise.is_white:
        noise = choose_noise(fit)
    return fit, noise


def _integrates_a_load(fit: Fit, plain: Fit) -> bool:
    """Whether the fit has an integrator where the `plain` one never settles. Its load is smooth too."""
    integrating = [
        j for j, term in fit.used.items() if term.shape.process == "integrating" and j in plain.used
    ]
    return any(
        plain.used[j].lag > 0.99 * fit.channel.span and len(fit.channel.inputs[j].times) > 2
        for j in integrating
    )


def has_busy_inputs(fit: Fit) -> bool:
    """Whether the inputs move often, and in open loop, so that a load cannot follow them by chance."""
    moves = min((len(fit.channel.inputs[j].times) for j in fit.used), default=0)
    return moves > FEW_MOVES and not fit.channel.closed


def unweighted_if_credible(fit: Fit) -> Fit | None:
    """The unweighted fit, if it simulates better, and validates or tells the same story of each input."""
    plain = _unweighted(fit, hold_delays=False)
    if np.sqrt(plain.misfit) >= np.sqrt(fit.misfit) - _FIT_TOLERANCE:
        return None
    alike = all(np.std(plain.effect(j) - fit.effect(j)) < _ALIKE * np.std(fit.effect(j)) for j in fit.used)
    return plain if alike or _unweighted_validates(fit) else None


def _unweighted(fit: Fit, hold_delays: bool) -> Fit:
    """The output-error fit of the same shapes. Of a few steps, the weighted fit shows the delays better."""
    delays = [place.stop - 1 for place in fit.places.values()]
    # A resonance that the weighted fit did not see would only follow a cycling load.
    terms = [term and replace(term, calm=term.calm or not term.poles.imag.any()) for term in fit.terms]
    plain = fit.with_terms(terms).with_noise(WHITE).refined(held=delays if hold_delays else ())
    return without_spurious_modes(plain)


def _is_misspecified(fit: Fit) -> bool:
    """Hausman's test: whether the unweighted and weighted fits differ by more than the noise explains."""
    searched = fit.noise.color(fit.slopes[: len(fit.x) - len(fit.noise.x)])
    rows = Projection(fit.channel.trend).remainder(np.concatenate([searched, *fit.blocks.values()]))
    # The unweighted gradient is J v = (J H) e, and J H is J filtered backward.
    probes = fit.noise.color(rows[:, ::-1])[:, ::-1]
    return _explain_more(fit, probes)


def leaves_dynamics(fit: Fit) -> bool:
    """Whether the innovation still correlates with the inputs, in the samples around each delay."""
    channel = fit.channel
    shifted = [
        channel.inputs[j].at(channel.t - term.delay - lag * channel.spacing)
        for j, term in fit.used.items()
        for lag in _LAGS
    ]
    return _explain_more(fit, fit.noise.whiten(np.array(shifted)))


def _explain_more(fit: Fit, probes: Array) -> bool:
    """The score test: whether further regressors explain more of the innovation than chance would."""
    new = Projection(np.vstack([fit.slopes, fit.projection.rows])).remainder(probes)
    explained = Projection(new).solve(fit.innovation) @ new
    return bool(chdtrc(len(probes), explained @ explained / fit.variance) < _BY_CHANCE)


def _unweighted_validates(fit: Fit) -> bool:
    """Whether an unweighted correction from other parts of the log lessens the misfit of each part."""
    plain = fit.with_noise(WHITE)
    rows = np.concatenate([plain.slopes, *plain.blocks.values()])
    parts = np.array_split(np.vstack([rows, fit.residual]), _FOLDS, axis=1)
    parts = [part - part.mean(axis=1, keepdims=True) for part in parts]
    before = after = 0.0
    for k, held_out in enumerate(parts):
        others = np.hstack(parts[:k] + parts[k + 1 :])
        correction = Projection(others[:-1]).solve(others[-1])
        before += np.sum(held_out[-1] ** 2)
        after += np.sum((held_out[-1] - correction @ held_out[:-1]) ** 2)
    return bool(after < _VALIDATES * before)
