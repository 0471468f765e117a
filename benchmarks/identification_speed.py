"""Identification: accuracy over noise, time and memory against rows, and fit and time beside SIPPY.

SIPPY (`pip install sippy-unipi`) runs in this Python, or in the one that MIMO_PID_SIPPY_PYTHON names.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import mimo_pid as mp

from .measure import in_subprocess, table, timed

STEPS = [
    ("reflux", 1, 10),
    ("steam", 0.6, 35),
    ("reflux", -1.6, 70),
    ("steam", -1, 100),
    ("reflux", 0.6, 140),
]
SIPPY = """
import contextlib, io, json, sys, time
import numpy as np
from sippy_unipi import system_identification

found = []
for path in sys.argv[1:]:
    u, y = (np.load(path)[key] for key in "uy")
    du, dy, best = u - u[0], y - y[:10].mean(axis=0), None
    for method in ("N4SID", "MOESP", "PARSIM-K"):
        for order in (2, 4, 8):
            start = time.process_time()
            try:
                with contextlib.redirect_stdout(io.StringIO()):
                    model = system_identification(dy.T.copy(), du.T.copy(), method, SS_fixed_order=order)
            except Exception as error:  # SIPPY has no error class of its own; its other fits still compete
                print(f"SIPPY's {method} at {order} states failed: {error!r}", file=sys.stderr)
                continue
            seconds, x, simulated = time.process_time() - start, np.zeros(len(model.A)), []
            for row in du:
                simulated.append(model.C @ x + model.D @ row)
                x = model.A @ x + model.B @ row
            error = y - simulated
            fit = 100 * (1 - error.std(axis=0) / y.std(axis=0))
            if np.isfinite(fit).all() and (best is None or fit.mean() > np.mean(best["fit"])):
                best = {"model": f"{method}, {order} states", "fit": fit.tolist(), "seconds": seconds}
    found.append(best)
print(json.dumps(found))
"""


def wood_berry(
    rows: int, seed: int, steps: list[tuple[str, float, float]] = STEPS, length: float = 200
) -> dict:
    """Overlapping steps with offsets, and white noise of a tenth of each output's standard deviation."""
    test = mp.experiment("wood_berry", [mp.Step(*step) for step in steps], horizon=length, dt=length / rows)
    columns = {name: values[:rows] for name, values in test.columns.items()}
    noise = np.random.default_rng(seed).standard_normal((2, rows))
    for name, offset, own in zip(("top", "bottom"), (96.0, 3.0), noise, strict=True):
        columns[name] = columns[name] + offset + 0.1 * columns[name].std() * own
    return columns | {"reflux": columns["reflux"] + 1.95, "steam": columns["steam"] + 1.71}


def errors(result: mp.Identification) -> np.ndarray:
    """For each element, the error of the gain and of the lag in per cent, and of the delay in minutes."""
    true = [g for row in mp.load_plant("wood_berry").elements for g in row]
    pairs = zip(result.estimates, true, strict=True)
    return abs(
        np.array(
            [
                [100 * (x.gain / g.num[0] - 1), 100 * (x.lag / g.den[0] - 1), x.delay - g.delay]
                for x, g in pairs
            ]
        )
    )


