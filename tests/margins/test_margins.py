"""Margins against python-control, closed forms, and the stability test at perturbed loops."""

import math

import control
import numpy as np
import pytest

from mimo_pid import PID, InputError, System, load_controller, load_plant
from mimo_pid.analysis import loop_margins, loop_stability, robust_stability
from tests.oracles import elements_response, pid_response


@pytest.fixture(scope="module")
def column():
    G, K = load_plant("wood_berry"), load_controller("wood_berry:guaranteed-pole-placement")
    K = PID(K.kp, K.ki)
    return G, K, loop_margins(G, K, time_limit=None)


@pytest.mark.parametrize("seed", range(3))
def test_single_loops_agree_with_python_control(seed):
    rng = np.random.default_rng(seed)
    den, kp, ki = np.poly(-rng.uniform(0.5, 4, 3)), rng.uniform(0.5, 2), rng.uniform(0.1, 0.4)
    result = loop_margins({"G": [[{"num": [den[-1]], "den": den.tolist()}]]}, PID(kp, ki))
    L = control.tf([den[-1]], den) * control.tf([kp, ki], [1, 0])
    gain, phase, _, w_phase, w_gain, _ = control.stability_margins(L)
    assert (result.gain[0].low, result.gain[0].high) == pytest.approx((0, gain))
    assert result.phase[0] == pytest.approx(math.radians(phase))
    assert result.delay[0] == pytest.approx(math.radians(phase) / w_gain)
    assert result.bounds["gain_up"][0].frequency == pytest.approx(w_phase)
    assert result.disk[0] == pytest.approx(control.disk_margins(L, np.geomspace(0.05, 20, 1500))[0], rel=2e-4)


def test_an_unstable_plant_has_a_lower_gain_margin():
    result = loop_margins("1/(s - 1)", PID(kp=4))
    assert (result.gain[0].low, result.gain[0].high) == pytest.approx((0.25, math.inf))
    assert result.common_phase == pytest.approx(math.acos(0.25), rel=1e-5)


def test_a_small_loop_gain_has_no_phase_or_delay_limit():
    saved = loop_margins("0.5 exp(-s)/(s + 1)").to_dict()
    assert saved["phase"] == saved["delay"] == [None] and saved["common_delay"] is None


def test_a_high_gain_at_infinite_frequency_tolerates_no_delay():
    result = loop_margins("1/(s + 1)", PID(kp=1, kd=2))
    assert result.common_delay == result.delay[0] == 0 and not result.warnings
    assert loop_margins("exp(-s)/(s + 1)", PID(kp=0.1, kd=0.4)).gain[0].high == pytest.approx(2.495, abs=5e-3)


def test_common_margins_are_safe_and_tight(column):
    G, K, result = column
    rng, L, g = np.random.default_rng(0), result.common_delay, result.common_gain.high
    for corner in [*np.ndindex(2, 2), *rng.random((3, 2))]:
        assert loop_stability(G.system * System.delay(L * np.array(corner)), K).stable
        assert loop_stability(G.system * np.diag(g ** (2 * np.array(corner) - 1.0)), K).stable
    assert (
        loop_stability(G.system * System.delay(1.01 * result.bounds["common_delay"].worst), K).stable is False
    )
    assert loop_stability(G.system * np.diag(result.bounds["common_gain"].worst ** 1.01), K).stable is False
    phase = result.bounds["common_phase"]
    loop = (pid_response(K, phase.frequency) @ elements_response(G, phase.frequency))[0]
    assert abs(np.linalg.det(np.eye(2) + loop * np.exp(1j * phase.worst))) < 1e-8
    assert np.abs(phase.worst).max() == pytest.approx(result.common_phase, rel=1e-3)


def test_the_multiloop_disk_margin_agrees_with_a_scan_over_phases(column):
    G, K, result = column
    w = np.geomspace(0.01, 3, 600)
    M = np.linalg.inv(np.eye(2) + pid_response(K, w) @ elements_response(G, w)) - np.eye(2) / 2
    turns = np.exp(1j * np.outer(np.linspace(0, 2 * np.pi, 60), [0, 1]))
    scanned = 1 / np.abs(np.linalg.eigvals(M[:, None] * turns[:, None, :])).max()
    assert scanned * (1 - 2e-3) < result.common_disk <= scanned


