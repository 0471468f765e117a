"""Time and memory of stabilizing ranges and margins. Run as `python -m benchmarks.ranges_margins`."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from benchmarks.measure import in_subprocess, table, timed
from mimo_pid import PID, load_controller, load_plant
from mimo_pid.analysis import loop_margins, stabilizing_ranges

if TYPE_CHECKING:
    import cvxpy as cp

BOOK = "wang_example_3_6"


def range_problem() -> cp.Problem:
    """A feasible polytope LMI of 16 vertices, for the four PI gains of Wang et al., Example 3.6.1."""
    from margins.by_lmi import PolytopeProver

    family = stabilizing_ranges(BOOK, f"{BOOK}:PI", limit=100).family
    assert family is not None
    prover = PolytopeProver(family)
    prover.place(-0.2 * family.radii, 0.2 * family.radii)
    return prover.problem


def delay_margin_problem() -> cp.Problem:
    """A feasible delay-dependent LMI: two delays of up to 0.19 in Wang et al., Example 4.1."""
    from margins.by_lmi import DelayProver

    prover = DelayProver(load_plant("wang_example_4_3").system)
    prover.place(np.zeros(2), np.full(2, 0.19))
    return prover.problem


def with_derivative(plant: str, tf: float) -> PID:
    """The plant's BLT controller with Td = 0.5."""
    K = load_controller(f"{plant}:BLT")
    return PID(K.kp, K.ki, 0.5 * K.kp, tf)


def ranges(plant: str, controller: Any, **options: Any) -> tuple[float, str, list[float]]:
    if options.get("method") == "lmi":
        import cvxpy  # noqa: F401  (its import is not timed)
    run = timed(stabilizing_ranges, plant, controller, time_limit=None, **options)
    return run.cpu_seconds, run.value.status, [x.high - x.low for x in run.value.ranges]


def margins(plant: str) -> tuple[float, float]:
    run = timed(loop_margins, plant, f"{plant}:BLT", time_limit=None)
    common = [x for key, x in run.value.bounds.items() if key.startswith("common")]
    return run.cpu_seconds, max(x.upper / x.lower - 1 for x in common)


def main() -> None:
    book = {x: in_subprocess(ranges, BOOK, f"{BOOK}:PI", limit=100, method=x) for x in ("lmi", "exact")}
    slow, _, narrow = book["lmi"].value
    methods = [
        [f"`{x}`", run.value[0], slow / run.value[0], np.prod(run.value[2]) / np.prod(narrow), run.peak_mb]
        for x, run in book.items()
    ]
    boxes, loops = [], []
    for plant, tf in (("wood_berry", 0.1), ("wood_berry", 0.0), ("ogunnaike_ray", 0.1)):
        print(plant, file=sys.stderr)
        run = in_subprocess(ranges, plant, with_derivative(plant, tf))
        boxes.append([f"`{plant}`", len(run.value[2]), tf, run.value[1], run.value[0], run.peak_mb])
    for plant in ("wood_berry", "ogunnaike_ray", "doukas_luyben", "alatiqi_case_1", "alatiqi_case_2"):
        print(plant, file=sys.stderr)
        run = in_subprocess(margins, plant)
        loops.append(
            [f"`{plant}`", load_plant(plant).shape[0], 100 * run.value[1], run.value[0], run.peak_mb]
        )
    print(
        "## Stabilizing ranges and margins",
        "Each row is one run in a fresh process; "
        "CPU time leaves out imports, and memory includes them. First the four PI gains of Wang et al., "
        "Example 3.6.1, with `--limit 100`:",
        table(["Method", "CPU s", "Speed-up", "Volume of the box, over `lmi`", "Peak MB"], methods),
        "Ranges with exact dead time, around the BLT controller with Td = 0.5 added:",
        table(["Plant", "Gains", "tf", "Status", "CPU s", "Peak MB"], boxes),
        "All margins of the BLT controller. The gap is the widest between the bounds of a common margin:",
        table(["Plant", "Loops", "Gap %", "CPU s", "Peak MB"], loops),
        sep="\n\n",
    )


if __name__ == "__main__":
    main()
