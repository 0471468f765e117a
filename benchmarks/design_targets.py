"""`design` on ten published plants, against the best objectives that a plain SLSQP search found.

Run: python -m benchmarks.design_targets [auto|ilmi]
"""

from __future__ import annotations

import json
import sys

import mimo_pid as mp
from benchmarks.measure import data_folder, machine, table, timed


def main(method: str = "auto") -> None:
    folder = data_folder()
    if folder is None:
        return
    rows = []
    for target in json.loads((folder / "design_targets.json").read_text()):
        options = {key: target[key] for key in ("structure", "ms", "mt", "mq", "tf")}
        run = timed(mp.design, target["plant"], scaling="none", method=method, **options)
        result, known = run.value, target["objective"]
        excess = max(getattr(result.peaks, key) / target[key] for key in ("ms", "mt", "mq")) - 1
        change = f"{100 * (result.objective / known - 1):+.2f} %"
        row = [known, result.objective, change, f"{100 * excess:+.3f} %", f"{run.cpu_seconds:.2f}"]
        rows.append([target["plant"], target["structure"], *row])
    print(table(["Plant", "Structure", "SLSQP", method, "Change", "Worst peak over bound", "CPU s"], rows))
    print(machine())


if __name__ == "__main__":
    main(*sys.argv[1:])
