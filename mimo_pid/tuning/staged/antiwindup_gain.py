"""The anti-windup gain of a PID with cross terms.

The gain is ki W. W feeds each input's excess into the error of its paired output, or without a pairing that
has integrity it is G(0) with scaled columns. The tracking times are the integral times, or the least multiple
of them under which no set of held inputs makes the loop unstable. With more inputs than outputs each
integrator follows its own input, so that a spare input takes over.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ...analysis.held_inputs import can_lock_up
from ...analysis.spectrum import Spectrum
from ...models import PID, Array, Plant, Scaling
from ...models.antiwindup import paired_tracking
from ..refusals import slow_gain

# Multiples of the integral times. Slow tracking leaves the loop as it is without any, which the search has
# kept stable, but it lets the integrators wind up further.
_SLOWDOWNS = (1.0, 2.0, 0.5, 4.0, 8.0, 16.0, 64.0)
_SHORTEST = 0.5  # tracking time, over the loop's fastest time constant
_ALL_SETS = 6  # inputs up to which every set of them is held in turn
_HELD_PEAK = 4.0  # of the other loops' sensitivity, beyond which slower tracking is tried


def with_tracking(models: Sequence[Plant], K: PID, scales: Scaling, pairing: Sequence[int | None]) -> PID:
    """The controller with the fastest anti-windup that cannot lock up and is stable with inputs held.

    Each input's excess goes through its paired output's error where the plant allows that. Otherwise it goes
    through the errors that the input itself would cause, which never locks up.
    """
    inputs, outputs = np.flatnonzero(K.ki.any(axis=1)), np.flatnonzero(K.ki.any(axis=0))
    if len(inputs) != len(outputs) or np.count_nonzero(K.ki) == len(inputs):
        return K  # single loops track alone, and so do inputs that have a spare one to take over
    loops = [Spectrum(model, K, scales) for model in models]
    kp, ki, kd = (np.linalg.norm(scales.controller(gain), axis=1) for gain in (K.kp, K.ki, K.kd))
    ki = np.where(ki > 0, ki, np.inf)
    times = np.maximum(np.maximum(kp / ki, np.sqrt(kd / ki)), _SHORTEST / loops[0].band.fast)
    best, least = K, (np.inf, np.inf)
    for direction, slowdown in itertools.product(_directions(models[0], K, pairing), _SLOWDOWNS):
        trial = dataclasses.replace(K, tracking=direction / (slowdown * times))
        faults = [_faults(loop, trial, inputs) for loop in loops]
        rank = sum(count for count, _ in faults), max(_HELD_PEAK, *(peak for _, peak in faults))
        if rank[0] < least[0] or (rank[0] == least[0] and rank[1] < 0.9 * least[1]):
            best, least = trial, rank
        if least[0] == 0 and (least[1] == _HELD_PEAK or slowdown == _SLOWDOWNS[-1]):
            break
    return best


def _directions(plant: Plant, K: PID, pairing: Sequence[int | None]) -> Iterator[Array]:
    """Anti-windup gains for tracking times of one, the best first."""
    if all(j is None or K.ki[j, i] for i, j in enumerate(pairing)):
        yield paired_tracking(K, pairing, 1.0)
    loop = K.ki @ slow_gain(plant)
    if not len(plant.lasting_poles) and (np.diag(loop) > 0).all():
        yield loop / np.diag(loop)
    yield np.eye(len(K.ki))


def _faults(loop: Spectrum, K: PID, inputs: Array) -> tuple[int, float]:
    """How many sets of held inputs tracking makes unstable, and the other loops' worst peak with one held.

    A lock-up counts as worse than all of those sets.
    """
    H, S = loop.response_to_excess(K.tracking), loop.input_S
    sizes = range(1, len(inputs) + 1) if len(inputs) <= _ALL_SETS else (1, 2, len(inputs) - 1, len(inputs))
    sets = [list(held) for size in sizes for held in itertools.combinations(inputs, size)]
    # What is unstable without tracking too, as an unstable plant with every input held, is not its fault.
    count = sum(
        (len(inputs) if len(held) == 1 else 1)
        for held in sets
        if (poles := loop.unstable_poles_when_held(H, held))
        and poles > loop.unstable_poles_when_held(S, held)
    )
    loop.controller = K
    if can_lock_up(loop):
        count += len(inputs) * len(sets)
    # With input j held, S[i, i] becomes S[i, i] - H[i, j] S[j, i] / H[j, j].
    held_S = np.einsum("nii->ni", S)[:, :, None] - H * S.swapaxes(1, 2) / np.einsum("njj->nj", H)[:, None]
    return count, float(np.abs(held_S).max())
