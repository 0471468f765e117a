"""Lur'e files, bad input and the command."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mimo_pid as mp
from mimo_pid.cli import main
from mimo_pid.files.catalog import load_example

PENDULUM = {"A": [[0, 1], [0, -0.1]], "B": [[0], [-1]], "C": [[1, 0]], "H": [[1, 0]], "sector": 1}
GAINS = {"kp": [[10], [30]]}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_examples_are_listed_apart_and_read_back(tmp_path, suffix):
    listed = mp.examples()
    names = [entry.name for entry in listed.lure_systems]
    assert names == ["chua_8_1", "chua_8_2", "chua_ring"]
    assert not set(names) & {entry.name for entry in listed.examples}
    for name in names:
        mp.save(load_example(name), tmp_path / f"a{suffix}")
        assert mp.load_lure(tmp_path / f"a{suffix}").to_dict() == mp.load_lure(name).to_dict()


def test_a_matlab_file(tmp_path):
    from scipy.io import savemat

    savemat(tmp_path / "a.mat", PENDULUM | {"nonlinearity": "tanh"})
    assert mp.load_lure(tmp_path / "a.mat").to_dict() == mp.Lure(**PENDULUM, nonlinearity="tanh").to_dict()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[0, 1]]}, "A is 1x2 but must be 1x1"),
        ({"B": [[0], [1], [2]]}, "B is 3x1 but must be 2x1"),
        ({"C": [[1], [0]]}, "C is 2x1 but must be 1x2.*Transpose"),
        ({"H": [[1, 0, 0]]}, "H is 1x3 but must be 1x2"),
        ({"H": []}, "H is empty"),
        ({"H": None}, "'H' is missing"),
        ({"sector": 0}, r"sector\[0\] is empty"),
        ({"sector_low": 2}, r"sector\[0\] is empty"),
        ({"sector": []}, "sector has 0 entries"),
        ({"sector": [0, 1]}, "sector has 2 entries"),
        ({"nonlinearity": "tanhh"}, "Did you mean 'tanh'"),
        ({"nonlinearity": "2 * v"}, "Use one of"),
        ({"nonlinearity": "sin", "x0": [3, 2]}, "leaves its sector.*slope is -.*Lower sector_low"),
        ({"nonlinearity": "cubic", "x0": [2, 0]}, "leaves its sector.*Raise sector"),
        ({"nonlinearity": np.sign}, "leaves its sector"),
        ({"nonlinearity": np.sqrt, "x0": [-1, 0]}, "not finite"),
        ({"H": [[0, 1]]}, "slope of σ at 0.*mode at 0, in x1, that no output sees"),
    ],
)
def test_bad_systems(change, message):
    with pytest.raises(mp.InputError, match=message):
        mp.synchronize(PENDULUM | change, controller=GAINS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "pdi"}, "terms cannot be"),
        ({"max_gain": 0}, "max_gain"),
        ({"max_gain": math.nan}, "max_gain"),
        ({"tf": -1}, "tf cannot"),
        ({"delta1": 2}, "method 'book'"),
        ({"method": "lemma"}, "given gains"),
        ({"noise": -1}, "noise"),
        ({"mismatch": 5}, "fraction"),
        ({"duration": 1e9}, "duration"),
        ({"seed": -1}, "seed"),
        ({"controller": GAINS, "terms": "p"}, "shape a design"),
        ({"controller": {"kp": [[1, 2]]}}, "must be 2x1"),
        ({"controller": {"kd": [[-1], [0]]}}, "not well posed"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mp.InputError, match=message):
        mp.synchronize(PENDULUM, **options)


@given(
    st.sampled_from([*PENDULUM, "sector_low", "nonlinearity", "x0", "system"]),
    st.recursive(st.none() | st.floats() | st.text(max_size=3), lambda inner: st.lists(inner, max_size=3)),
)
def test_any_value_loads_or_is_refused(key, value):
    try:
        system = mp.load_lure(PENDULUM | {key: value})
    except mp.InputError:
        return
    assert mp.load_lure(system.to_dict()).to_dict() == system.to_dict()


def test_a_python_function_of_one_number():
    named, own = (
        mp.synchronize(mp.Lure(**PENDULUM, nonlinearity=f), controller=GAINS) for f in ("tanh", math.tanh)
    )
    assert own.simulation.error == pytest.approx(named.simulation.error)
    assert "not saved" in own.to_dict()["system"]["note"]


def test_the_command_designs_saves_and_analyzes(run):
    code, out, _ = run("sync chua_8_1 --terms p --max-gain 20 --json --out a.toml --report a.html")
    design, page = json.loads(out), Path("a.html").read_text()
    assert (code, design["status"]) == (0, "optimal")
    assert page.count("<svg") == 4
    assert all(title in page for title in ("Attractor", "envelope", "Control effort", "Error variance"))
    code, out, _ = run("sync a.toml --controller a.toml --noise 0.1 --mismatch 0.05 --json")
    again = json.loads(out)
    assert (code, again["status"], again["simulation"]["under_envelope"]) == (0, "stable", None)
    assert again["decay_rate"] == pytest.approx(design["decay_rate"])
    assert again["simulation"]["final_error"] > 100 * design["simulation"]["final_error"]


def test_the_answer_no(run):
    code, out, _ = run("sync chua_8_2 --terms p --max-gain 0.1 --json")
    assert (code, json.loads(out)["status"], json.loads(out)["controller"]) == (1, "not_found", None)


def test_the_wrong_kind_of_file_is_named(run):
    mp.save(mp.load_plant("wood_berry"), "plant.toml")
    for name, message in (
        ("wood_berry", "linear plant"),
        ("plant.toml", "linear plant"),
        ("chua_8_3", "Did you mean"),
        ("chua_8_2 --controller chua_8_2", "chua_8_2:book"),
    ):
        code, _, error = run(f"sync {name}")
        assert code == 2
        assert message in error
