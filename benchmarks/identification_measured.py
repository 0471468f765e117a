"""Simulation fits on the outside records: DaISy beside SIPPY's, and the TCLab files."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy.signal import BadCoefficients

import mimo_pid as mp

from .measure import data_folder, table, timed
from .seeded_logs import respond

# The best validation fit of SIPPY's subspace methods for each output, as the data folder's README gives it.
SIPPY = {"glassfurnace": (44, 41, 42, 74, 74, 58), "evaporator": (60, 58, 80), "steamgen": (84, 48, 82, 86)}


def plain_fit(plant: mp.Plant, frame: pd.DataFrame, split: int) -> np.ndarray:
    """The fit from row `split` on, of a run from the operating point in the first row. Nothing is fitted."""
    step = frame["time"][1] - frame["time"][0]

    def in_rows(coefficients: tuple[float, ...]) -> np.ndarray:
        return coefficients / step ** np.arange(len(coefficients))[::-1]

    G = [[mp.Element(in_rows(g.num), in_rows(g.den), g.delay / step) for g in row] for row in plant.elements]
    u = (frame[list(plant.inputs)] - plant.input_point).to_numpy().T
    y = (frame[list(plant.outputs)] - plant.output_point).to_numpy().T
    with warnings.catch_warnings(action="ignore", category=BadCoefficients):  # of the zero elements
        misfit = (y - respond(G, u))[:, split:]
    return 100 * (1 - np.sqrt(np.mean(misfit**2, axis=1)) / np.std(y[:, split:], axis=1))


def main() -> None:
    folder = data_folder()
    if folder is None:
        return
    print("## Identification on outside records\n")
    print(
        "Three sets of DaISy (B. De Moor, KU Leuven): `identify` gets the first two thirds and the columns' "
        "roles, and the model is simulated on the rest, with its offset and initial state fitted. SIPPY's "
        "figure is the best validation fit among its subspace models, and was not measured in this run. The "
        "plain fit is on the same rows with nothing fitted: SciPy runs the saved plant through the whole "
        "record from its operating point. These records guided the choice of estimator, so they are no "
        "held-out test.\n"
    )
    rows = []
    for name, theirs in SIPPY.items():
        frame = pd.read_csv(folder / "daisy" / f"{name}.csv")
        roles = {
            role: [x for x in frame if x[0] == letter] for role, letter in (("inputs", "u"), ("outputs", "y"))
        }
        split = 2 * len(frame) // 3
        run = timed(mp.identify, frame[:split], validation=frame[split:], **roles)
        plain = plain_fit(run.value.plant, frame, split)
        for output, ours, other, alone in zip(
            roles["outputs"], run.value.validation_fit, theirs, plain, strict=True
        ):
            seconds = round(run.cpu_seconds / len(theirs), 1)
            rows.append([name, output, f"{ours:.1f}", other, f"{ours - other:+.1f}", f"{alone:.1f}", seconds])
    print(
        table(
            [
                "Record",
                "Output",
                "Validation fit [%]",
                "SIPPY",
                "Difference",
                "Plain fit [%]",
                "CPU an output [s]",
            ],
            rows,
        )
    )
    print("\nThe measured tests of a TCLab board (APMonitor), with no options:\n")
    rows = []
    for path in sorted((folder / "tclab").glob("tclab_*")):
        run = timed(mp.identify, path)
        rows.append([path.name, ", ".join(f"{fit:.1f}" for fit in run.value.fit), round(run.cpu_seconds, 1)])
    print(table(["Record", "Fit [%]", "CPU [s]"], rows))


if __name__ == "__main__":
    main()
