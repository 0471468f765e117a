"""Run benchmarks, and put the sections that they print into docs/benchmarks.md.

``python -m benchmarks`` runs them all, and ``python -m benchmarks NAME ...`` those named.
"""

from __future__ import annotations

import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

from benchmarks.measure import machine

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
INTRODUCTION = f"""# Measured figures

`python -m benchmarks` writes this page, and `python -m benchmarks NAME` one part of it. Speeds are compared
side by side in one run, with one BLAS thread. The machine: {machine()}.
"""


def main(names: list[str]) -> int:
    """Return 1 if a benchmark failed. One that fails or skips keeps the section that it had."""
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
            _store(name, run.stdout.strip(), known)
    return int(failed)


def _store(name: str, section: str, known: list[str]) -> None:
    parts = re.split(r"^<!-- (\w+) -->\n", PAGE.read_text("utf-8") if PAGE.exists() else "", flags=re.M)
    sections = dict(zip(parts[1::2], map(str.strip, parts[2::2]), strict=True)) | {name: section}
    body = [f"<!-- {key} -->\n{sections[key]}\n" for key in known if key in sections]
    PAGE.write_text("\n".join([INTRODUCTION, *body]), "utf-8")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
