"""Seeded logs with the faults of real valves, transmitters, historians and tests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from mimo_pid import Element

from .seeded_logs import (
    Matrix,
    SeededLog,
    binary,
    closed_loop,
    coupled,
    element,
    logged,
    noise,
    open_loop,
    pulse_response,
    respond,
    steps,
    under_pi,
)


def recorded(rng: Generator, fault: Callable[[Generator, np.ndarray], np.ndarray]) -> SeededLog:
    """A step test whose output passes through a `fault`."""
    G, u = [[element(rng, "12zo")]], steps(rng)
    y = respond(G, u)
    return logged(G, u, fault(rng, (y + noise(rng, y))[0])[None])


def quantized(rng: Generator, y: np.ndarray) -> np.ndarray:
    resolution = np.ptp(y) / rng.uniform(8, 30)
    return resolution * np.round(y / resolution)


def deadband(rng: Generator, y: np.ndarray) -> np.ndarray:
    """The last stored value stands until the signal has left a band around it."""
    band, stored = np.ptp(y) * rng.uniform(0.02, 0.08), y.copy()
    for k in range(1, len(y)):
        if abs(y[k] - stored[k - 1]) < band:
            stored[k] = stored[k - 1]
    return stored


def compressed(rng: Generator, y: np.ndarray) -> np.ndarray:
    """Straight lines between the few points that a historian's compression keeps."""
    band, kept = np.ptp(y) * rng.uniform(0.02, 0.06), [0]
    for k in range(2, len(y)):
        if abs(y[kept[-1] : k + 1] - np.linspace(y[kept[-1]], y[k], k + 1 - kept[-1])).max() > band:
            kept.append(k - 1)
    kept.append(len(y) - 1)
    return np.interp(np.arange(len(y)), kept, y[kept])


def outliers(rng: Generator, y: np.ndarray) -> np.ndarray:
    wild = rng.random(len(y)) < rng.uniform(0.01, 0.05)
    return y + wild * np.ptp(y) * rng.uniform(0.1, 1, len(y)) * rng.choice([-1, 1], len(y))


def frozen(rng: Generator, y: np.ndarray) -> np.ndarray:
    first, y = rng.integers(30, len(y) - 100), y.copy()
    y[first : first + rng.integers(30, 90)] = y[first]
    return y


def cycling(rng: Generator, y: np.ndarray) -> np.ndarray:
    """An oscillation from a neighboring loop."""
    angles = np.arange(len(y)) / rng.uniform(4, 20) + rng.uniform(0, 2 * np.pi)
    return y + rng.uniform(0.03, 0.12) * np.ptp(y) * np.sin(angles)


def analyzer(rng: Generator) -> SeededLog:
    """A new value only every few rows. The controller sees that hold too, as a delay of half its length."""
    g, u, every = element(rng, "12zo"), steps(rng), rng.integers(3, 8)
    y = respond([[g]], u)
    held = np.repeat((y + noise(rng, y))[:, ::every], every, axis=1)[:, : u.shape[1]]
    return logged([[Element(g.num, g.den, g.delay + (every - 1) / 2)]], u, held)


def backlash(rng: Generator) -> SeededLog:
    G, u = [[element(rng, "12")]], steps(rng, levels=(1, 0, -1, 0))
    stem, play = u.copy(), rng.uniform(0.05, 0.25)
    for k in range(1, u.shape[1]):
        stem[0, k] = np.clip(stem[0, k - 1], u[0, k] - play, u[0, k] + play)
    y = respond(G, stem)
    return replace(logged(G, u, y + noise(rng, y)), linear=False)


def sticky_loop(rng: Generator, r: np.ndarray) -> SeededLog:
    """A PI loop whose valve sticks until the signal has moved by a band, and then jumps to it."""
    g, rows = element(rng, "1"), r.shape[1]
    kp = g.den[0] / g.num[0] / (g.delay * rng.uniform(3, 5))
    band = rng.uniform(0.05, 0.2) / abs(g.num[0])
    h, y = pulse_response(g, rows), noise(rng, np.linspace(-1, 1, rows)[None], 0.01, 0.1)[0]
    u, integral, stem = np.zeros(rows), 0.0, 0.0
    for k in range(rows):
        integral += kp / g.den[0] * (r[0, k] - y[k])
        u[k] = kp * (r[0, k] - y[k]) + integral
        if abs(u[k] - stem) > band:
            stem = u[k]
        y[k + 1 :] += stem * h[1 : rows - k]
    return replace(logged([[g]], u[None], y[None], r), linear=False)


def operator(rng: Generator) -> SeededLog:
    """No test: now and then an operator corrects a wandering output by hand."""
    g, rows = element(rng, "12"), 900
    h, y = pulse_response(g, rows), noise(rng, np.linspace(-1, 1, rows)[None], 0.03, 1.0)[0]
    u = np.zeros(rows)
    for k in range(rows):
        if k > 10 and rng.random() < 0.02:
            u[k:] -= y[k - 5 : k].mean() / g.num[0] * rng.uniform(0.4, 1)
        y[k + 1 :] += u[k] * h[1 : rows - k]
    return logged([[g]], u[None], y[None])


