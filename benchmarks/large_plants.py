"""Time and memory on many signals and on many states: ``python -m benchmarks large_plants``."""

from __future__ import annotations

import sys
from functools import partial

import numpy as np
from scipy.io import loadmat
from scipy.sparse import csr_array

import mimo_pid as mp
from benchmarks.large_models import flexible_structure, mass_chain, norm_by_scipy, plate, rod
from benchmarks.measure import cpu_time_limits, data_folder, in_subprocess, table, timed

KNOWN = {"BDT2": 0.8167, "CM3": 0.8165, "CM4": 0.8165, "ISS1": 0.010408}
SEEDED = [
    ("Lightly damped modes", partial(flexible_structure, 1000), "hinf", "p"),
    ("Lightly damped modes", partial(flexible_structure, 500, seed=1), "h2", "pi"),
    ("Masses and springs", partial(mass_chain, 400), "hinf", "p"),
    ("Masses and springs", partial(mass_chain, 600), "h2", "pi"),
    ("Unstable rod", partial(rod, 1000, reaction=5), "hinf", "pi"),
    ("Unstable rod", partial(rod, 300, seed=1, reaction=2), "h2", "p"),
    ("Rod with a flow", partial(rod, 500, flow=40), "hinf", "pi"),
    ("Heated plate", partial(plate, 900), "h2", "p"),
]


def many_loops(size):
    """Seeded lags with dead time, each input acting on each output, under multiloop PID."""
    random = np.random.default_rng(0)
    gain = np.eye(size) + random.normal(size=(size, size)) * 0.3 / np.sqrt(size)
    lag, delay = random.uniform(5, 20, gain.shape), random.uniform(0.5, 3, gain.shape)
    G = [[mp.Element(gain[i, j], [lag[i, j], 1], delay[i, j]) for j in range(size)] for i in range(size)]
    kp = np.diag(np.diag(lag / (3 * gain * delay)))
    return mp.Plant(G), mp.PID(kp, kp / 12, 0.3 * kp, tf=0.1)


def check(verb, size, time_limit):
    loop = many_loops(size)
    with cpu_time_limits():
        run = timed(getattr(mp, verb), *loop, time_limit=time_limit)
    return str(run.value.status), run.cpu_seconds


def matrices(source):
    """A seeded plant from its maker, or a file of COMPleib."""
    if callable(source):
        return source()
    stored = loadmat(source)
    return {key: csr_array(stored[key]).toarray() for key in ("A", "B", "C", "B1", "C1", "D11", "D12", "D21")}


def synthesis(source, norm, terms):
    plant = matrices(source)
    with cpu_time_limits():
        run = timed(mp.synthesize, plant, norm=norm, terms=terms)
    return str(run.value.status), run.value.norm, run.value.controller, run.cpu_seconds


def design(name, source, norm="hinf", terms="p"):
    """One row. The other computation of the norm runs in this process, so its memory does not count."""
    run, plant = in_subprocess(synthesis, source, norm, terms), matrices(source)
    status, reached, controller, seconds = run.value
    other = norm_by_scipy(plant, controller, norm) if controller else None
    row = [name, len(plant["A"]), norm, terms.upper(), status, reached, other, KNOWN.get(name), seconds]
    print(row, file=sys.stderr, flush=True)
    return [*row, round(run.peak_mb)]


def main():
    if (folder := data_folder()) is None:
        return
    loops = []
    cases = [("analyze", 20, 60), ("analyze", 60, 60), ("analyze", 70, 2), ("loop_margins", 20, 60)]
    for verb, size, limit in [*cases, ("loop_margins", 20, 2), ("loop_margins", 60, 2)]:
        run = in_subprocess(check, verb, size, limit)
        loops.append([f"`{verb}`", f"{size}x{size}", limit, *run.value, round(run.peak_mb)])
        print(loops[-1], file=sys.stderr, flush=True)
    designs = [design(name, folder / "compleib_large" / f"{name}.mat") for name in KNOWN]
    designs += [design(*problem) for problem in SEEDED]
    print(
        "## Large plants",
        "Each row is one run in a fresh process. Time limits count CPU time, and memory includes the "
        "imports. First dense matrices of lags with dead time, under multiloop PID:",
        table(["Function", "Plant", "Limit s", "Status", "CPU s", "Peak MB"], loops),
        "`synthesize` with its default limit of 60 s, on the large problems of COMPleib 1.1 (F. Leibfritz) "
        "and on the seeded plants of `benchmarks/large_models.py`. The second norm is recomputed from the "
        "gains by SciPy, with a Lyapunov equation or the Hamiltonian's eigenvalues. `time_limit` means that "
        "the norm was still falling.",
        table(
            [
                "Problem",
                "States",
                "Norm",
                "Terms",
                "Status",
                "Ours",
                "Recomputed",
                "Best known",
                "CPU s",
                "Peak MB",
            ],
            designs,
        ),
        sep="\n\n",
    )


if __name__ == "__main__":
    main()
