"""Chapters 3 and 4 of Wang et al., and the two commands."""

import json

import pytest

from mimo_pid.analysis import loop_margins
from mimo_pid.cli import main
from mimo_pid.studies.books.margins import rows


def test_the_printed_figures():
    assert [row for row in rows() if not row.agrees] == []


def test_the_margins_of_one_loop_alone():
    # From eigenvalues on a dense grid of phases.
    assert loop_margins("wang_example_4_2", multiloop=False).phase == pytest.approx(
        (2.1959, 1.9726), abs=1e-4
    )
    assert loop_margins("wang_example_4_3", multiloop=False).phase == pytest.approx(
        (float("inf"), 0.3254), abs=1e-4
    )


def test_the_commands(capsys, tmp_path):
    def run(*words):
        return main([*words, "--json"]), json.loads(capsys.readouterr().out)

    code, saved = run(
        "ranges", "wang_example_3_2", "wang_example_3_2:P", "--fixed", "kp[0,0]=1:2", "--limit", "9"
    )
    assert code == 0 and [(x["term"], x["row"], x["col"], x["high"]) for x in saved["ranges"]] == [
        ("kp", 0, 0, 2),
        ("kp", 1, 1, 9),
    ]
    code, saved = run("margins", "wang_example_4_2", "wang_example_4_2:unit", "--uncertainty", "0.5/(s + 1)")
    assert (
        code == 0
        and saved["common_phase"] == pytest.approx(1.7667, rel=1e-3)
        and saved["uncertainty"]["robust"]
    )
    (tmp_path / "hot.toml").write_text("kp = [[3, 0], [0, 3]]")
    for verb in ("ranges", "margins"):
        code, saved = run(verb, "wang_example_3_2", str(tmp_path / "hot.toml"))
        assert (code, saved["status"], saved["stable"]) == (1, "unstable", False)
    assert main(["ranges", "wood_berry", "wood_berry:BLT", "--fixed", "kp=1"]) == 2
