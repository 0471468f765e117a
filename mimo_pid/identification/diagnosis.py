"""What the data cannot determine, element by element, and what may have disturbed them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import argument
from ..results import number
from .fitting import Fit, whitened
from .held_response import Held
from .log_channel import LogChannel, Projection
from .precision import Covariance
from .scan import scan
from .shapes import ElementShape, ElementTerm

_COLLINEAR = 0.02  # the share of an input's variance that the others leave unexplained
_COPIED = 1e-5  # and the share that a copy leaves, by rounding
_SHORT_SHIFT = 20  # parts of the record; a copy that follows later is a move of its own
_LEAD = 5  # samples before a step in which an early response is looked for
_LOOSE = 0.25  # a relative standard error
_SIGNIFICANT = 2.5  # standard errors
_FAR = 5  # a delay of this many lags, and a tenth of the record, needs more than one step as evidence
_FEW_STEPS = 20
_CONVINCING = 40.0  # twice the log-likelihood ratio; a search over forms and delays finds up to 20 in noise
_REPEATED, _EVIDENT_MISFIT = 3, 0.2**2  # so many steps with a simulation fit of 80 % are no coincidence
_FEWEST_SWITCHES = 6  # of a periodic input
# The power of the harmonics, in variances, that a periodic log needs. Without a start from rest they alone
# must tell the plant from its opposite half a period later.
_HARMONICS, _HARMONICS_ALONE = 80.0, 1000.0
_SPECTRUM_SAMPLES = 1024


def collinear(channel: LogChannel) -> dict[int, list[int]]:
    """For each input that is nearly a combination of others, those others."""
    live = [j for j, u in enumerate(channel.inputs) if u.moves]
    if len(live) < 2:
        return {}
    values = np.array([channel.inputs[j].at(channel.t) for j in live])
    values -= values.mean(axis=1, keepdims=True)
    values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
    found = {}
    for k, j in enumerate(live):
        others = Projection(np.delete(values, k, axis=0))
        if np.sum(others.remainder(values[k]) ** 2) < _COLLINEAR and values[k].any():
            weights = abs(others.solve(values[k]))
            found[j] = [
                i for i, w in zip(np.delete(live, k), weights, strict=True) if w > 0.1 * weights.max()
            ]
    return found


def copied_inputs(fit: Fit, inputs: int) -> list[tuple[int, int]]:
    """Pairs of the first `inputs` inputs of which one only repeats the other, within a lag and delay."""
    channel, pairs = fit.channel, []
    lasting = max((term.delay + term.lag for term in fit.used.values()), default=0.0)
    for j, k in itertools.combinations(range(inputs), 2):
        u, v = channel.inputs[j], channel.inputs[k]
        shift = v.times[0] - u.times[0]
        if not (u.moves and v.moves) or abs(shift) > min(lasting, channel.span / _SHORT_SHIFT):
            continue
        t = channel.t[(channel.t + shift >= 0) & (channel.t + shift <= channel.span)] + channel.step / 4
        copy = v.at(t + shift)
        rest = Projection(np.array([u.at(t), np.ones(len(t))])).remainder(copy)
        if np.var(rest) < _COPIED * np.var(copy):
            pairs.append((j, k))
    return pairs


def element_doubts(covariance: Covariance, plain: Fit, j: int) -> Iterator[str]:
    """The reasons not to trust the element of input `j`. `plain` is the best fit with white noise."""
    fit = covariance.fit
    channel, term = fit.channel, fit.used[j]
    if doubt := _size_doubt(covariance, j):
        yield doubt
    settles_if_white = j in plain.used and plain.used[j].shape.process == "stable" and not fit.noise.is_white
    if term.shape.process == "integrating" and settles_if_white and _few_steps(fit):
        yield (
            "it is fitted as an integrator, but under this wandering load a lag as long as the record would "
            f"look alike. If the output settles by itself, give {argument('process', 'stable')}"
        )
    too_fast = len(term.x) and max(term.lag, np.sqrt(abs(np.r_[0.0, term.den][-3]))) < channel.step / 2
    if too_fast:
        yield "the lag is shorter than the sampling can show. Sample faster"
    if j in plain.used and _anticipates(plain, j):
        yield "the output moves before the input does. Check that both columns are on the same clock"
    answered = np.count_nonzero(channel.inputs[j].times + term.delay < channel.t[-1])
    if answered == 1 and term.delay > max(_FAR * term.lag, channel.span / 10) and term.shape.lags:
        yield (
            f"the delay of {number(term.delay, 3)} rests on one step, and a disturbance at that time would "
            "look the same. Repeat the step, with another hold time"
        )
    low, high = channel.delays[j]
    if low < high and (term.delay >= high or 0 < term.delay <= low):
        yield f"the delay has run to its bound of {number(term.delay, 3)}. Widen {argument('delay_range')}"


def _size_doubt(covariance: Covariance, j: int) -> str | None:
    """The first reason to doubt an element's gain, lag or delay."""
    fit = covariance.fit
    channel, term, errors = fit.channel, fit.used[j], covariance.errors(j)
    watched, gain_error = channel.t[-1] - channel.inputs[j].times[0], covariance.relative_error(j)
    if term.longest and term.lag > 0.99 * term.longest:
        return (
            "the record is too short to tell gain from lag; the lag is held at a bound, and both may be far "
            "larger. Hold the input for longer"
        )
    if term.shape.process == "stable" and 2 * term.lag + term.delay > watched:
        return (
            f"the record is too short to see it settle, so the gain is extrapolated: the lag is "
            f"{number(term.lag, 3)}, and the response is seen for {number(watched - term.delay, 3)}. "
            "Hold the input for longer"
        )
    if term.shape.zeros and abs(fit.linear[j][0]) < _SIGNIFICANT * errors.gain and gain_error < 2 * _LOOSE:
        return (
            "it has a zero at or near the origin: the output returns after a step, and the sign of any "
            "steady effect is unknown, so this input cannot hold this output. To see one, hold a step for "
            "longer"
        )
    if gain_error > _LOOSE / 2 or (errors.lag > _LOOSE * (term.lag + term.delay) and term.lag > channel.step):
        worst, name = max((gain_error, "gain"), (errors.lag / (term.lag or np.inf), "lag"))
        size = f"{100 * worst:.0f} %" if worst < 10 else "over 1000 %"
        return (
            f"its effect is weak beside the noise and the other inputs: the standard error of the {name} is "
            f"{size}. Move this input further, and alone"
        )
    if _start_hidden(fit):
        return (
            "the output is still moving from before the log, and that cannot be told from this input's "
            "effect, so even its sign is in doubt. Log from a steady state, or give "
            f"{argument('inputs_before')}"
        )
    integrates = any(other.shape.process == "integrating" for other in fit.used.values())
    if integrates and not fit.settled and _few_steps(fit) and len(fit.used) > 1:
        return (
            "the log does not start at rest, so slow lags can pass for an integrator in this output. Log "
            f"from a steady state, or give {argument('inputs_before')} or {argument('process')}"
        )
    if term.shape.process == "integrating" and len(channel.inputs[j].times) == 1:
        return (
            "the output is still moving at the end of the only step, so a lag longer than the record would "
            "look like this integrator. Step the input back: a lag returns, and an integrator stays"
        )
    if errors.delay > _LOOSE * (term.lag + term.delay) + channel.step:
        return f"the delay is in doubt, with a standard error of {number(errors.delay, 2)}. Use larger steps"
    return None


