import json

import numpy as np
import pytest

import mimo_pid as mp
from mimo_pid.cli import main

QUICK = {"horizon": 120, "dt": 0.1}


@pytest.mark.parametrize("gain", [2.0, -2.0])
def test_the_exact_cycle_of_a_lag(gain):
    test = mp.experiment(mp.Element(gain, [10, 1], 3), relay=1, hysteresis=0.2, **QUICK)
    peak = 2 - (2 - 0.2) * np.exp(-0.3)
    half = 10 * np.log((2 + peak) / (2 - peak))
    assert test.exact
    assert (test.cycle.peak, test.cycle.time_high, test.cycle.peak_time) == pytest.approx(
        (peak, half, 3), rel=1e-5
    )
    found = mp.identify(test, method="relay")
    assert (found.estimates[0].gain, found.cycle.period) == pytest.approx((gain, 2 * half), rel=0.03)


def test_the_ultimate_point_of_three_lags():
    point = mp.experiment(mp.Element(1, [1, 3, 3, 1]), relay=1, horizon=30, dt=0.05).ultimate
    assert (point.gain, point.period) == pytest.approx((8, 2 * np.pi / np.sqrt(3)))


@pytest.mark.parametrize(("delay", "holds"), [(0.65, True), (0.72, False)])
def test_an_unstable_lag_oscillates_only_below_ln_2(delay, holds):
    test = mp.experiment(mp.Element(1, [1, -1], delay), relay=1, horizon=60, dt=0.02)
    assert test.ok == holds
    assert holds or "0.693" in test.reason


def test_a_relay_that_cannot_cross_its_band():
    test = mp.experiment(mp.Element(0.1, [10, 1], 3), relay=1, hysteresis=0.2, **QUICK)
    assert (test.status, test.cycle) == ("not_found", None)
    assert "less hysteresis" in test.reason


def test_a_step_test_is_the_closed_form():
    columns = mp.experiment(mp.Element(2, [10, 1], 3.25), "u1=0.5@10", **QUICK).columns
    assert columns["y1"] == pytest.approx(-np.expm1(-np.maximum(columns["time"] - 13.25, 0) / 10), abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [{"relay": (1, 0.5)}, {"relay": 1, "steps": "u1"}, {"hysteresis": 1}, {"steps": "y1"}, {"dt": 1e-9}],
)
def test_bad_tests(options):
    with pytest.raises(mp.InputError):
        mp.experiment(mp.Element(1, [1, 1], 1), **options)


def test_a_simulated_log_goes_through_the_command_line(tmp_path, capsys):
    log = str(tmp_path / "relay.csv")
    loop = ["--input", "steam", "--output", "bottom", "--horizon", "100", "--dt", "0.1"]
    assert main(["experiment", "wood_berry", "--relay", "1:-0.7", *loop, "--csv", log]) == 0
    capsys.readouterr()
    assert main(["identify", log, "--outputs", "BOTTOM", "--json"]) == 0
    g = json.loads(capsys.readouterr().out)["plant"]["G"][0][0]
    assert [*g["num"], *g["den"], g["delay"]] == pytest.approx([-19.4, 14.4, 1, 3], rel=1e-3)
