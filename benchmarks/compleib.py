"""Static output feedback on COMPleib, beside the norms that HIFOO reached.

``python -m benchmarks.compleib [--part auto|book] [--problems AC1,HE2] [--norms hinf] [--basis SEED]``
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from benchmarks.measure import _peak_mb, cpu_time_limits, data_folder, table
from lmi.synthesis import METHODS
from mimo_pid import InputError
from mimo_pid.tuning.synthesis import synthesize

NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Line:
    """One problem's result. `norm` is None without a stabilizing gain."""

    problem: str
    states: int
    kind: str
    reference: float | None
    norm: float | None
    status: str
    method: str
    certified: bool
    seconds: float
    cpu_seconds: float
    peak_mb: float

    @property
    def ratio(self) -> float | None:
        """Our norm over HIFOO's, where both have one and that is not negligible."""
        comparable = self.norm is not None and (self.reference or 0) >= NEGLIGIBLE
        return self.norm / self.reference if comparable else None


def disguised(entry: dict[str, Any], seed: int) -> dict[str, Any]:
    """The same problem in a random state basis, with u and y in other units."""
    random = np.random.default_rng(seed)
    M = {key: np.array(value) for key, value in entry.items()}
    (n, m), p = M["B"].shape, len(M["C"])
    T = random.standard_normal((n, n)) * 10 ** random.uniform(-1, 1, n)
    inverse, u, y = np.linalg.inv(T), 10 ** random.uniform(-2, 2, m), 10 ** random.uniform(-2, 2, (p, 1))
    states = {"A": inverse @ M["A"] @ T, "B1": inverse @ M["B1"], "C1": M["C1"] @ T}
    return (
        M
        | states
        | {"B": inverse @ M["B"] * u, "D12": M["D12"] * u, "C": y * M["C"] @ T, "D21": y * M["D21"]}
    )


def solve(job: tuple[str, dict[str, Any], str, float | None], part: str, limit: float) -> Line:
    """One problem by `auto`, or by the best of the book's methods, which share the time."""
    name, entry, kind, reference = job
    methods = ["auto"]
    if part == "book":
        import cvxpy  # noqa: F401  (before the clock starts)

        methods = [method for method in ("book", "alternating", "descriptor") if kind in METHODS[method]]
    began, cpu, results = time.monotonic(), time.process_time(), []
    for method in methods:
        left = (cpu + limit - time.process_time()) * (1.0 if method == methods[-1] else 0.6)
        try:
            with cpu_time_limits():
                result = synthesize(entry, norm=kind, terms="p", method=method, time_limit=max(left, 0.01))
            results.append(result)
        except InputError as error:
            print(name, kind, method, error, file=sys.stderr)
    seconds = time.monotonic() - began, time.process_time() - cpu
    best = min(results, key=lambda result: result.norm if result.ok else np.inf, default=None)
    norm, certified = None, False
    if best and best.ok:
        A, B, C = (np.array(entry[key]) for key in "ABC")
        assert np.linalg.eigvals(A - B @ best.controller.kp @ C).real.max() < 0, f"{name} is not stable"
        norm, certified = best.norm, bool(best.certificate and best.certificate.norm == kind)
    status, method = (best.status, best.method) if best else ("refused", "-")
    line = Line(name, len(entry["A"]), kind, reference, norm, status, method, certified, *seconds, _peak_mb())
    print(name, kind, status, norm, line.ratio, f"{line.cpu_seconds:.1f} s", file=sys.stderr, flush=True)
    return line


def summary(lines: list[Line]) -> str:
    """The totals for each norm."""
    rows = []
    for kind in dict.fromkeys(line.kind for line in lines):
        own = [line for line in lines if line.kind == kind]
        compared = [line for line in own if (line.reference or 0) >= NEGLIGIBLE]
        ratios = [line.ratio for line in compared if line.ratio]
        rows.append(
            [
                kind,
                len(own),
                sum(line.norm is not None for line in own),
                sum(line.reference is not None for line in own),
                f"{sum(ratio <= 1.01 for ratio in ratios)} of {len(compared)}",
                statistics.geometric_mean(ratios) if ratios else None,
                statistics.median(ratios) if ratios else None,
                round(statistics.median(line.seconds for line in own), 2),
                round(max(line.seconds for line in own), 2),
                round(max(line.peak_mb for line in own)),
            ]
        )
    header = ["Norm", "Problems", "Stabilized", "By HIFOO", "Within 1 % or better", "Geometric mean ratio"]
    return table([*header, "Median ratio", "Median s", "Longest s", "Peak MB"], rows)


def section(lines: list[Line], part: str, options: argparse.Namespace) -> str:
    """The Markdown of one part."""
    if part == "auto":
        title = "by `auto`"
        method = (
            f"`synthesize --terms p --time-limit {options.time_limit:g}` on COMPleib 1.1 (F. Leibfritz), "
            "beside the best of up to three runs of HIFOO 3.5. A ratio is our norm over HIFOO's; the means "
            f"leave out problems without a gain, and those where HIFOO's norm is below {NEGLIGIBLE:g}. Times "
            "include the exact check and the certificate, but not the imports. The norms of PAS fall "
            "without limit as its gains grow, which pulls the geometric means down: see the medians too. The "
            "limit counts CPU time, and what a search leaves of it goes to more starts."
        )
    else:
        title = "by the book's methods"
        method = (
            f"The same problems by `book`, `alternating` and, for H-infinity, `descriptor`. They share the "
            f"{options.time_limit:g} s, each taking up to 60 % of what is left, and the best result is shown."
        )
    if options.basis:
        method += f" Each problem is in a random state basis and random units (seed {options.basis})."
    header = [
        "Problem",
        "States",
        "Norm",
        "HIFOO",
        "Ours",
        "Ratio",
        "Status",
        "Method",
        "Certified",
        "s",
        "CPU s",
    ]
    rows = [
        [
            x.problem,
            x.states,
            x.kind,
            x.reference,
            x.norm,
            x.ratio,
            x.status,
            x.method,
            "yes" if x.certified else "no",
            round(x.seconds, 1),
            round(x.cpu_seconds, 1),
        ]
        for x in lines
    ]
    return "\n\n".join([f"## COMPleib {title}", method, summary(lines), table(header, rows)]) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=["auto", "book"], help="only this section (default: both)")
    parser.add_argument("--problems", help="names with commas between them (default: all)")
    parser.add_argument("--norms", default="hinf,h2")
    parser.add_argument("--basis", type=int, default=0, metavar="SEED", help="change the basis and the units")
    parser.add_argument("--time-limit", type=float, default=10.0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    if (folder := data_folder()) is None:
        return
    problems, references = (json.loads((folder / f"compleib{x}.json").read_text()) for x in ("", "_hifoo"))
    names = options.problems.split(",") if options.problems else list(problems)
    if unknown := set(names) - set(problems):
        parser.error(f"there is no problem {', '.join(sorted(unknown))}")
    jobs = [
        (name, disguised(problems[name], options.basis) if options.basis else problems[name], kind, value)
        for kind in options.norms.split(",")
        for name in names
        for key, value in references[name].items()
        if key == kind
    ]
    for part in [options.part] if options.part else ["auto", "book"]:
        with ProcessPoolExecutor(options.jobs, mp_context=multiprocessing.get_context("spawn")) as pool:
            lines = list(pool.map(partial(solve, part=part, limit=options.time_limit), jobs))
        print(section(lines, part, options), flush=True)


if __name__ == "__main__":
    main()
