import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mimo_pid as mp
from mimo_pid.cli import main
from mimo_pid.files.inline_gains import inline_text


@pytest.mark.parametrize("text", ["kp=2, ki=0.5", " KP = 2 ki = 5e-1 ", "kc=2;ti=4", "kp=[[2]] , ki=[[0.5]]"])
def test_spellings(text):
    K = mp.load_pid(text)
    assert (K.kp.item(), K.ki.item(), K.kd.item()) == (2, 0.5, 0)


@pytest.mark.parametrize("seed", range(10))
def test_any_pid_comes_back_exactly(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 5, 2))
    gains = rng.normal(size=(3, *shape)) * 10.0 ** rng.integers(-9, 9)
    K = mp.PID(*gains, rng.random(shape), rng.random(shape), rng.random())
    assert mp.load_pid(inline_text(K)).to_dict() == K.to_dict()


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.text("kpid=[],;. -012e\n'{", max_size=20))
def test_other_text_gives_gains_or_a_message(text):
    try:
        assert isinstance(mp.load_pid(f"kp={text}"), mp.PID)
    except mp.InputError as error:
        assert str(error)


def test_a_file_with_such_a_name_is_still_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kp=2").write_text("kp = 3")
    assert mp.load_pid("kp=2").kp.item() == 3
    with pytest.raises(mp.InputError, match=r"no such file|not exist|not found"):
        mp.load_pid("ms=1.4.json")


def test_a_line_longer_than_any_path_serves_a_command(tmp_path):
    gains = f"kp=0.{'5' * 5000}, ki=0.1"
    assert main(["analyze", "1/(s+1)", gains, "--out", str(tmp_path / "result.json")]) == 0
