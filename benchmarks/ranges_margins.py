"""Time and memory of stabilizing ranges and margins. Run as `python -m benchmarks.ranges_margins`."""

from __future__ import annotations

import sys
from typing import Any
from unittest import mock

import numpy as np

import lmi
from benchmarks.measure import in_subprocess, table, timed
from margins.by_lmi import PolytopeProver
from margins.reach import Reach
from margins.system import Array
from mimo_pid import PID, load_controller, load_plant
from mimo_pid.analysis import loop_margins, stabilizing_ranges

BOOK = "wang_example_3_6"
TURNS = 3


def with_derivative(plant: str, tf: float) -> PID:
    """The plant's BLT controller with Td = 0.5."""
    K = load_controller(f"{plant}:BLT")
    return PID(K.kp, K.ki, 0.5 * K.kp, tf)


class PlainProver(PolytopeProver):
    """The baseline: each size by bisection on the whole LMI, and each face pushed by 2 % with another."""

    def __init__(self, family, relaxation, deadline):
        super().__init__(family, relaxation, deadline)
        self.push, self.patience = 0.02, 2 * len(family)
        self.tolerance = 1e-4 if len(family) <= 2 else 2e-3

    def reach(self, path, limit, start):
        ends = np.log([start or 1e-3 * min(limit, 1.0), limit])
        with lmi.using(fallback=False):
            found = lmi.bisect(
                self.problem, lambda x: self.place(*path(np.exp(x))), *ends, rtol=0.0, atol=self.tolerance
            )
        return Reach(max(min(np.exp(found.best.point), limit), start) if found.best else start)

    def holds(self, path, limit, start):
        self.place(*path(limit))
        return lmi.solve(self.problem, fallback=False).ok

    def crossing(self, path, limit, start, near):
        return None


def ranges(plant: str, controller: Any, **options: Any) -> tuple[float, str, list[float]]:
    run = timed(stabilizing_ranges, plant, controller, time_limit=None, **options)
    return run.cpu_seconds, run.value.status, [x.high - x.low for x in run.value.ranges]


def expansion(plant: str, terms: str) -> list[object]:
    """One row of the comparison. The two take turns, so that a change of the machine's load hits both."""
    import cvxpy  # noqa: F401  (its import is not timed)

    def run(method: str, prover: type = PolytopeProver) -> tuple[float, int, Array]:
        with mock.patch("margins.by_lmi.PolytopeProver", prover), lmi.recording() as solves:
            seconds, _, widths = ranges(plant, f"{plant}:{terms}", limit=100, method=method)
        return seconds, len(solves), np.array(widths)

    turns = [(run("lmi", PlainProver), run("lmi")) for _ in range(TURNS)]
    slow, quick = (float(np.mean([seconds for seconds, _, _ in runs])) for runs in zip(*turns, strict=True))
    (_, many, narrow), (_, few, wide), (exact, _, widest) = *turns[0], run("exact")
    volumes = [float(np.prod(widths / narrow)) for widths in (wide, widest)]
    by_lmi = [slow, many, quick, few, slow / quick, volumes[0], float((wide / narrow).min())]
    return [f"`{plant}:{terms}`", len(wide), *by_lmi, exact, volumes[1]]


def margins(plant: str) -> tuple[float, float]:
    run = timed(loop_margins, plant, f"{plant}:BLT", time_limit=None)
    common = [x for key, x in run.value.bounds.items() if key.startswith("common")]
    return run.cpu_seconds, max(x.upper / x.lower - 1 for x in common)


def main() -> None:
    examples = [*((BOOK, terms) for terms in ("P", "PI", "PD", "PID")), ("wang_example_3_7", "PI")]
    methods = [expansion(*example) for example in examples]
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
        "First the examples of Wang et al., chapter 3, with `--limit 100`. The LMIs take the mean of "
        f"{TURNS} runs, in CPU seconds without imports. The plain expansion bisects on the whole LMI and "
        "then pushes each face by 2 %. Volumes and widths are relative to its box. Where a box spans a "
        "decade of a gain, as in the first PI example, the LMI is ill conditioned and each solve takes about "
        "twice the iterations.",
        table(
            [
                *("Example", "Gains", "Plain, s", "Solves", "`lmi`, s", "Solves", "Speed-up", "Volume"),
                *("Least width", "`exact`, s", "Volume"),
            ],
            methods,
        ),
        "Each further row is one run in a fresh process, whose memory includes the imports. "
        "Ranges with exact dead time, around the BLT controller with Td = 0.5 added:",
        table(["Plant", "Gains", "tf", "Status", "CPU s", "Peak MB"], boxes),
        "All margins of the BLT controller. The gap is the widest between the bounds of a common margin:",
        table(["Plant", "Loops", "Gap %", "CPU s", "Peak MB"], loops),
        sep="\n\n",
    )


if __name__ == "__main__":
    main()