def ramps(rng: Generator) -> SeededLog:
    u, width = steps(rng), rng.integers(15, 60)
    ramped = np.convolve(u[0], np.ones(width) / width)[: u.shape[1]]
    return open_loop(rng, [[element(rng, "12")]], ramped[None], wander=0.03)


def high_order(rng: Generator) -> SeededLog:
    count = rng.integers(4, 8)
    poles = -count / rng.uniform(20, 40) * rng.uniform(0.7, 1.4, count)
    g = Element(np.prod(-poles) * rng.uniform(0.5, 2), np.poly(poles), rng.uniform(0, 4))
    return replace(open_loop(rng, [[g]], steps(rng), wander=0.03), linear=False)


def resonant(rng: Generator) -> SeededLog:
    period, damping = rng.uniform(3, 8), rng.uniform(0.08, 0.25)
    g = Element(rng.uniform(0.5, 2), [period**2, 2 * damping * period, 1], rng.uniform(1, 4))
    return open_loop(rng, [[g]], steps(rng), wander=0.05)


def long_delay(rng: Generator) -> SeededLog:
    return open_loop(rng, [[element(rng, "12", (30, 70))]], steps(rng, hold=200), wander=0.05)


def level(rng: Generator) -> SeededLog:
    """An integrator whose inflow wanders."""
    G, u = [[element(rng, "i")]], steps(rng, hold=60, levels=(1, -1, 0, -1, 1, 0))
    inflow = np.cumsum(rng.standard_normal(u.shape), axis=1) * rng.uniform(0.005, 0.02)
    return logged(G, u, respond(G, u + inflow) + noise(rng, respond(G, u)))


def running_test(rng: Generator) -> SeededLog:
    """A stretch from the middle of a binary test."""
    G, u = [[element(rng, "12zo")]], binary(rng, 1, 900, int(rng.integers(3, 9)))
    y = respond(G, u)
    return logged(G, u[:, 200:], (y + noise(rng, y, wander=0.2))[:, 200:])


def few_rows(rng: Generator) -> SeededLog:
    g = Element(rng.uniform(0.5, 2), [rng.uniform(2, 6), 1], rng.uniform(0.5, 3))
    return open_loop(rng, [[g]], np.r_[np.zeros(3), np.ones(rng.integers(12, 28))][None], white=0.06)


def unlike_logs(rng: Generator) -> SeededLog:
    """A quiet test and a very noisy one of the same plant."""
    G = [[element(rng, "12")]]
    quiet, noisy = (open_loop(rng, G, steps(rng, levels=(1, 0)), white=size) for size in (0.02, 0.8))
    return replace(quiet, further=[noisy.columns])


def two_points(rng: Generator) -> SeededLog:
    """Tests at two throughputs, of which gain, lag and delay all change."""
    g, ratio = element(rng, "1"), rng.uniform(1.3, 2.2) ** rng.choice([-1, 1])
    other = Element(g.num[0] * ratio, [g.den[0] * ratio**0.5, 1], g.delay * ratio)
    first, second = (open_loop(rng, [[x]], steps(rng), wander=0.03) for x in (g, other))
    return replace(first, further=[second.columns], others=[second.truth], linear=False)


def correlated_inputs(rng: Generator) -> SeededLog:
    u = binary(rng, 2, 900, 15)
    u[1] = u[0] + rng.uniform(0.1, 0.4) * u[1]
    return open_loop(rng, coupled(rng), u, wander=0.05)


def one_setpoint(rng: Generator) -> SeededLog:
    r = steps(rng, hold=200)
    return closed_loop(rng, coupled(rng), np.r_[r, 0 * r], 0.1)


def three_by_three(rng: Generator) -> SeededLog:
    G: Matrix = []
    for i in range(3):
        main = element(rng, "1")
        crossed = [
            Element(
                main.num[0] * rng.uniform(0.15, 0.4) * rng.choice([-1, 0, 1]),
                [main.den[0] * rng.uniform(1, 1.5), 1],
                main.delay + rng.uniform(0, 4),
            )
            for _ in range(2)
        ]
        G.append([*crossed[:i], main, *crossed[i:]])
    return open_loop(rng, G, steps(rng, 3, levels=(1, -1, 0)), wander=0.03)


def one_mode(rng: Generator, pole: float) -> SeededLog:
    """A 2x2 with one slow mode that both inputs drive and both outputs see, under PI control."""
    into, out = (np.array([1.0, rng.uniform(0.3, 0.7)]) for _ in range(2))
    lag, delay = rng.uniform(6, 10), rng.uniform(1.2, 2.5)
    G = [[Element(0.05 * c * b, [1, -pole], delay) for b in into] for c in out]
    slow = G[1][1]
    G[1][1] = Element(
        np.polyadd(np.convolve(slow.num, [lag, 1]), slow.den), np.convolve(slow.den, [lag, 1]), delay
    )
    r = steps(rng, 2, 120)
    return under_pi(G, r, 0.01 * rng.standard_normal(r.shape), np.array([2.5, 0.6]), np.array([0.06, 0.08]))


