"""Gather the pages of the site in build/manual: the manual, and the benchmarks' results.

The site's builder reads one folder, but the results are kept beside the scripts that write them.
"""

from __future__ import annotations

import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def gather(folder: Path) -> None:
    """Replace `folder` by a copy of the pages, whose links to the results lead to the copies."""
    if folder.exists():
        shutil.rmtree(folder)
    shutil.copytree(ROOT / "docs", folder, ignore=shutil.ignore_patterns("scripts"))
    for page in folder.rglob("*.md"):
        text = page.read_text("utf-8")
        page.write_text(text.replace("../benchmarks/results/", "results/"), "utf-8")
    shutil.copytree(ROOT / "benchmarks" / "results", folder / "results")


if __name__ == "__main__":
    gather(ROOT / "build" / "manual")