def _binary(rows: int) -> dict:
    """Random binary inputs, sampled every 0.2 min, so that more rows mean a longer test."""
    flips = np.random.default_rng(0).random((rows // 50 - 1, 2)) < 0.4
    steps = [
        (name, (-1.0) ** count, 10.0 * (k + 1))
        for name, column in zip(("reflux", "steam"), flips.T, strict=True)
        for count, k in enumerate(np.flatnonzero(column))
    ]
    return wood_berry(rows, 0, steps, 0.2 * rows)


def _wandering(rows: int) -> dict:
    """The binary test with a random walk on each output, as large as a third of its standard deviation."""
    columns = _binary(rows)
    walks = np.cumsum(np.random.default_rng(1).standard_normal((2, rows)), axis=1)
    for name, walk in zip(("top", "bottom"), walks, strict=True):
        columns[name] = columns[name] + walk * columns[name].std() / walk.std() / 3
    return columns


def _accuracy() -> str:
    records, rows = [wood_berry(2000, seed) for seed in range(20)], []
    for method in ("auto", "instrumental", "integral"):
        found = [errors(mp.identify(record, method=method)) for record in records]
        rows.append([method, *np.median(found, axis=0).max(axis=0).round(3).tolist()])
    return table(["Method", "Gain [%]", "Lag [%]", "Delay [min]"], rows)


def _from_file(path: Path) -> tuple[float, float]:
    run = timed(mp.identify, path)
    return min(run.value.fit), run.cpu_seconds


def _scaling(folder: Path) -> str:
    rows = []
    makers = {
        "five steps": lambda count: wood_berry(count, 0),
        "random binary": _binary,
        "random binary, wandering load": _wandering,
    }
    for name, make in makers.items():
        figures = []
        for count in (10_000, 100_000):
            columns, path = make(count), folder / "log.csv"
            np.savetxt(path, np.array(list(columns.values())).T, "%.8g", ",", header=",".join(columns))
            run = in_subprocess(_from_file, path)
            figures.append([run.value[1], run.peak_mb])
            ratios = np.divide(figures[-1], figures[0]).tolist()
            rows.append([name, f"{count:,}", run.value[0], *figures[-1], *ratios])
    return table(
        ["Inputs", "Rows", "Least fit [%]", "CPU [s]", "Peak [MB]", "Time ratio", "Memory ratio"], rows
    )


def _beside_sippy(folder: Path) -> str:
    records: dict[str, object] = {
        "Wood-Berry, five steps": wood_berry(2000, 0),
        "Wood-Berry, binary": _binary(2000),
    }
    runs, paths = [timed(mp.identify, record) for record in records.values()], []
    for k, run in enumerate(runs):
        log = run.value.comparisons[0].log
        paths.append(str(folder / f"{k}.npz"))
        np.savez(paths[-1], u=log.u, y=log.y)
    python = os.environ.get("MIMO_PID_SIPPY_PYTHON", sys.executable)
    other = subprocess.run([python, "-c", SIPPY, *paths], capture_output=True, text=True, check=False)
    if other.returncode:
        print(f"Skipped SIPPY: {other.stderr.strip().splitlines()[-1]}", file=sys.stderr)
    else:
        print(other.stderr, end="", file=sys.stderr)
    found = [None] * len(runs) if other.returncode else json.loads(other.stdout.splitlines()[-1])

    def fits(values: list[float]) -> str:
        return ", ".join(f"{fit:.1f}" for fit in values)

    rows = [
        [
            name,
            fits(run.value.fit),
            run.cpu_seconds,
            *([fits(x["fit"]), x["seconds"], x["model"]] if x else [None] * 3),
        ]
        for name, run, x in zip(records, runs, found, strict=True)
    ]
    text = table(
        ["Record", "Fit [%]", "CPU [s]", "SIPPY fit [%]", "SIPPY CPU [s]", "SIPPY's best model"], rows
    )
    return text + ("\n\nSIPPY was skipped: it is not installed." if other.returncode else "")


def main() -> None:
    print("## Identification\n")
    print(
        "The records are the Wood-Berry column with offsets and white noise of 10 % of each output's "
        "standard deviation, so the true model's fit is 90 %. First: 2,000 samples of five overlapping "
        "steps; the median error over 20 seeds, for the worst element.\n"
    )
    print(_accuracy(), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        print("\n`identify` with no options, from a CSV file. Memory includes the imports; time does not.\n")
        print(_scaling(Path(folder)), flush=True)
        print(
            "\nSimulation fit beside SIPPY's subspace methods, each with the best constant offset. SIPPY "
            "gets the best of N4SID, MOESP and PARSIM-K at 2, 4 and 8 states with its default horizons, and "
            "is timed for that one fit. Its models are discrete and have no dead time.\n"
        )
        print(_beside_sippy(Path(folder)))


if __name__ == "__main__":
    main()