def _few_steps(fit: Fit) -> bool:
    return all(len(fit.channel.inputs[j].times) <= _FEW_STEPS for j in fit.used)


def _start_hidden(fit: Fit) -> bool:
    """Whether a fitted initial state lasts for much of a record of few steps, and is hardly seen alone."""
    channel, inputs = fit.channel, [fit.channel.inputs[j] for j in fit.used]
    if fit.settled or (fit.white and not channel.drift) or max(len(u.times) for u in inputs) > 4:
        return False
    rate = min(abs(term.poles).min() for term in fit.used.values())
    if (
        not rate and len(inputs) == 1 and len(inputs[0].times) > 1
    ):  # a second step tells a ramp from the effect
        return False
    return bool(rate * channel.span < 5 and min(u.times[0] for u in inputs) < channel.span / 4)


def _anticipates(fit: Fit, j: int) -> bool:
    """Whether the misfit sets off in the direction of the response just before the steps of input `j`."""
    channel, u = fit.channel, fit.channel.inputs[j]
    last = np.searchsorted(channel.t, u.times, "left") - 1
    usable = last >= _LEAD
    if fit.used[j].delay > channel.step or not 0 < usable.sum() < len(channel.t) / (4 * _LEAD):
        return False
    rises = fit.residual[_LEAD:] - fit.residual[:-_LEAD]
    ahead = np.median(rises[last[usable] - _LEAD] * np.sign(u.sizes[usable] * fit.linear[j][0]))
    return bool(ahead > max(8 * np.median(abs(rises)), 0.02 * np.ptp(channel.y)))


