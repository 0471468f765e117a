"""What the data cannot determine, element by element."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..results import number
from .fitting import Channel, Fit, Projection
from .scan import scan
from .shapes import Shape, Term
from .signals import Held

_COLLINEAR = 0.02  # the share of an input's variance that the others leave unexplained
_LEAD = 5  # samples before a step in which an early response is looked for
_LOOSE = 0.25  # a relative standard error


def collinear(channel: Channel) -> dict[int, list[int]]:
    """For each input that is nearly a combination of others, those others."""
    live = [j for j, u in enumerate(channel.inputs) if u.moves]
    values = np.array([channel.inputs[j].at(channel.t) for j in live]).reshape(len(live), -1)
    values -= values.mean(axis=1, keepdims=True)
    values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
    found = {}
    for k, j in enumerate(live if len(live) > 1 else ()):
        others = Projection(np.delete(values, k, axis=0))
        if np.sum(others.remainder(values[k]) ** 2) < _COLLINEAR and values[k].any():
            weights = abs(others.solve(values[k]))
            found[j] = [
                i for i, w in zip(np.delete(live, k), weights, strict=True) if w > 0.1 * weights.max()
            ]
    return found


def element_doubts(fit: Fit, j: int) -> Iterator[str]:
    """The reasons not to trust the element of input `j`."""
    channel, term = fit.channel, fit.used[j]
    watched = channel.t[-1] - channel.inputs[j].times[0]
    gain_error, (_, lag_error, delay_error) = fit.doubt(j), fit.errors[j]
    if term.longest and term.lag > 0.99 * term.longest:
        yield (
            "the record is too short to tell gain from lag; the lag is held at a bound, and both may be far "
            "larger. "
            "Hold the input for longer"
        )
    elif term.shape.process == "stable" and 2 * term.lag + term.delay > watched:
        yield (
            f"the record is too short to see it settle, so the gain is extrapolated: the lag is "
            f"{number(term.lag, 3)}, and the response is seen for {number(watched - term.delay, 3)}. "
            "Hold the input for longer"
        )
    elif gain_error > _LOOSE / 2 or (
        lag_error > _LOOSE * (term.lag + term.delay) and term.lag > channel.step
    ):
        worst, name = max((gain_error, "gain"), (lag_error / (term.lag or np.inf), "lag"))
        size = f"{100 * worst:.0f} %" if worst < 10 else "over 1000 %"
        yield (
            f"its effect is weak beside the noise and the other inputs: the standard error of the {name} is "
            f"{size}. Move this input further, and alone"
        )
    elif _start_hidden(fit):
        yield (
            "the output is still moving from before the log, and that cannot be told from this input's "
            "effect, so even its sign is in doubt. Log from a steady state"
        )
    elif delay_error > _LOOSE * (term.lag + term.delay) + channel.step:
        yield f"the delay is in doubt, with a standard error of {number(delay_error, 2)}. Use larger steps"
    if len(term.x) and max(term.lag, np.sqrt(abs(np.r_[0.0, term.den][-3]))) < channel.step / 2:
        yield (
            "the lag is shorter than the sampling can show. Sample faster; in a closed loop move the set "
            "point, or the fit finds the controller and not the plant"
        )
    if _anticipates(fit, j):
        yield "the output moves before the input does. Check that both columns are on the same clock"
    low, high = channel.delays[j]
    if low < high and (term.delay >= high or 0 < term.delay <= low):
        yield f"the delay has run to its bound of {number(term.delay, 3)}. Widen --delay-range"


def _start_hidden(fit: Fit) -> bool:
    """Whether a fitted initial state lasts for much of a record of few steps, and is hardly seen alone."""
    channel, inputs = fit.channel, [fit.channel.inputs[j] for j in fit.used]
    if fit.settled or (fit.white and not channel.drift) or max(len(u.times) for u in inputs) > 4:
        return False
    rate = min(abs(np.roots(term.den)).min() for term in fit.used.values())
    return bool(rate * channel.span < 5 and min(u.times[0] for u in inputs) < channel.span / 4)


def _anticipates(fit: Fit, j: int) -> bool:
    """Whether the misfit sets off in the direction of the response just before the steps of input `j`."""
    channel, u = fit.channel, fit.channel.inputs[j]
    last = np.searchsorted(channel.t, u.times, "right") - 1
    usable = last >= _LEAD
    if fit.used[j].delay > channel.step or not 0 < usable.sum() < len(channel.t) / (4 * _LEAD):
        return False
    rises = fit.residual[_LEAD:] - fit.residual[:-_LEAD]
    ahead = np.median(rises[last[usable] - _LEAD] * np.sign(u.sizes[usable] * fit.linear[j][0]))
    return bool(ahead > max(8 * np.median(abs(rises)), 0.02 * np.ptp(channel.y)))


def zero_doubts(fit: Fit, j: int) -> Iterator[str]:
    """The reason not to trust a zero: an element as slow as its neighbors could be large, and not show."""
    channel = fit.channel
    lags = [term.lag + term.delay for term in fit.used.values() if term.shape.process == "stable"]
    if lags:
        probe = Fit(channel, fit.with_term(j, Term(Shape(), np.log([max(lags)]), 0.0)), fit.settled)
        known = Projection(np.vstack([fit.projection.rows, fit.slopes()]))
        new = np.sum(known.remainder(probe.blocks[j][0]) ** 2) + 1e-300
        bound = abs(probe.linear[j][0]) + 2 * np.sqrt(fit.cost * fit.memory / len(channel.t) / new)
        if bound * np.ptp(np.r_[0.0, np.cumsum(channel.inputs[j].sizes)]) > 0.1 * np.ptp(channel.y):
            yield (
                f"the element is set to zero, but the data cannot rule out a gain of {number(bound, 2)}. "
                "Move this input alone, and for longer"
            )


def _hidden_load(fit: Fit) -> tuple[float, float]:
    """The time of the unlogged load step that would explain the most, and about the cost that it leaves."""
    channel = fit.channel
    step, anywhere = Held(np.zeros(1), np.ones(1)), np.array([[0.0, channel.span]])
    alone = Channel(channel.t, channel.y, [step], channel.span, channel.step, anywhere)
    term, cost = scan(alone, 0, Shape(), np.vstack([fit.projection.rows, fit.slopes()]))
    return term.delay, cost if fit.cost > 1e-4 * channel.spread else np.inf


def disturbed(fit: Fit) -> float | None:
    """The time of an unlogged load step that might leave only noise, if there is one."""
    if fit.white:
        return None
    onset, cost = _hidden_load(fit)
    return onset if _near_noise(fit, cost) else None


def _near_noise(fit: Fit, cost: float) -> bool:
    """Whether little more than the residual's white part is left in `cost`."""
    return bool(cost < np.sum(np.diff(fit.residual) ** 2) / 2 + 0.15 * fit.cost)


def creeping(fit: Fit) -> bool:
    """Whether a ramp would explain the misfit, or a mode slower than the record may stand for one."""
    if not fit.white:
        rest = Projection(np.vstack([fit.projection.rows, fit.slopes(), fit.channel.t])).remainder(
            fit.residual
        )
        if _near_noise(fit, float(rest @ rest)):
            return True
    return any(
        (term.shape.zeros or not fit.settled) and abs(np.roots(term.den)).min() * fit.channel.span < 2
        for term in fit.used.values()
    )


def load_hint(fit: Fit) -> float | None:
    """The time of an unlogged load step that would explain most of the misfit, if there is one."""
    if fit.memory < 3:
        return None
    onset, cost = _hidden_load(fit)
    for j, known in fit.used.items():  # beside one of a few steps, a misfit is more likely a nonlinearity
        since = onset - fit.channel.inputs[j].times
        if len(since) <= 20 and (abs(since - known.delay) < 0.1 * known.lag + 2 * fit.channel.step).any():
            return None
    return onset if cost < 0.2 * fit.cost else None


def listed(names: Sequence[str]) -> str:
    """Names joined as in a sentence."""
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)
