"""Time and memory of synchronization from 3 to 30 states: python -m benchmarks.synchronization_size"""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING
from unittest import mock

import numpy as np

import lmi
import mimo_pid as mp
from benchmarks.measure import in_subprocess, table, timed
from mimo_pid.lure.conversion import model_of
from synchronization import design_lmi
from synchronization.riccati import Ascent

if TYPE_CHECKING:
    import cvxpy as cp

CIRCUITS = (1, 2, 3, 6, 10)
SEEDED = (
    ((4, 2, 1), "pid"),
    ((10, 5, 10), "pi"),
    ((20, 15, 5), "pi"),
    ((24, 12, 6), "pd"),
    ((30, 15, 4), "p"),
)


def ring(circuits: int) -> mp.Lure:
    """Copies of Example 8.2, coupled through their second states, with two outputs each."""
    one, I = mp.load_lure("chua_8_2"), np.eye(circuits)
    neighbors = np.roll(I, 1, axis=0) + np.roll(I, -1, axis=0) - 2 * I
    A = np.kron(I, one.A) + 0.01 * np.kron(neighbors, np.diag([0, 1, 0]))
    return mp.Lure(A, *(np.kron(I, M) for M in (one.B, one.C, one.H)), sector=1)


def representative_problem(circuits: int = 2) -> cp.Problem:
    """The PID synchronization LMI (8.27) at the book's deltas, for comparing solvers."""
    return design_lmi(model_of(ring(circuits)), "pid", delta1=2.4, delta2=2.4).problem


def seeded(states: int, outputs: int, nonlinearities: int) -> mp.Lure:
    """Dense Gaussian matrices, with several unstable modes."""
    random = np.random.default_rng([0, states, outputs, nonlinearities])
    shapes = (states, states), (states, nonlinearities), (nonlinearities, states), (outputs, states)
    A, B, C, H = (random.normal(size=shape) / np.sqrt(states) for shape in shapes)
    return mp.Lure(A - 0.3 * np.eye(states), B, C, H, sector=1)


def _design(circuits: int, terms: str, method: str = "auto") -> tuple[str, float | None, float]:
    import cvxpy  # noqa: F401  (so that its import is not timed)

    run = timed(mp.synchronize, ring(circuits), terms=terms, max_gain=50, method=method)
    return run.value.status, run.value.decay_rate, run.cpu_seconds


def _longer(system: mp.Lure, terms: str) -> float | None:
    """The rate if the last stage goes on until it gains ten times less, for up to three times the steps."""

    def prolonged(barrier, start, stages, curvature):
        last = stages[-1]._replace(steps=3 * stages[-1].steps, tolerance=stages[-1].tolerance / 10)
        return Ascent(barrier, start, (*stages[:-1], last), curvature)

    with mock.patch("synchronization.maximize.Ascent", prolonged):
        return mp.synchronize(system, terms=terms, max_gain=50).decay_rate


def _seeded_row(sizes: tuple[int, int, int], terms: str) -> list[object]:
    run = timed(mp.synchronize, seeded(*sizes), terms=terms, max_gain=50)
    found, longer = run.value, _longer(seeded(*sizes), terms)
    return [*sizes, terms.upper(), found.status, found.decay_rate, run.cpu_seconds, longer]


def _one_lmi(circuits: int) -> float | str:
    try:
        run = timed(lmi.solve, representative_problem(circuits))
    except lmi.TooLarge:
        return "refused: over 1 GB"
    return run.cpu_seconds if run.value.ok else run.value.status


def main() -> None:
    examples, sizes = [], []
    for terms in ("p", "pi", "pd", "pid"):
        ours, book = (_design(1, terms, method) for method in ("auto", "book"))
        examples.append([terms.upper(), *ours[1:], *book[1:]])
    for circuits in CIRCUITS:
        print(f"{3 * circuits} states", file=sys.stderr)
        design, solve = in_subprocess(_design, circuits, "pid"), in_subprocess(_one_lmi, circuits)
        lmi_mb = None if isinstance(solve.value, str) else round(solve.peak_mb or 0)
        ours = [*design.value, round(design.peak_mb or 0), _longer(ring(circuits), "pid")]
        sizes.append([3 * circuits, 18 * circuits**2, *ours, solve.value, lmi_mb])
    print(
        "## Synchronization\n\n"
        "Each design has `max_gain=50` and is run once; its CPU time includes the proof and the simulation, "
        "but no imports. The first table is Example 8.2, where `book` has no derivative filter and `auto` "
        "holds with and without one.\n"
    )
    print(table(["Terms", "Rate, `auto`", "CPU s", "Rate, `book`", "CPU s"], examples))
    print(
        "\nPID on rings of that circuit, with two outputs and one nonlinearity for every three states. "
        "Memory is the peak of a fresh process, imports included. The last columns are one solve of the "
        "book's LMI (8.27); a design by `book` takes dozens. The longer search shows how far "
        "`optimal` is from the top: its last stage goes on until it gains ten times less.\n"
    )
    header = [
        "States",
        "Gains",
        "Status",
        "Rate",
        "CPU s",
        "MB",
        "Rate, longer search",
        "One LMI, CPU s",
        "MB",
    ]
    print(table(header, sizes))
    print("\nSeeded systems with dense Gaussian matrices:\n")
    header = [
        "States",
        "Outputs",
        "Nonlinearities",
        "Terms",
        "Status",
        "Rate",
        "CPU s",
        "Rate, longer search",
    ]
    print(table(header, [_seeded_row(*problem) for problem in SEEDED]))


if __name__ == "__main__":
    main()
