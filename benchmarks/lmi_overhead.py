"""The time that the book's LMI iterations spend outside the solver."""

from __future__ import annotations

import sys

import cvxpy  # noqa: F401  (before any clock starts)
import numpy as np
from threadpoolctl import threadpool_limits

import lmi
from benchmarks.measure import table, timed
from lmi.synthesis import OpenLoop, Task, search

CASES = [("ilmi", "hinf"), ("ilmi", "h2"), ("alternating", "hinf"), ("descriptor", "hinf")]


def random_plant(n: int) -> OpenLoop:
    """A slightly unstable plant with two inputs, three outputs and two disturbances."""
    random = np.random.default_rng(n)
    A = random.standard_normal((n, n)) / np.sqrt(n)
    A -= (np.linalg.eigvals(A).real.max() - 0.05) * np.eye(n)
    B, C, B1, C1 = (random.standard_normal(shape) for shape in ((n, 2), (3, n), (n, 2), (2, n)))
    return OpenLoop.of(A, B, C, B1=B1, C1=np.pad(C1, ((0, 2), (0, 0))), D12=np.eye(4, 2, -2))


def main() -> None:
    rows = []
    for n in map(int, sys.argv[1:] or (5, 10, 15, 20)):
        for method, norm in CASES:
            with (
                threadpool_limits(1),
                lmi.using(time_limit=60 if n <= 10 else 6),
                lmi.recording() as attempts,
            ):
                run = timed(search, Task.of(random_plant(n), norm), method, effort=0.25)
            inside, count = sum(a.solve_seconds for a in attempts), max(len(run.value.history), 1)
            outside = run.seconds - inside
            rows.append(
                [
                    n,
                    method,
                    norm,
                    count,
                    len(attempts),
                    *(round(1e3 * t / count, 1) for t in (inside, outside)),
                    round(outside / inside, 2),
                ]
            )
            print(*rows[-1], file=sys.stderr)
    print(
        "## LMI iterations, outside and inside the solver\n\n"
        "Whole searches on seeded random plants, at a quarter of the usual effort, and above 10 states for "
        "at most 6 s. Outside is all but the call of Clarabel: balancing, compiling once, setting "
        "parameters, the recheck by eigenvalues and the norms. The times are per iteration.\n"
    )
    header = [
        "States",
        "Method",
        "Norm",
        "Iterations",
        "Solves",
        "Inside ms",
        "Outside ms",
        "Outside / inside",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    main()
