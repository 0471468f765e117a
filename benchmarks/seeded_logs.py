"""Seeded logs of plants of known truth, simulated without any code of the fit. A row is a unit of time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from scipy import signal

from mimo_pid import Element, Plant

Matrix = list[list[Element]]
_FINE = 10  # steps of a simulation in a row


@dataclass
class SeededLog:
    """The `columns` of a log, and the `truth` behind it. A nonlinear plant is also the `others`.

    `further` are the columns of more logs of the same plant.
    """

    columns: dict[str, np.ndarray]
    truth: Plant
    others: list[Plant] = field(default_factory=list)
    linear: bool = True
    further: list[dict[str, np.ndarray]] = field(default_factory=list)

    @property
    def options(self) -> dict[str, list[str]]:
        """The columns' roles, which is all that `identify` is told."""
        return {"inputs": list(self.truth.inputs), "outputs": list(self.truth.outputs)}


def pulse_response(g: Element, rows: int) -> np.ndarray:
    """The samples of the response to an input that is 1 for one row."""
    fine = np.arange(rows * _FINE + 1) / _FINE
    num, den, _ = signal.cont2discrete((g.num, g.den), 1 / _FINE)
    step = signal.lfilter(num[0], den, np.ones(len(fine)))
    return np.diff(np.interp(np.arange(rows) - g.delay, fine, step, left=0.0), prepend=0.0)


def respond(G: Matrix, u: np.ndarray) -> np.ndarray:
    """The outputs for inputs that are held between rows, a row for each signal."""
    rows = u.shape[1]
    parts = [
        [signal.fftconvolve(pulse_response(g, rows), x)[:rows] for g, x in zip(row, u, strict=True)]
        for row in G
    ]
    return np.sum(parts, axis=1)


def element(rng: Generator, forms: str = "1122izo", delays: tuple[float, float] = (2, 8)) -> Element:
    """One lag or two, an integrator, an inverse response or an oscillation."""
    gain = rng.choice([-1, 1]) * np.exp(rng.uniform(-1, 1))
    lag, delay = np.exp(rng.uniform(np.log(8), np.log(35))), rng.uniform(*delays)
    two = np.convolve([lag, 1], [lag * rng.uniform(0.15, 0.6), 1])
    return {
        "1": Element(gain, [lag, 1], delay),
        "2": Element(gain, two, delay),
        "i": Element(gain / 100, [1, 0], delay),
        "z": Element([-0.3 * lag * gain, gain], two, delay),
        "o": Element(gain, [(lag / 2) ** 2, rng.uniform(0.4, 0.7) * lag, 1], delay),
    }[rng.choice(list(forms))]


def coupled(rng: Generator) -> Matrix:
    """A 2x2 whose relative gain is from 0.7 to 1.6."""
    G = [[element(rng, "1") for _ in range(2)] for _ in range(2)]
    for i in range(2):
        cross = G[i][1 - i]
        gain = np.sign(cross.num[0]) * abs(G[i][i].num[0]) * rng.uniform(0.3, 0.6)
        G[i][1 - i] = Element(
            gain, [max(cross.den[0], G[i][i].den[0] * 0.8), 1], G[i][i].delay + cross.delay / 2
        )
    return G


def steps(
    rng: Generator, inputs: int = 1, hold: int = 130, levels: tuple[float, ...] = (1, -1, 0)
) -> np.ndarray:
    """Each input in turn through `levels`, after a rest."""
    parts = [np.zeros((inputs, 40))]
    for j in range(inputs):
        parts += [
            np.outer(np.eye(inputs)[j], np.full(int(hold * rng.uniform(0.85, 1.15)), x)) for x in levels
        ]
    return np.hstack(parts)


