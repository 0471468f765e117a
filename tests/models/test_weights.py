import numpy as np
import pytest

import mimo_pid as mp


@pytest.mark.parametrize("suffix", ["toml", "json", "mat", "npz"])
def test_set_point_weights_are_stored_with_the_controller(tmp_path, suffix):
    mp.save(mp.PID(np.eye(2), np.eye(2), setpoint_p=[0.5, 0.25], setpoint_d=0), tmp_path / f"k.{suffix}")
    K = mp.load_controller(tmp_path / f"k.{suffix}")
    assert K.setpoint_p.tolist() == [[0.5, 0.25]] * 2
    assert not K.setpoint_d.any()


def test_the_simulator_uses_the_controllers_own_weights():
    # With b = 0 the loop is 1/(s + 1)^2.
    run = mp.simulate("1/(s+1)", mp.load_controller({"kc": 1, "ti": 1, "setpoint_p": 0}), "y1", horizon=8)
    assert run.y[0, :, 0] == pytest.approx(1 - (1 + run.time) * np.exp(-run.time), abs=1e-5)
