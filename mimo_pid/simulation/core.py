"""The time response of any system with delays, for several scenarios at once."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..models import Array, System
from .stepping import MOMENTS, Stepper, basis, snap, without_fast_loops

MAX_VALUES = 100_000_000  # numbers that one run may store
_MAX_JUMPS = 2000  # later ones stay in the moments, which keep their area and spread them over a step
_BLOCK = 128  # steps taken at once, where the shortest delay allows
_HUGE = 1e100
_NODES = basis((np.arange(8) + 0.5) / 8)[0]

Jump = tuple[float, int, Array]  # position in steps, channel, size in each scenario
Law = Callable[[int, Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Response:
    """Outputs on a grid of times. A scenario that overflows is NaN from then on.

    Attributes
    ----------
    time
        The grid, from 0.
    values
        Indexed [time, scenario, output]. At a jump, the value just after it.
    moments
        Indexed [step, scenario, output, moment]: the Legendre moments over each step, the first being the
        mean. Integrals are taken from these, so that a jump between two samples costs no accuracy.
    """

    time: Array
    values: Array
    moments: Array

    def absolute_integral(self, steps: slice = slice(None)) -> Array:
        """The integral of |output| over the given steps, indexed [scenario, output]."""
        moments = self.moments[steps]
        means = np.abs(moments[..., 0])
        crossing = means < 3 * (np.abs(moments[..., 1]) + np.abs(moments[..., 2]))
        means[crossing] = np.maximum(means[crossing], np.abs(moments[crossing] @ _NODES).mean(axis=-1))
        return means.sum(axis=0) * self.time[1]

    def square_integral(self, steps: slice = slice(None)) -> Array:
        """The integral of output² over the given steps, indexed [scenario, output]."""
        return np.einsum("tsom,tsom->so", self.moments[steps], self.moments[steps]) * self.time[1]


def respond(
    system: System,
    step: float,
    count: int,
    *,
    changes: Iterable[tuple[float, Any]] = (),
    samples: Any = None,
    law: Law | None = None,
    driven: int = 0,
) -> Response:
    """Simulate a system from rest for `count` steps. Its input is the sum of `changes` and `samples`.

    Parameters
    ----------
    changes
        Pairs (time, sizes): the inputs jump by `sizes`, indexed [scenario, input], at a time that need not
        be on the grid. ``[(0, np.eye(m))]`` gives every step response.
    samples
        Inputs held over each step, indexed [step, input] or [step, scenario, input]. The last one stays.
    law, driven
        Nonlinear feedback, such as a limit or a relay, from the first `driven` outputs to the first `driven`
        inputs. ``law(k, free, gain)`` returns the inputs u, indexed [scenario, input], to add over step k.
        The means of those outputs over the step will be ``free + u @ gain``.

    Examples
    --------
    >>> lag = System([[-1]], [[1]], [[1]], [[0]]) * System.delay(0.25)
    >>> respond(lag, 0.5, 2, changes=[(0, [[1]])]).values[:, 0, 0].round(4).tolist()
    [0.0, 0.2212, 0.5276]
    """
    if not (0 < step < math.inf and count >= 1):
        raise InputError("A simulation needs a positive step and at least one of them.")
    (p, m), q = system.shape, len(system.delays)
    given = [(float(snap(np.array(t / step))), np.atleast_2d(np.asarray(v, float))) for t, v in changes]
    held = np.zeros((1, m)) if samples is None else np.asarray(samples, dtype=float)[: count + 1]
    held = held.reshape(len(held), -1, 1) if held.ndim == 1 else held[:, None] if held.ndim == 2 else held
    if any(v.shape[-1] != m for v in (held, *(v for _, v in given))) or any(t < 0 for t, _ in given):
        raise InputError(f"Each change or sample needs a time from 0 on, and a value for all {m} inputs.")
    scenarios = max([held.shape[1], *(len(v) for _, v in given)])
    if count * scenarios * (m + q + (MOMENTS + 1) * p) > MAX_VALUES:
        raise InputError(f"{count:,} steps of this system are too many to store. Use a longer step.")

    with np.errstate(all="ignore"):
        stepper = Stepper(without_fast_loops(system, step), step)
        given = [(t, np.broadcast_to(v, (scenarios, m))) for t, v in given if t <= count]
        held = np.broadcast_to(held, (len(held), scenarios, m))
        jumps = [(t, int(j), v[:, j]) for t, v in given for j in np.flatnonzero(v.any(axis=0))]
        jumps += _track(stepper, given, count)
        if stepper.jump_gain[:, :m].any():
            moves = np.diff(held, axis=0, prepend=0.0)
            moved = np.flatnonzero(moves.any(axis=(1, 2)))
            if len(moved) <= _MAX_JUMPS // 4:
                jumps += _track(stepper, [(float(k), moves[k]) for k in moved], count)
        record = _run(stepper, count + 1, p, held, jumps, law, driven)
        sane = np.abs(record).max(axis=2) < _HUGE
        record[~np.logical_and.accumulate(sane, axis=0)] = np.nan
    moments = record[:-1, :, :-p].reshape(count, scenarios, p, MOMENTS)
    return Response(np.arange(count + 1) * step, record[..., -p:], moments)


def _track(stepper: Stepper, changes: list[tuple[float, Array]], count: int) -> list[Jump]:
    """Follow the jumps of the inputs through the delays, in the order of time."""
    gain, q = stepper.jump_gain, len(stepper.delays)
    m = gain.shape[1] - q
    due: dict[float, Array] = {}
    queue: list[tuple[float, float]] = []
    jumps: list[Jump] = []

    def enter(position: float, sizes: Array) -> None:
        key = round(position, 9)
        if key not in due:
            heapq.heappush(queue, (key, key if key.is_integer() else position))
        due[key] = due.get(key, 0.0) + sizes

    for position, sizes in changes:
        enter(position, gain[:, :m] @ sizes.T)
    largest: Any = 0.0
    while queue and len(jumps) < 2 * _MAX_JUMPS:
        key, position = heapq.heappop(queue)
        sizes = due.pop(key)
        largest = np.maximum(largest, np.abs(sizes))
        for k in np.flatnonzero((np.abs(sizes) > 1e-9 * largest).any(axis=1)).tolist():
            later = position + float(stepper.delays[k])
            later = float(round(later)) if abs(later - round(later)) < 1e-9 else later
            jumps.append((position, m + q + k, sizes[k]))
            if later <= count:
                jumps.append((later, m + k, sizes[k]))
                if gain[:, m + k].any():
                    enter(later, gain[:, m + k, None] * sizes[k])
    return jumps


def _run(
    stepper: Stepper, count: int, p: int, held: Array, jumps: list[Jump], law: Law | None, driven: int
) -> Array:
    """The moments and samples of the outputs, indexed [step, scenario]."""
    _, scenarios, m = held.shape
    n, stored, width = stepper.order, MOMENTS * len(stepper.delays), stepper.level.shape[1]
    jumps = sorted(jumps, key=lambda jump: jump[0])
    positions = np.array([jump[0] for jump in jumps], dtype=float)
    channels = np.array([jump[1] for jump in jumps], dtype=int)
    sizes = np.array([jump[2] for jump in jumps]).reshape(-1, scenarios)

    # A jump sets its channel's level from the next grid point on, and acts alone on the rest of its step.
    used = np.union1d(np.arange(m), channels)
    levels: Array = np.zeros((count, scenarios, len(used)))
    np.add.at(levels.swapaxes(1, 2), (np.ceil(positions).astype(int), np.searchsorted(used, channels)), sizes)
    np.cumsum(levels, axis=0, out=levels)
    levels[: len(held), :, :m] += held
    levels[len(held) :, :, :m] += held[-1]
    levels = levels.reshape(count * scenarios, -1)
    between = positions % 1 != 0
    at, sizes = positions[between].astype(int), sizes[between]
    effects = stepper.jumps(positions[between] % 1, channels[between])

    lags = np.minimum(stepper.lags, count)
    block = 1 if law else int(np.clip(lags.min(initial=_BLOCK), 1, max(1, min(_BLOCK, 4096 // max(n, 1)))))
    firsts = np.searchsorted(at, np.arange(0, count + block, block)).tolist()
    # The past lives in a ring of whole blocks, and `reach` finds in it what each step of a block reads.
    length = block * (lags.max(initial=0) // block + 2)
    ring = np.zeros((length * scenarios, stored))
    back = np.repeat(np.r_[lags + 1, lags], MOMENTS)
    reach = (np.arange(block * scenarios)[:, None] - back * scenarios) * stored + np.tile(
        np.arange(stored), 2
    )
    powers = [stepper.state[:, :n]]
    while 2 ** len(powers) < block:
        powers.append(powers[-1] @ powers[-1])
    if not np.isfinite(powers[-1]).all():
        powers = [np.where(np.isfinite(power), power, _HUGE) for power in powers]
    level, history, readout = stepper.level[used], stepper.history, stepper.state[:, n:]
    means = n + stored + MOMENTS * np.arange(driven)
    push, own = stepper.level[:driven], stepper.level[:driven, means]

    rows = block * scenarios
    record = np.empty((count * scenarios, (MOMENTS + 1) * p))
    x = np.zeros((scenarios, n))
    for index, start in enumerate(range(0, count * scenarios, rows)):
        out = levels[start : start + rows] @ level
        taken, place = len(out), start % len(ring)
        if stored:
            out += ring.take(reach[:taken] + place * stored, mode="wrap") @ history
        if firsts[index] < firsts[index + 1]:
            now = slice(firsts[index], firsts[index + 1])
            extra = sizes[now, :, None] * effects[now, None]
            np.add.at(out.reshape(-1, scenarios, width), at[now] - index * block, extra)
        out[:scenarios] += x @ stepper.state
        if law:
            out += law(index, out[:, means], own) @ push
        if taken > scenarios:  # all the block's states by doubling, in log2(block) products
            states = out[:, :n].copy()
            for doubling, power in enumerate(powers):
                shift = scenarios << doubling
                states[shift:] += states[:-shift] @ power
            out[scenarios:, n:] += states[:-scenarios] @ readout
            x = states[-scenarios:]
        else:
            x = out[:, :n]
        ring[place : place + taken] = out[:, n : n + stored]
        record[start : start + taken] = out[:, n + stored :]
    return record.reshape(count, scenarios, -1)