def lack_of_evidence(fit: Fit, plain: Fit, inputs: int) -> str | None:
    """Why even the sign of an output's answer to the first `inputs` inputs is open, if it is.

    `fit` has the true color of its residual, and `plain` is the best fit with white noise. Standard errors
    cannot tell this, since they take the form and the delay that the search picked for granted.
    """
    own = [j for j in fit.used if j < inputs]
    if not own or fit.exact:
        return None
    main = max(own, key=fit.share)
    if _shows_one_frequency(fit, main):
        return (
            "the input is periodic, and only one frequency of the response stands out from the noise. "
            "Models of any gain, sign and delay can fit that. Hold the steps for longer, and for unequal "
            "times"
        )
    moves = sum(len(fit.channel.inputs[j].times) for j in own)
    if moves >= _REPEATED and plain.misfit < _EVIDENT_MISFIT and not fit.channel.closed:
        return None
    without = fit.with_terms([None if j in own else term for j, term in enumerate(fit.terms)]).refined(
        steps=8
    )
    if len(fit.innovation) / fit.memory * np.log(without.cost / fit.cost) > _CONVINCING:
        return None
    return (
        "the response hardly stands out from the noise and the loads, so even its sign is in doubt. Use "
        "larger steps of the input or its set point, and more of them"
    )


def _shows_one_frequency(fit: Fit, j: int) -> bool:
    """Whether an input's effect is one sine, as far as the noise lets one see."""
    channel, effect = fit.channel, fit.effect(j)
    if len(channel.inputs[j].times) < _FEWEST_SWITCHES or len(channel.segments) > 1:
        return False
    unknown = np.vstack([channel.trend, channel.free(fit.used[j].den, False)])  # the offset and the start
    effect = Projection(unknown).remainder(effect)
    even = np.interp(np.linspace(0, channel.span, _SPECTRUM_SAMPLES), channel.t, effect)
    cycles = np.argmax(abs(np.fft.rfft(even - even.mean(), 32 * len(even)))) / 32
    angles = 2 * np.pi * cycles * channel.t / channel.span
    # The ramps take up a small error in the frequency.
    sines = np.array([np.cos(angles), np.sin(angles), angles * np.cos(angles), angles * np.sin(angles)])
    rows = np.vstack([sines, unknown])
    if cycles < _FEWEST_SWITCHES / 2 or np.var(Projection(rows).remainder(effect)) > 0.2 * np.var(effect):
        return False
    rest = Projection(whitened(channel, fit.noise, rows)).remainder(fit.noise.whiten(effect))
    return bool(rest @ rest < (_HARMONICS if fit.settled else _HARMONICS_ALONE) * fit.variance)


