"""Draw the pictures of the README and the tutorials: ``python -m docs.scripts.pictures [NAME ...]``."""

from __future__ import annotations

import io
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import lmi
import mimo_pid as mp

DOCS = Path(__file__).resolve().parents[1]
COLORS = 64  # enough for smooth lines, at a third of the size of a full-color file
OURS, RIVAL, TEXTBOOK = "#1f4e79", "#d9822b", "#8994a2"


@cache
def fit() -> mp.Identification:
    return mp.identify("column_test", model="fopdt")


@cache
def full_pid() -> mp.Design:
    return mp.design("wood_berry")


def step_test_fit() -> Figure:
    return fit().charts()[0].figure()


def step_test_trial() -> Figure:
    loops = mp.design(fit(), structure="multiloop", terms="pi", sample_time="5s")
    steps = ["top=1", "top=-0.5@200"]
    run = mp.simulate(fit(), loops, steps, manual="steam@180:300", sample_time="5s", horizon=450)
    return run.charts()[0].figure()


def column_responses() -> Figure:
    """The default design beside single loops that are as robust, and beside the textbook's."""
    controllers = [
        ("Textbook PI (BLT)", "wood_berry:BLT", TEXTBOOK),
        ("Best PI loops", mp.design("wood_berry", structure="multiloop", terms="pi"), RIVAL),
        ("Best PID loops", mp.design("wood_berry", structure="multiloop"), "#5aa469"),
        ("Default design", full_pid(), OURS),
    ]
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    panels = figure.subplots(2, 1, sharex=True)
    for name, controller, color in controllers:
        run = mp.simulate("wood_berry", controller, ["top=1", "steam=0.1@100"], horizon=200)
        label = f"{name}, Ms {mp.analyze('wood_berry', controller).peaks.ms:.1f}"
        width = 2.6 if color == OURS else 1.5
        for k, axes in enumerate(panels):
            axes.plot(run.time, run.y[0, :, k], color=color, linewidth=width, label=label)
    for axes, output, setpoint in zip(panels, ("Top", "Bottom"), (1, 0), strict=True):
        axes.axhline(setpoint, color="black", linewidth=0.7, linestyle=":")
        axes.set(ylabel=f"{output} composition", xlim=(0, 200))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_title("Wood-Berry column: a step in the top set point, then a steam upset at 100 min")
    panels[1].set_xlabel("Time [min]")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def column_margins() -> Figure:
    return mp.loop_margins("wood_berry", full_pid()).charts()[0].figure()


def tutorial_builder() -> dict[str, Any]:
    """The names that the LMI tutorial defines, so that the pictures are of its own code."""
    snippets = re.findall(r"```python\n(.*?)```", (DOCS / "tutorials/lmis.md").read_text("utf-8"), re.DOTALL)
    names: dict[str, Any] = {}
    exec(next(snippet for snippet in snippets if "def decay_problem" in snippet), names)
    return names


def lmi_decay() -> Figure:
    names = tutorial_builder()
    spring, rate = names["spring"], names["rate"]
    stiffest = np.linspace(1, 3.75, 12)
    problems = [names["decay_problem"]([spring(1), spring(k)], rate) for k in stiffest]
    rates = [lmi.bisect(problem, rate, safe=0, goal=1, rtol=1e-2).best.point for problem in problems]
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    axes.axhline(0.5, color=RIVAL, linestyle="--", label="any fixed stiffness")
    axes.plot(stiffest, rates, "o-", color=OURS, label="proved for a stiffness that varies from 1 to k")
    axes.set(xlabel="Largest stiffness k", ylabel="Rate of decay", ylim=(0, 0.55))
    axes.legend(frameon=False, loc="lower left")
    return figure


def lmi_solvers() -> Figure:
    return mp.compare_solvers(["clarabel", "scs"], families="hinf", states=2).charts()[0].figure()


PICTURES: list[Callable[[], Figure]] = [
    step_test_fit,
    step_test_trial,
    column_responses,
    column_margins,
    lmi_decay,
    lmi_solvers,
]


def small_png(png: bytes) -> bytes:
    """The picture with a palette in place of full color."""
    buffer = io.BytesIO()
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(COLORS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        buffer, "png", optimize=True
    )
    return buffer.getvalue()


def page_screenshot() -> bytes:
    """The tuning page, as its test in Chromium sees it."""
    test = "tests/page/test_browser.py::test_a_verdict_belongs_to_its_gains_and_to_its_tab"
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"MIMO_PID_SCREENSHOTS": folder}
        subprocess.run(
            [sys.executable, "-m", "pytest", "-q", test], cwd=DOCS.parent, env=environment, check=True
        )
        picture = Path(folder) / "page.png"
        if not picture.exists():
            sys.exit("The picture of the page needs Chromium, without which its test skips.")
        return picture.read_bytes()


def main(names: list[str]) -> None:
    for draw in PICTURES:
        if draw.__name__ in names or not names:
            buffer = io.BytesIO()
            draw().savefig(buffer, format="png", dpi=110)
            (DOCS / "images" / f"{draw.__name__}.png").write_bytes(small_png(buffer.getvalue()))
    if "page" in names or not names:
        (DOCS / "images" / "page.png").write_bytes(page_screenshot())


if __name__ == "__main__":
    main(sys.argv[1:])
