"""`design` on ten published plants, against the best objectives that a plain SLSQP search found.

Run: python -m benchmarks.design_targets [auto|ilmi]
"""

from __future__ import annotations

import json
import sys

import mimo_pid as mp
from benchmarks.measure import data_folder, table, timed


def main(method: str = "auto") -> None:
    folder = data_folder()
    if folder is None:
        return
    rows = []
    mp.design("wood_berry", structure="diagonal")  # so that no row pays for imports
    for target in json.loads((folder / "design_targets.json").read_text()):
        options = {key: target[key] for key in ("structure", "ms", "mt", "mq", "tf")}
        run = timed(mp.design, target["plant"], scaling="none", method=method, **options)
        result, known = run.value, target["objective"]
        excess = max(getattr(result.peaks, key) / target[key] for key in ("ms", "mt", "mq")) - 1
        change = f"{100 * (result.objective / known - 1):+.2f} %"
        row = [known, result.objective, change, f"{100 * excess:+.3f} %", f"{run.cpu_seconds:.2f}"]
        rows.append([target["plant"], target["structure"], *row])
    print(
        "## Design on published plants",
        'Ten problems, unscaled, with ms = mt = 1.4. "SLSQP" is the best objective that a plain SLSQP '
        "search is known to have reached. The CPU time includes the check on the exact plant.",
        table(["Plant", "Structure", "SLSQP", method, "Change", "Worst peak over bound", "CPU s"], rows),
        sep="\n\n",
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