def unseen_element(fit: Fit, noise_fit: Fit, j: int) -> tuple[int, float] | None:
    """For an element set to zero: the input with the main term, and the greatest gain of a term like it.

    `noise_fit` is `fit` under the true color of its residual.
    """
    if not fit.used or not fit.channel.inputs[j].moves:
        return None
    main = max(fit.used, key=fit.share)
    like = fit.used[main]
    probe = noise_fit.noise.whiten(fit.channel.forced(fit.channel.inputs[j], like.den, 1, like.delay)[0])
    new = Projection(np.vstack([noise_fit.projection.rows, noise_fit.slopes])).remainder(probe)
    power = float(new @ new) + 1e-9 * float(probe @ probe) + 1e-300
    return main, abs(float(new @ noise_fit.innovation)) / power + 2 * float(
        np.sqrt(noise_fit.variance / power)
    )


def zero_doubt(fit: Fit, j: int, main: int, bound: float) -> str | None:
    """The reason not to trust a zero: an element as slow as its neighbor could be large, and not show."""
    channel = fit.channel
    effect = bound * channel.forced(channel.inputs[j], fit.used[main].den, 1)[0]
    if np.ptp(effect) <= 0.1 * np.ptp(channel.y):
        return None
    return (
        f"the element is set to zero, but the data cannot rule out a gain of {number(bound, 2)}. "
        "Move this input alone, and for longer"
    )


def _hidden_load(fit: Fit) -> tuple[float, float]:
    """The time of the unlogged load step that would explain the most, and about the cost that it leaves.

    Beside one of a few steps of an input, a misfit is more likely a nonlinearity, and no load is credited.
    """
    channel = fit.channel
    step, anywhere = Held(np.zeros(1), np.ones(1)), np.array([[0.0, channel.span]])
    alone = LogChannel(channel.t, channel.y, [step], channel.span, channel.step, anywhere)
    known = np.vstack([fit.rows, fit.noise.color(fit.slopes[: len(fit.x) - len(fit.noise.x)])])
    term, cost = scan(alone, 0, ElementShape(), known, fit.noise)
    if fit.misfit < 1e-4 or any(_answers_a_step(fit, j, known, term.delay) for j, known in fit.used.items()):
        return term.delay, np.inf
    return term.delay, cost


def _answers_a_step(fit: Fit, j: int, term: ElementTerm, onset: float) -> bool:
    since = onset - fit.channel.inputs[j].times
    near = 0.1 * min(term.lag, fit.channel.span / 4) + 2 * fit.channel.spacing
    if len(since) == 1 and -near < since[0] < min(term.delay + term.lag, fit.channel.span / 5):
        return True  # no second step tells such a load from the response itself
    return len(since) <= _FEW_STEPS and bool((abs(since - term.delay) < near).any())


def hidden_load_onset(plain: Fit, fit: Fit) -> float | None:
    """The time of an unlogged load step that might leave only noise, or much less than `fit` does."""
    if not fit.noise.is_white:
        onset, cost = _hidden_load(fit.on(fit.channel.thinned(8000)))
        if cost < 0.6 * fit.on(fit.channel.thinned(8000)).cost:
            return onset
    if plain.white:
        return None
    onset, cost = _hidden_load(plain)
    return onset if _near_noise(plain, cost) else None


def _near_noise(fit: Fit, cost: float) -> bool:
    """Whether little more than the residual's white part is left in `cost`."""
    return bool(cost < np.sum(np.diff(fit.residual) ** 2) / 2 + 0.15 * fit.cost)


def may_drift(plain: Fit) -> bool:
    """Whether a ramp would explain the misfit, or a mode slower than the record may stand for one."""
    if not plain.white:
        rest = Projection(np.vstack([plain.rows, plain.slopes, plain.channel.t])).remainder(plain.residual)
        return _near_noise(plain, float(rest @ rest))
    return any(
        (term.shape.zeros or not plain.settled) and abs(term.poles).min() * plain.channel.span < 2
        for term in plain.used.values()
    )


def load_hint(fit: Fit) -> float | None:
    """The time of an unlogged load step that would explain most of the misfit, if there is one."""
    if fit.memory < 3 or len(fit.channel.segments) > 1:
        return None
    onset, cost = _hidden_load(fit)
    return onset if cost < 0.2 * fit.cost else None


def listed(names: Sequence[str]) -> str:
    """Names joined as in a sentence."""
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)
