"""The Wood-Berry design by the direct CVXPY transcription, by ``ilmi`` and by ``auto``, side by side.

With ``--targets``, what ``ilmi`` reaches on each problem of design_targets.json instead.
"""

from __future__ import annotations

import argparse
import json
import statistics

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import lmi
import mimo_pid as mp

from .measure import data_folder, table, timed

SPECIFICATION = {"ms": 1.4, "mt": 1.4, "mq": 0.738, "tf": 0.3}
ITERATIONS = 7  # that the direct transcription takes on this problem
REPEATS = 3
TIME_LIMIT = 60  # seconds for each target


def direct_iteration(plant, ms, mt, mq, tf):
    """The first iteration, written as the paper states it. Gives the seconds spent in the solver."""
    p, m = plant.shape
    s = 1j * np.logspace(-3, 3, 300)
    G0, I = plant.response(0.0).real, np.eye(p)
    Ki0 = 0.01 * np.linalg.pinv(G0)
    Kp, Ki, Kd, t = cp.Variable((m, p)), cp.Variable((m, p)), cp.Variable((m, p)), cp.Variable()

    def restricted(Z, Z0, Y):
        cross = Z0.conj().T @ Z
        return cp.bmat([[cross.H + cross - Z0.conj().T @ Z0, Y.H], [Y, np.eye(Y.shape[0])]]) >> 0

    constraints = [restricted(G0 @ Ki, G0 @ Ki0, t * I)]
    for sk, G in zip(s, plant.response(s), strict=True):
        K = Kp + Ki * (1 / sk) + Kd * (sk / (tf * sk + 1))
        Z, Z0 = I + G @ K, I + G @ Ki0 / sk
        constraints += [restricted(Z, Z0, Y) for Y in (cp.Constant(I / ms), G @ K / mt, K / mq)]
    problem = cp.Problem(cp.Maximize(t), constraints)
    problem.solve(solver=cp.CLARABEL)
    if t.value is None:
        raise RuntimeError(f"The baseline ended as {problem.status}.")
    return problem.solver_stats.solve_time


def side_by_side():
    plant = mp.load_plant("wood_berry")
    with threadpool_limits(1):
        first = timed(direct_iteration, plant, **SPECIFICATION)
    baseline = ITERATIONS * first.cpu_seconds
    rows = [[f"direct ({ITERATIONS} x one iteration)", None, baseline, 1.0, first.value / first.seconds]]
    for method in ("ilmi", "auto"):
        with lmi.recording() as log:
            runs = [
                timed(mp.design, plant, scaling="none", method=method, **SPECIFICATION)
                for _ in range(REPEATS)
            ]
        seconds = statistics.median(run.cpu_seconds for run in runs)
        share = sum(attempt.solve_seconds for attempt in log) / sum(run.seconds for run in runs)
        rows.append([method, runs[0].value.objective, seconds, baseline / seconds, share or None])
    return table(["Method", "Objective", "CPU s", "Speed-up", "Share in the LMI solver"], rows)


def targets(folder):
    rows = []
    for case in json.loads((folder / "design_targets.json").read_text()):
        plant, target = case.pop("plant"), case.pop("objective")
        with lmi.recording() as log:
            run = timed(mp.design, plant, scaling="none", method="ilmi", time_limit=TIME_LIMIT, **case)
        found = run.value
        figures = [None] * 3
        if found.controller is not None:
            level = max(getattr(found.peaks, key) / case[key] for key in ("ms", "mt", "mq"))
            figures = [found.objective, found.objective / target, f"{level:.4f}"]
        rows.append([plant, case["structure"], found.status, *figures, len(log), run.cpu_seconds])
    header = [
        "Plant",
        "Structure",
        "Status",
        "Objective",
        "Over target",
        "Peak over bound",
        "Solves",
        "CPU s",
    ]
    return table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", action="store_true")
    if not parser.parse_args().targets:
        method = (
            "Wood-Berry with `--scaling none --ms 1.4 --mt 1.4 --mq 0.738 --tf 0.3`. The direct "
            f"transcription has one constraint for each bound at each of 300 frequencies, rebuilt in each of "
            f"{ITERATIONS} iterations; one is timed. The other rows are medians of three checked designs."
        )
        print("## Design by iterated LMIs", method, side_by_side(), sep="\n\n")
    elif folder := data_folder():
        method = f"`ilmi` has {TIME_LIMIT} s for each. The target is the best of a plain SLSQP search."
        print("## Iterated LMIs on published plants", method, targets(folder), sep="\n\n")


if __name__ == "__main__":
    main()
