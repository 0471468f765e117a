"""`design` against a plain SLSQP search on the same problem, and a full 10x10 with its memory.

Run: python -m benchmarks.design_speed
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import mimo_pid as mp
from benchmarks.measure import in_subprocess, table, timed
from mimo_pid.tuning.linear_formulation import formulate
from mimo_pid.tuning.optimizer.starts import starts
from mimo_pid.tuning.problem import LinearProblem
from mimo_pid.tuning.specify import specify


def coupled_plant(size: int) -> mp.Plant:
    """Seeded first-order lags with dead time, every input acting on every output."""
    rng = np.random.default_rng(size)
    gain = np.eye(size) + rng.uniform(-1, 1, (size, size)) * 0.7 / np.sqrt(size)
    return mp.Plant(
        [[mp.Element(k, [rng.uniform(5, 20), 1], rng.uniform(1, 5)) for k in row] for row in gain]
    )


def slsqp(problem: LinearProblem) -> np.ndarray:
    """One start, 300 frequencies, a constraint for each bound at each, analytic gradients and no check."""
    grid = problem.grid(np.geomspace(1e-3, 1e2, 300))
    term, row, column = np.nonzero(problem.free)

    def blocks(x):
        K, S = grid.K(x), np.linalg.inv(grid.Z(x))
        return S, [(bound.Y0 + bound.Y1 @ K) @ S for bound in grid.bounds(x)]

    def room(x):
        return np.concatenate([1 - np.linalg.svd(M, compute_uv=False)[:, 0] for M in blocks(x)[1]])

    def room_gradient(x):
        (S, every), parts = blocks(x), []
        for bound, M in zip(grid.bounds(x), every, strict=True):
            U, _, Vh = np.linalg.svd(M)
            left = np.einsum("nr,nri->ni", U[:, :, 0].conj(), bound.Y1 - M @ grid.G)
            right = np.einsum("njk,nk->nj", S, Vh[:, 0].conj())
            parts.append(-(left[:, row] * right[:, column] * grid.basis[:, term]).real)
        return np.vstack(parts)

    def integral(x):
        return np.linalg.svd(problem.G0 @ problem.gains(x)[1])

    # The last variable t lies below every singular value of G(0) Ki, and is maximized.
    def constraints(z):
        return np.r_[room(z[:-1]), integral(z[:-1])[1] - z[-1]]

    def jacobian(z):
        (U, _, Vt), top = integral(z[:-1]), room_gradient(z[:-1])
        bottom = (U.T @ problem.G0)[:, row] * Vt[:, column] * (term == 1)
        return np.block([[top, np.zeros((len(top), 1))], [bottom, -np.ones((len(U), 1))]])

    start = starts(problem)[0]
    z, slope = np.r_[start, 1 / problem.objective(start)], -np.eye(problem.size + 1)[-1]
    limits = {"type": "ineq", "fun": constraints, "jac": jacobian}
    for _ in range(30):  # without move limits SLSQP jumps to unstable gains
        reach = np.abs(z).max()
        box = np.column_stack([z - reach, z + reach])
        z = minimize(lambda z: (-z[-1], slope), z, jac=True, method="SLSQP", bounds=box, constraints=limits).x
        if np.abs(z[:, None] - box).min() > 1e-3 * reach:
            break
    return z[:-1]


def large_design(size: int) -> tuple[str, float]:
    result = mp.design(coupled_plant(size), goal="setpoint")
    return result.status, result.objective


def main() -> None:
    cases = {
        "2x2 Wood-Berry": (mp.load_plant("wood_berry"), {"scaling": "none", "mq": 0.738, "tf": 0.3}),
        "4x4 Alatiqi 2": (mp.load_plant("alatiqi_case_2"), {"scaling": "none", "mq": 9.09, "tf": 0.3}),
        "4x4 seeded": (coupled_plant(4), {}),
        "6x6 seeded": (coupled_plant(6), {}),
    }
    mp.design("wood_berry", goal="setpoint")  # so that neither side pays for imports
    rows = []
    for name, (plant, options) in cases.items():
        ours = timed(mp.design, plant, goal="setpoint", **options)
        specification = specify(plant, goal="setpoint", **options)
        problem = formulate(plant, specification)
        with threadpool_limits(1):
            plain = timed(slsqp, problem)
        check = mp.analyze(plant, problem.controller(plain.value), specification.scales)
        excess = max(getattr(check.peaks, key) / limit for key, limit in specification.limits.items()) - 1
        verdict = f"{100 * excess:+.2f} %" if check.stable else check.status
        times = [
            f"{ours.cpu_seconds:.2f}",
            f"{plain.cpu_seconds:.2f}",
            f"{plain.cpu_seconds / ours.cpu_seconds:.1f}",
        ]
        rows.append(
            [name, *times, ours.value.objective, problem.objective(plain.value) / problem.rate, verdict]
        )
    header = ["Plant", "auto, CPU s", "SLSQP, CPU s", "Ratio", "auto objective", "SLSQP objective"]
    print(
        "## Speed of the set-point goal\n\n`auto` with its check, beside SLSQP with analytic gradients, 300 "
        "frequencies, move limits, one start and no check. The seeded plants are dense matrices of lags "
        "with dead time.\n"
    )
    print(table([*header, "SLSQP peak over bound"], rows), flush=True)
    large = in_subprocess(large_design, 10)
    print(f"\nFull 10x10 PID: {large.value[0]}, {large.cpu_seconds:.0f} s CPU, {large.peak_mb:.0f} MB peak")


if __name__ == "__main__":
    main()
