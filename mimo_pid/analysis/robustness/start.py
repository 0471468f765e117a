"""Stabilizing gains to start from, where the user gives none (Wang et al., Algorithm 3.1, step 1)."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

import lmi

from ...errors import InputError
from ...models import PID, Plant, choose_scaling, loop_stability


def stabilizing_start(
    plant: Plant, terms: str, structure: str, limit: float | None, deadline: float
) -> PID | None:
    """A controller with these terms that is stable on the exact plant, or None if none is found."""
    p, m = plant.shape
    if structure == "diagonal" and p != m:
        raise InputError(f"A diagonal controller needs a square plant, and this one is {p}x{m}. Use 'full'.")
    mask = np.eye(m, dtype=bool) if structure == "diagonal" else np.ones((m, p), bool)
    free = np.array([mask & (term in terms) for term in "pid"])
    tf = 0.1 / plant.rates[-1] * ("d" in terms)
    limit = limit or np.inf
    for K in chain(_low_gains(plant, free, tf), _by_output_feedback(plant, free, tf, limit, deadline)):
        allowed = np.abs([K.kp, K.ki, K.kd]).max() <= limit
        if allowed and loop_stability(plant, K, min(10.0, max(deadline - time.monotonic(), 1.0))).stable:
            return K
        if time.monotonic() > deadline:
            break
    return None


def _low_gains(plant: Plant, free: np.ndarray, tf: float) -> Iterator[PID]:
    """For a stable plant: ever smaller gains whose signs suit the steady-state gain (Proposition 3.6)."""
    if not (plant.poles.real < -1e-9 * plant.rates[0]).all():
        return
    scaling, slow = choose_scaling(plant), plant.rates[0]
    G = scaling.plant(plant.response(0.0).real)
    shapes = [np.linalg.pinv(G)]
    if not free.any(axis=0).all():  # loops closed in turn, each much slower than the last, see these pivots
        minors = np.array([np.linalg.det(G[:k, :k]) for k in range(len(G) + 1)])
        pivots = np.divide(minors[:-1], minors[1:], out=np.ones(len(G)), where=minors[1:] != 0)
        signs = np.where(pivots < 0, -1.0, 1.0)
        shapes = [
            np.diag(signs * ratio ** np.arange(len(G))) / np.linalg.norm(G, 2) for ratio in (1, 0.2, 0.02)
        ]
    for size in 0.5 * 0.25 ** np.arange(6):
        for shape in shapes:
            gains = size * shape * free * np.array([1, slow / 2, 0.2 / plant.rates[-1]])[:, None, None]
            if gains.any():
                yield scaling.physical(PID(gains[0], gains[1], gains[2], tf))


def _by_output_feedback(
    plant: Plant, free: np.ndarray, tf: float, limit: float, deadline: float
) -> Iterator[PID]:
    from lmi.synthesis import OpenLoop, PIDForm, Task, search

    G, form = plant.system.rational(3), PIDForm(free, tf)
    task = Task.of(form.augment(OpenLoop.of(G.A, G.B, G.C, G.D)), "none")
    task = replace(task, free=form.static(free), limit=np.minimum(task.limit, limit))
    with lmi.using(time_limit=deadline - time.monotonic()):
        outcome = search(task)
    if outcome.status == "interrupted":
        raise KeyboardInterrupt
    for gain in outcome.gains:
        kp, ki, kd = -form.gains(gain)
        yield PID(kp, ki, kd, tf)