def unstable_loop(rng: Generator) -> SeededLog:
    g, r = Element(1.0, [rng.uniform(30, 60), -1], rng.uniform(2, 5)), steps(rng, hold=120)
    kp = g.den[0] / (3 * g.delay)
    return under_pi(
        [[g]], r, 0.01 * rng.standard_normal(r.shape), np.array([kp]), np.array([kp / g.delay / 12])
    )


def on_off(rng: Generator) -> SeededLog:
    """A thermostat against a wandering load, long after its start."""
    g, rows = element(rng, "1"), 900
    h, sign, u = pulse_response(g, rows), np.sign(g.num[0]), np.zeros(rows)
    y = np.cumsum(0.02 * rng.standard_normal(rows)) + 0.01 * rng.standard_normal(rows)
    for k in range(rows):
        u[k] = -sign * np.sign(y[k]) if abs(y[k]) > 0.1 else u[k - 1] or sign
        y[k + 1 :] += u[k] * h[1 : rows - k]
    return logged([[g]], u[None, 200:], y[None, 200:])


def loop(rng: Generator, r: np.ndarray, wander: float) -> SeededLog:
    """A PI loop whose set point may or may not be logged."""
    return closed_loop(rng, [[element(rng, "112i")]], r, wander, rng.random() < 0.5)


def archived(rng: Generator, log: SeededLog) -> SeededLog:
    """Both signals with a deadband, or both compressed."""
    fault = deadband if rng.random() < 0.5 else compressed
    return replace(log, columns=log.columns | {name: fault(rng, log.columns[name]) for name in ("u1", "y1")})


def thinned(rng: Generator, log: SeededLog) -> SeededLog:
    """A logger that is slower than the controller."""
    every = rng.integers(2, 5)
    return replace(log, columns={name: values[::every] for name, values in log.columns.items()})


def interpolated_input(rng: Generator) -> SeededLog:
    log = open_loop(rng, [[element(rng, "12")]], steps(rng))
    t, every = log.columns["time"], rng.integers(5, 15)
    return replace(log, columns=log.columns | {"u1": np.interp(t, t[::every], log.columns["u1"][::every])})


def moved_together(rng: Generator) -> SeededLog:
    u = steps(rng)
    return open_loop(rng, coupled(rng), np.r_[u, 0.7 * np.roll(u, rng.integers(3))])


FIELD_KINDS: dict[str, tuple[bool, Callable[[Generator], SeededLog]]] = {
    "coarse transmitter": (True, lambda rng: recorded(rng, quantized)),
    "logged with a deadband": (True, lambda rng: recorded(rng, deadband)),
    "compressed and interpolated": (True, lambda rng: recorded(rng, compressed)),
    "outliers": (True, lambda rng: recorded(rng, outliers)),
    "frozen stretch": (True, lambda rng: recorded(rng, frozen)),
    "slow analyzer": (True, analyzer),
    "cycling neighbor": (True, lambda rng: recorded(rng, cycling)),
    "backlash": (True, backlash),
    "stiction, set-point steps": (True, lambda rng: sticky_loop(rng, steps(rng, hold=200))),
    "ramps": (True, ramps),
    "high order": (True, high_order),
    "resonance": (True, resonant),
    "long delay": (True, long_delay),
    "level, wandering inflow": (True, level),
    "middle of a binary test": (True, running_test),
    "a quiet and a noisy log": (True, unlike_logs),
    "2x2, correlated inputs": (True, correlated_inputs),
    "2x2, one integrator": (True, lambda rng: one_mode(rng, 0.0)),
    "2x2, one unstable mode": (True, lambda rng: one_mode(rng, rng.uniform(0.015, 0.025))),
    "3x3, steps": (True, three_by_three),
    "2x2, one set point moved": (False, one_setpoint),
    "stiction, routine operation": (False, lambda rng: sticky_loop(rng, np.zeros((1, 800)))),
    "corrections by an operator": (False, operator),
    "under 30 rows": (False, few_rows),
    "unstable plant": (True, unstable_loop),
    "set-point steps, slow logger": (True, lambda rng: thinned(rng, loop(rng, steps(rng, hold=300), 0.2))),
    "routine operation, compressed": (False, lambda rng: archived(rng, loop(rng, np.zeros((1, 1000)), 1.0))),
    "on-off control": (False, on_off),
    "interpolated input": (False, interpolated_input),
    "2x2, inputs moved together": (False, moved_together),
    "logs at two throughputs": (True, two_points),
}
"""Like `seeded_logs.KINDS`."""