def binary(rng: Generator, inputs: int, rows: int, hold: int) -> np.ndarray:
    """Independent random binary sequences, after a rest."""
    u = np.repeat(rng.choice([-1.0, 1.0], (inputs, rows // hold)), hold, axis=1)
    return np.c_[np.zeros((inputs, 20)), u]


def noise(rng: Generator, y: np.ndarray, white: float = 0.02, wander: float = 0.0) -> np.ndarray:
    """White noise, and a load that wanders in one of three ways, in shares of half the range."""
    size, rows = np.ptp(y, axis=1, keepdims=True) / 2, y.shape[1]
    den = [[1, -1], [1, -0.98], np.convolve([1, -0.995], [1, -0.9])][rng.integers(3)]
    load = signal.lfilter([1], den, rng.standard_normal(y.shape))
    usual = np.sqrt(np.sum(signal.lfilter([1], den, np.eye(1, rows // 6)[0]) ** 2))
    return size * (white * rng.uniform(0.3, 1.5) * rng.standard_normal(y.shape) + wander * load / usual)


def logged(G: Matrix, u: np.ndarray, y: np.ndarray, r: np.ndarray | None = None) -> SeededLog:
    """The signals about an operating point, to four decimals."""
    plant = Plant(G)
    columns = {"time": np.arange(float(u.shape[1]))}
    columns |= dict(zip(plant.inputs, (40 + u).round(4), strict=True))
    columns |= dict(zip(plant.outputs, (60 + y).round(4), strict=True))
    if r is not None:
        columns |= {f"SP{i + 1}": 60 + row for i, row in enumerate(r)}
    return SeededLog(columns, plant)


def open_loop(rng: Generator, G: Matrix, u: np.ndarray, **sizes: float) -> SeededLog:
    y = respond(G, u)
    return logged(G, u, y + noise(rng, y, **sizes))


def closed_loop(
    rng: Generator, G: Matrix, r: np.ndarray, wander: float, log_setpoints: bool = True
) -> SeededLog:
    """Slow PI loops on the diagonal."""
    rows, kp, ki = r.shape[1], [], []
    for i, row in enumerate(G):
        g = row[i]
        pace = (g.delay + (g.den[0] / g.den[1] if len(g.den) == 3 else 0)) * rng.uniform(3, 5) * len(G)
        lag = g.den[-2] if g.den[-1] else 1.0
        kp.append(lag / g.num[-1] / pace)
        ki.append(kp[-1] / (min(lag, 4 * pace) if g.den[-1] else 4 * pace))
    load = noise(rng, np.ones((len(G), 1)) * np.linspace(-1, 1, rows), wander=wander)
    return under_pi(G, r, load, np.array(kp), np.array(ki), log_setpoints)


def under_pi(
    G: Matrix, r: np.ndarray, load: np.ndarray, kp: np.ndarray, ki: np.ndarray, log_setpoints: bool = True
) -> SeededLog:
    """A PI loop on each diagonal element, with a `load` on the outputs."""
    rows, y = r.shape[1], load.copy()
    h = np.array([[pulse_response(g, rows) for g in row] for row in G])
    u, integral = np.zeros_like(y), np.zeros(len(G))
    for k in range(rows):
        integral += ki * (r[:, k] - y[:, k])
        u[:, k] = kp * (r[:, k] - y[:, k]) + integral
        y[:, k + 1 :] += u[:, k] @ h[:, :, 1 : rows - k]
    return logged(G, u, y, r if log_setpoints else None)


def column(rng: Generator, weak_move: bool) -> SeededLog:
    """An ill-conditioned 2x2 whose outputs curve, stepped an input at a time, and perhaps both."""
    gains = np.array([[1.0, -1.0], [1.2, -1.2 * rng.uniform(1.03, 1.08)]])
    lag, delay = rng.uniform(15, 25), rng.uniform(2, 4)
    G = [[Element(gain, [lag, 1], delay) for gain in row] for row in gains]
    u = steps(rng, 2, 110, (1, 0))
    if weak_move:
        u = np.c_[u, np.outer([4, 4], np.r_[np.ones(120), -np.ones(120), np.zeros(60)])]
    y = respond(G, u)
    y = y + rng.uniform(0.02, 0.04) * np.array([[-1], [1]]) * rng.choice([-1, 1]) * y**2
    log = logged(G, u, y + noise(rng, y, white=0.005))
    log.linear = False
    return log


def clipped(rng: Generator) -> SeededLog:
    G, u = [[element(rng, "12")]], steps(rng)
    y = respond(G, u)
    return logged(G, u, np.minimum(y + noise(rng, y), rng.uniform(0.5, 0.8) * y.max()))


def load_step(rng: Generator) -> SeededLog:
    G, u = [[element(rng, "12")]], steps(rng)
    y = respond(G, u)
    load = respond(
        [[Element(rng.uniform(0.3, 1) * y.max(), [rng.uniform(3, 30), 1], rng.uniform(80, 380))]], u * 0 + 1
    )
    return logged(G, u, y + load + noise(rng, y))


def same_row(rng: Generator) -> SeededLog:
    """The logger writes each step a row after it was made."""
    G, u = [[element(rng, "1", (0, 0.3))]], binary(rng, 1, 500, rng.integers(2, 12))
    y = respond(G, u)
    return logged(G, u[:, :-1], (y + noise(rng, y))[:, 1:])


def late_start(rng: Generator) -> SeededLog:
    """The log starts while the plant answers an earlier step."""
    G, u = [[element(rng, "12")]], steps(rng, levels=(1, -1, 0.5, 0))
    y, first = respond(G, u), rng.integers(41, 60)
    return logged(G, u[:, first:], (y + noise(rng, y))[:, first:])


def unlike_steps(rng: Generator) -> SeededLog:
    """A plant whose lag differs between rising and falling, or whose gain differs above and below rest."""
    g, ratio = element(rng, "1"), rng.uniform(1.3, 2) ** rng.choice([-1, 1])
    u = steps(rng, levels=(1, 0, -1, 0), hold=150)
    if rng.random() < 0.5:
        other, first = (
            Element(g.num, [g.den[0] * ratio, 1], g.delay),
            np.cumsum(np.diff(u, prepend=0).clip(0), axis=1),
        )
    else:
        other, first = Element(g.num[0] * ratio, g.den, g.delay), u.clip(0)
    y = respond([[g]], first) + respond([[other]], u - first)
    log = logged([[g]], u, y + noise(rng, y))
    log.others, log.linear = [Plant([[other]])], False
    return log


def one_sine(rng: Generator) -> SeededLog:
    G, u = [[element(rng, "12")]], np.sin(np.arange(900.0) / rng.uniform(4, 15))[None]
    y = respond(G, u)
    return logged(G, u[:, 300:], (y + noise(rng, y))[:, 300:])


KINDS: dict[str, tuple[bool, Callable[[Generator], SeededLog]]] = {
    "steps": (True, lambda rng: open_loop(rng, [[element(rng)]], steps(rng))),
    "steps, wandering load": (
        True,
        lambda rng: open_loop(rng, [[element(rng)]], steps(rng), wander=rng.uniform(0.05, 0.2)),
    ),
    "binary, wandering load": (
        True,
        lambda rng: open_loop(rng, [[element(rng)]], binary(rng, 1, 800, 12), wander=0.5),
    ),
    "unlogged load step": (True, load_step),
    "set-point steps": (
        True,
        lambda rng: closed_loop(rng, [[element(rng, "112i")]], steps(rng, hold=200), 0.2),
    ),
    "set-point steps, not logged": (
        True,
        lambda rng: closed_loop(rng, [[element(rng, "112i")]], steps(rng, hold=200), 0.2, False),
    ),
    "clipped transmitter": (True, clipped),
    "starts while moving": (True, late_start),
    "up unlike down": (True, unlike_steps),
    "2x2, steps": (
        True,
        lambda rng: open_loop(rng, coupled(rng), steps(rng, 2), wander=rng.choice([0, 0.05])),
    ),
    "2x2, two loops closed": (True, lambda rng: closed_loop(rng, coupled(rng), steps(rng, 2, 150), 0.1)),
    "2x2, weak direction moved": (True, lambda rng: column(rng, True)),
    "2x2, weak direction not moved": (False, lambda rng: column(rng, False)),
    "routine operation": (
        False,
        lambda rng: closed_loop(rng, [[element(rng, "12i")]], np.zeros((1, 800)), 1.0, rng.random() < 0.5),
    ),
    "delay under a sample, noisy": (
        False,
        lambda rng: open_loop(rng, [[element(rng, "1i", (0.3, 1))]], steps(rng, levels=(1, 0)), white=0.1),
    ),
    "answer in the step's row": (False, same_row),
    "one short step": (
        False,
        lambda rng: open_loop(rng, [[element(rng, "12")]], steps(rng, hold=25, levels=(1,)), wander=0.1),
    ),
    "one sine": (False, one_sine),
}
"""For each kind: whether it determines the plant at the speed that its delay allows, and its maker."""
