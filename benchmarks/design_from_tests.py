"""From a step test to exported code, on nonlinear processes, beside SIMC."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.stats import gmean

import mimo_pid as mp
from benchmarks.measure import table
from benchmarks.rigs import RIGS, Rig

SEEDS = (0, 1, 2)
RIVALS = {
    "pi": ("PI", {"terms": "pi"}),
    "robust pi": ("PI, detuned to the default design's peak of 1.4", {"terms": "pi", "ms": 1.4}),
    "pid": ("PID, which is its PI on a model of first order", {"terms": "pid"}),
}


def at_rest(rig: Rig, seed: int):
    """The running process, and its outputs once it has settled."""
    advance = rig.start(seed)
    for _ in range(round(3 * rig.hold / rig.sample_time)):
        true, _ = advance(np.array(rig.inputs, float))
    return advance, true


def step_test(rig: Rig, seed: int) -> pd.DataFrame:
    """Each input in turn steps up, down and back."""
    advance, _ = at_rest(rig, seed)
    size, samples = len(rig.inputs), round(rig.hold / rig.sample_time)
    levels = [sign * move for move in np.diag(rig.moves) for sign in (1, -1, 0)]
    inputs = rig.inputs + np.vstack([np.zeros((samples // 5, size)), np.repeat(levels, samples, axis=0)])
    measured, rows = advance(inputs[0])[1], []
    for k, u in enumerate(inputs):
        rows.append([k * rig.sample_time, *u, *measured])
        measured = advance(u)[1]
    return pd.DataFrame(rows, columns=["t", *(f"{kind}{k + 1}" for kind in "uy" for k in range(size))])


def duty(rig: Rig, controller, seed: int) -> tuple[float, float, float]:
    """The IAE under set-point steps and under loads, and the travel in per cent of the range."""
    advance, rest = at_rest(rig, seed)
    size, samples = len(rig.inputs), round(rig.hold / rig.sample_time)
    u, zero = np.array(rig.inputs, float), np.zeros(size)
    measured = advance(u)[1]
    phases = [("setpoint", on * step, zero) for step in np.diag(rig.setpoint_steps) for on in (1, 0)]
    phases += [("load", zero, on * move / 2) for move in np.diag(rig.moves) for on in (1, 0)]
    iae, travel = {"setpoint": 0.0, "load": 0.0}, 0.0
    for _ in range(samples):  # the controller takes over
        u = np.array(controller.step(list(rest), list(measured)))
        measured = advance(u)[1]
    for kind, step, load in phases:
        for _ in range(samples):
            u, before = np.array(controller.step(list(rest + step), list(measured))), u
            true, measured = advance(u + load)
            iae[kind] += rig.sample_time * np.sum(np.abs(rest + step - true) / rig.setpoint_steps)
            travel += 100 * np.abs(u - before).sum() / np.ptp(rig.input_range)
    return iae["setpoint"], iae["load"], travel


def simc_for(model, rival):
    """SIMC as published, or detuned to the rule's usual peak where the loops' interaction defeats it."""
    options = {"method": "simc", "uncertainty": "none", **RIVALS[rival][1]}
    plain = mp.design(model, **options)
    return plain if plain.ok and plain.peaks.ms < 3 else mp.design(model, **{"ms": 1.7} | options)


def against_simc(rig: Rig, seed: int, rivals=tuple(RIVALS)) -> np.ndarray:
    """The figures of `duty` for the default design, over those for SIMC on the same model; a row a rival."""
    size = range(1, len(rig.inputs) + 1)
    names = {"inputs": [f"u{k}" for k in size], "outputs": [f"y{k}" for k in size]}
    model = mp.identify(step_test(rig, seed), time="t", time_unit="s", input_range=rig.input_range, **names)
    designs = [mp.design(model, sample_time=rig.sample_time), *(simc_for(model, rival) for rival in rivals)]
    runtimes = [mp.export(design, sample_time=rig.sample_time).runtime() for design in designs]
    ours, *simc = (duty(rig, runtime, 100 + seed) for runtime in runtimes)
    return np.array(ours) / simc


def main() -> None:
    ratios = np.array([[against_simc(rig, seed) for seed in SEEDS] for rig in RIGS])
    print("## From a step test to exported code\n")
    print(
        "Each process gets a noisy step test, then `identify`, `design` and `export` with no option but the\n"
        "input ranges and the sample time. The exported Python runtime then follows set-point steps and "
        "rejects\ninput loads on the nonlinear process, with its noise and limits. Every figure is a "
        f"ratio to\n`--method simc` on the same model, in geometric mean over {len(SEEDS)} seeds; below 1 is "
        "better. Where\nthe loops' interaction takes SIMC's peak of S beyond 3, it is detuned to 1.7. "
        "The heater board is the\nsimulator of the `tclab` package, and the other models are in "
        "`benchmarks/rigs.py`."
    )
    for k, (rival, _) in enumerate(RIVALS.values()):
        rows = []
        for name, figures in [
            *zip((rig.name for rig in RIGS), ratios, strict=True),
            ("all", np.vstack(ratios)),
        ]:
            setpoint, load, travel = gmean(figures[:, k])
            cells = setpoint, load, np.sqrt(setpoint * load), travel, figures[:, k, 2].max()
            rows.append([name, *(f"{x:.2f}" for x in cells)])
        print(f"\nOver SIMC's {rival}:\n")
        print(table(["Process", "Set-point IAE", "Load IAE", "Both", "Valve travel", "Most travel"], rows))


if __name__ == "__main__":
    main()