def test_a_loop_gain_and_a_system_controller_give_the_same_margins(column):
    G, K, result = column
    direct = loop_margins(K.system * G.system, multiloop=False)
    assert direct.phase == pytest.approx(result.phase) and direct.common_phase is None
    outputs = loop_margins(G, K.system, at="outputs", multiloop=False)
    assert outputs.delay == pytest.approx(loop_margins(G.system * K.system, multiloop=False).delay)
    assert outputs.delay != pytest.approx(result.delay, rel=1e-2)


@pytest.mark.parametrize("as_system", [False, True])
def test_loops_switched_off(as_system):
    # The first loop's own gain is negative, so its integrator works only while the second loop is closed.
    plant = {"G": [["-1/(s + 1)", "2/(s + 1)"], ["-2/(s + 1)", "1/(s + 1)"]]}
    K = PID(np.diag([0.1, 3.0]), np.diag([0.05, 3.0]))
    result = loop_margins(plant, K.system if as_system else K, time_limit=None)
    assert {x.off: x.stable for x in result.loops_off} == {(0,): True, (1,): False, (0, 1): True}


def test_the_plots_are_drawn_and_the_boundary_is_exact(column):
    from margins.loops import Loops
    from margins.regions import phase_boundary

    G, K, result = column
    points = phase_boundary(Loops(result.sweep, [0, 1]).family("phase"))[::50]
    loop = pid_response(K, points[:, 2]) @ elements_response(G, points[:, 2])
    assert np.abs(np.linalg.det(np.eye(2) + loop * np.exp(1j * points[:, None, :2]))).max() < 1e-6
    assert len(result.charts()[0].figure().axes) == 2


def test_time_that_runs_out_leaves_safe_margins(column):
    G, K, full = column
    rushed = loop_margins(G, K, time_limit=1e-9)
    assert rushed.status == "time_limit" and rushed.warnings
    assert 0 <= rushed.common_delay < full.common_delay and 0 <= rushed.common_phase < full.common_phase


def test_an_unstable_loop_has_no_margins():
    result = loop_margins("exp(-s)/s", PID(kp=2))
    assert (result.status, result.ok, result.gain) == ("unstable", False, ()) and "no margins" in repr(result)


def test_the_delay_lmi_with_dead_time_stays_below_the_true_margin():
    result = loop_margins("exp(-s)/s", PID(kp=0.5), method="lmi", time_limit=None)
    assert 0.7 * (math.pi - 1) < result.common_delay < math.pi - 1
    assert result.common_phase == pytest.approx(0.5 * result.common_delay)
    with pytest.raises(InputError, match="rolls off"):
        loop_margins("1/(s + 1)", PID(kp=1, kd=0.5), method="lmi")


def test_robust_stability_has_its_closed_form():
    # T = 1/(s + 1) and S = s/(s + 1)
    result = robust_stability("1/s", PID(kp=1), "0.9 s/(0.5 s + 1)", weight=0.1)
    assert result.robust and (result.spectral_radius, result.norm) == pytest.approx((0.6, 0.6))
    assert result.frequency == pytest.approx(math.sqrt(2), rel=1e-3) and 0.68 < result.performance < 0.7
    harmless, fatal = (robust_stability("1/s", PID(kp=1), error) for error in (1.5, -1.5))
    assert (harmless.robust, harmless.stable, fatal.robust, fatal.stable) == (False, True, False, False)


def test_the_spectral_radius_tests_agree_with_a_dense_grid():
    G, K, w = load_plant("wood_berry"), load_controller("wood_berry:BLT"), np.geomspace(1e-5, 10, 4000)
    g, k, s = elements_response(G, w), pid_response(K, w), 1j * w[:, None, None]
    own = g * np.eye(2)
    expected = {
        "(s + 0.3)/(s + 1)": np.linalg.solve(np.eye(2) + k @ g, k @ g) * (s + 0.3) / (s + 1),
        None: k @ np.linalg.solve(np.eye(2) + own @ k, g - own),
    }
    for error, M in expected.items():
        radius = np.abs(np.linalg.eigvals(M)).max()
        assert robust_stability(G, K, error).spectral_radius == pytest.approx(radius, rel=1e-4)
    with pytest.raises(InputError, match="uncertainty: It is not stable"):
        robust_stability(G, K, "1/(s - 1)")
