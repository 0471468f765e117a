"""The horizon, the time step and the anti-windup time, chosen from the loop."""

from __future__ import annotations

import math

import numpy as np

from ..models import PID, Array, Plant, System
from .core import respond
from .wiring import Loop

_PILOT_STEPS = 250
_FEWEST_STEPS = 1000
_MOST_STEPS = 10_000
_WORK = 1e10  # multiplications that a run may take before it gives up resolving fast modes


def crossover(plant: Plant, controller: PID | System) -> float:
    """The highest frequency at which feedback matters, by a measure of G·K that is free of units."""
    omega = np.geomspace(1e-3 * plant.rates[0], 1e3 * plant.rates[-1], 160)
    L = np.nan_to_num(np.abs(plant.response(1j * omega) @ controller.response(1j * omega)))
    strong = omega[(L * L.transpose(0, 2, 1)).max(axis=(1, 2)) > 0.7**2]
    if len(strong) and strong[-1] == omega[-1]:  # it never rolls off, so the plant sets the pace
        return float(plant.rates[-1])
    return float(strong[-1] if len(strong) else plant.rates[0])


def steady_gain(system: System, rate: float) -> Array:
    """The gain long after 1 / rate; NaN where an output drifts for ever."""
    near, nearer = system.response(np.array([1e-7, 1e-8]) * rate).real
    size = np.abs(system.response(rate * np.array([1e-2, 1.0]) * (1 + 1j))).max(axis=0)
    drifts = (np.abs(nearer) > 5 * np.abs(near)) & (np.abs(nearer) > 1e3 * size)
    return np.where(drifts, np.nan, nearer + (nearer - near) / 9)


def settling_horizon(loop: Loop, sizes: Array, scale: Array, speed: float, stable: bool) -> float:
    """How long the steps `sizes` take to settle or to run away, from coarse trial runs."""
    p, m = loop.plant.shape
    loads = loop.plant.load_model
    dead = max(loop.plant.delays.max(initial=0.0), loads.delays.max(initial=0.0) if loads else 0.0)
    slow = 1 / loop.plant.rates[0]
    first = horizon = 10 * dead + (5 * slow if stable else 0.0) + 20 / speed
    system = loop.system(horizon / _PILOT_STEPS)[m : m + p, :]
    final = sizes @ np.nan_to_num(steady_gain(system, min(speed, 1 / slow)), nan=1e200).T
    bounded = np.abs(final) < 1e100
    for _ in range(8):
        pilot = respond(system, horizon / _PILOT_STEPS, _PILOT_STEPS, changes=[(0.0, sizes)])
        if stable:
            early, late = (np.abs(half / scale).max(axis=(0, 2)) for half in np.array_split(pilot.values, 2))
            bounded &= (late <= 10 * early)[:, None]  # an unstable Gd may be beyond the loop's reach
            gap = np.where(bounded, np.abs(pilot.values - final) / scale, 0.0).max(axis=2)
            busy = np.flatnonzero((gap > 0.005 * gap.max(axis=0)).any(axis=1))
            needed = 1.2 * pilot.time[busy[-1]] if len(busy) else 0.0
        else:
            reference = np.abs(sizes[:, :p] / scale).max() or np.abs(pilot.values[:25] / scale).max()
            away = np.flatnonzero(~(np.abs(pilot.values / scale).max(axis=(1, 2)) <= 30 * reference))
            needed = pilot.time[away[0]] if len(away) else 2 * horizon
        if needed > horizon:
            if not stable and horizon > 3 * first:
                break
            horizon *= 4
        elif 0 < needed < horizon / 15:
            horizon = 3 * needed + pilot.time[1]
        else:
            return max(needed, 1.5 * dead) or first
    return max(horizon, 1.5 * dead)


def shortest_filter(K: PID | System) -> float:
    """The least positive time constant of a derivative filter in use; infinite if there is none."""
    return float(K.tf[(K.kd != 0) & (K.tf > 0)].min(initial=math.inf)) if isinstance(K, PID) else math.inf


def time_step(loop: Loop, horizon: float, speed: float, scenarios: int, limited: bool) -> float:
    """A step that resolves the loop and the derivative filter, as far as the work allows."""
    G = loop.plant.system
    wanted = min(horizon / _FEWEST_STEPS, 0.1 / speed, shortest_filter(loop.controller) / 2)
    work = scenarios * 2 * (G.order + 3 * len(G.delays) + 8 * sum(G.shape)) ** 2
    most = np.clip(_WORK / work, _FEWEST_STEPS / 2, _MOST_STEPS / (3 if limited else 1))
    return max(round_number(wanted, (1, 2, 5), up=False), round_number(horizon / most, (1, 2, 5), up=True))


def tracking_rates(K: PID | System, scale: Array, speed: float) -> Array:
    """1 / Tt for each input: Tt is its row's integral time, as in external reset. 0 without an integrator."""
    if isinstance(K, PID):
        kp, ki, kd = (np.linalg.norm(gain * scale, axis=1) for gain in (K.kp, K.ki, K.kd))
    else:
        slow, slower = (K.response(factor * speed).real * scale for factor in (1e-5, 1e-6))
        ki = np.linalg.norm(slower - slow, axis=1) * speed / 9e5
        ki *= np.linalg.norm(slower, axis=1) > 5 * np.linalg.norm(slow, axis=1)
        kp, kd = np.linalg.norm(K.response(1j * speed).real * scale, axis=1), np.zeros(len(ki))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(ki > 0, 1 / np.maximum(np.maximum(kp / ki, np.sqrt(kd / ki)), 0.1 / speed), 0.0)


def round_number(
    value: float, leads: tuple[float, ...] = (1, 1.5, 2, 3, 4, 5, 6, 8), up: bool = True
) -> float:
    """The next number above or below whose leading digits are one of `leads`."""
    power = math.floor(math.log10(value))
    options = [float(f"{lead}e{k}") for k in (power - 1, power, power + 1) for lead in leads]
    if up:
        return min(x for x in options if x >= value * (1 - 1e-9))
    return max(x for x in options if x <= value * (1 + 1e-9))
