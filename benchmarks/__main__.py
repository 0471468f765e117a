"""Run benchmarks, and write what each prints to its page in benchmarks/results.

``python -m benchmarks`` runs them all, and ``python -m benchmarks NAME ...`` those named.
"""

from __future__ import annotations

import os
import pkgutil
import subprocess
import sys
from pathlib import Path

from benchmarks.measure import machine

ROOT = Path(__file__).resolve().parents[1]
PAGES = ROOT / "benchmarks" / "results"


def main(names: list[str]) -> int:
    """Return 1 if a benchmark failed. One that fails or skips keeps the page that it had."""
    folder = ROOT / "benchmarks"
    known = [
        module.name
        for module in pkgutil.iter_modules([str(folder)])
        if module.name != "__main__"
        and '__name__ == "__main__"' in (folder / f"{module.name}.py").read_text()
    ]
    if unknown := sorted(set(names) - set(known)):
        print(f"There is no benchmark {unknown[0]}. Use one of: {', '.join(known)}.", file=sys.stderr)
        return 2
    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    failed = False
    for name in names or known:
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        run = subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, encoding="utf-8")
        failed |= run.returncode != 0
        print(run.stdout)
        if run.returncode == 0 and run.stdout.startswith("## "):
            _store(name, run.stdout.strip())
    return int(failed)


def _store(name: str, section: str) -> None:
    origin = f"`python -m benchmarks {name}` writes this page. The machine: {machine()}."
    (PAGES / f"{name}.md").write_text(f"{section.removeprefix('#')}\n\n{origin}\n", "utf-8")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
