"""Logs with the faults of real plants and historians, each against the plant that made it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mimo_pid as mp
from benchmarks import field_logs as field
from benchmarks import seeded_logs as logs
from benchmarks.identification_safety import seeded_log
from mimo_pid.identification.direction import steady_gains
from mimo_pid.identification.screening import is_interpolated
from mimo_pid.identification.single_modes import SingleMode
from mimo_pid.models.shared_modes import nondecaying_count

G = [[mp.Element(2, [20, 1], 4)]]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def identify(log, **options):
    return mp.identify([log.columns, *log.further], **log.options, **options)


def figures(result):
    return result.estimates[0].gain, result.estimates[0].lag, result.estimates[0].delay


def warns(result, text):
    return any(text in warning for warning in result.warnings)


def test_outliers_and_a_jump_are_set_aside(rng):
    u = logs.binary(rng, 1, 600, 6)
    y = logs.respond(G, u) + 0.01 * np.cumsum(rng.standard_normal(u.shape))
    clean = identify(logs.logged(G, u, y))
    y[0, [100, 230, 410]] += [0.4, -0.5, 0.4]
    y[0, 333:] += 0.6
    result = identify(logs.logged(G, u, y))
    assert warns(result, "(4, the first at the time 100)") and not warns(clean, "outliers")
    assert figures(result) == pytest.approx((2, 20, 4), rel=0.05)
    assert result.estimates[0].gain_error < 1.2 * clean.estimates[0].gain_error


def test_a_frozen_stretch_is_left_out(rng):
    log = logs.open_loop(rng, G, logs.steps(rng))
    log.columns["y1"][35:110] = log.columns["y1"][35]
    result = identify(log)
    assert warns(result, "frozen in 74 rows")
    assert figures(result) == pytest.approx((2, 20, 4), rel=0.05)


def test_half_the_interval_of_an_analyzer_is_delay(rng):
    log = logs.open_loop(rng, G, logs.binary(rng, 1, 580, 29), white=0.005)
    log.columns["y1"] = np.repeat(log.columns["y1"][::5], 5)
    result = identify(log)
    assert warns(result, "only every 5 rows")
    assert figures(result) == pytest.approx((2, 20, 4 + 2), rel=0.03)


def test_a_noisy_log_does_not_spoil_a_quiet_one(rng):
    quiet, noisy = (logs.open_loop(rng, G, logs.steps(rng, levels=(1, 0)), white=x) for x in (0.02, 0.8))
    both = identify(replace(noisy, further=[quiet.columns]))
    assert figures(both) == pytest.approx((2, 20, 4), rel=0.05)
    assert both.estimates[0].gain_error < 1.1 * identify(quiet).estimates[0].gain_error


def test_logs_of_unlike_plants_are_both_in_the_uncertainty(rng):
    other = [[mp.Element(3.5, [25, 1], 8)]]
    first, second = (logs.open_loop(rng, plant, logs.steps(rng)) for plant in (G, other))
    result = identify(replace(first, further=[second.columns]))
    assert warns(result, "log or stretch 1")
    responses = np.array([model.response(0.1j).item() for model in result.plant.uncertainty.models])
    for log in (first, second):
        assert abs(responses / log.truth.response(0.1j).item() - 1).min() < 0.05


def test_a_running_test_has_its_operating_point_at_the_mean(rng):
    u = logs.binary(rng, 1, 900, 3)
    y = logs.respond(G, u) + 0.02 * rng.standard_normal(u.shape)
    plant = identify(logs.logged(G, u[:, 200:], y[:, 200:])).plant
    assert plant.input_point.item() == pytest.approx(40 + u[:, 200:].mean())
    assert plant.output_point.item() == pytest.approx(60 + 2 * (plant.input_point.item() - 40), abs=0.02)


def test_compression_is_named_and_the_errors_allow_for_it(rng):
    log = logs.open_loop(rng, G, logs.steps(rng))
    raw = log.columns["y1"]
    log.columns["y1"] = field.compressed(rng, raw).round(4)
    result = identify(log)
    x = result.estimates[0]
    assert warns(result, "straight lines")
    assert (
        abs(np.subtract(figures(result), (2, 20, 4))) < 3 * np.r_[x.gain_error, x.lag_error, x.delay_error]
    ).all()
    smooth = logs.respond(G, logs.steps(rng))[0]
    assert not any(map(is_interpolated, (raw, smooth, smooth.round(2), field.deadband(rng, raw))))


@pytest.mark.parametrize("seed", range(4))
def test_routine_operation_is_refused_through_compression(seed):
    result = identify(seeded_log("routine operation, compressed", seed))
    assert not result.ok and "nothing outside it moved" in result.reason


def test_on_off_control_is_a_closed_loop_that_shows_the_plant():
    log = seeded_log("on-off control", 1)
    result = identify(log)
    assert result.closed_loop == ("u1",)
    assert result.plant.response(0.2j) == pytest.approx(log.truth.response(0.2j), rel=0.1)


def test_an_input_that_repeats_another_a_row_later_is_not_designed_on(rng):
    u = logs.steps(rng)
    result = identify(logs.open_loop(rng, logs.coupled(rng), np.r_[u, 0.7 * np.roll(u, 1)]))
    assert warns(result, "u2 only repeats the moves of u1") and result.sign_determined is False
    with pytest.raises(mp.InputError):
        mp.design(result)


@pytest.mark.parametrize(("kind", "seed"), [("one short step", 1008), ("on-off control", 1003)])
def test_no_load_or_start_passes_for_the_response_and_reverses_the_gain(kind, seed):
    log = seeded_log(kind, seed)
    assert 0.4 < identify(log).estimates[0].gain / log.truth.elements[0][0].num[-1] < 2.5


def test_the_dip_of_an_inverse_response_is_not_designed_on_as_the_whole():
    result = identify(seeded_log("binary, wandering load", 1016))
    with pytest.raises(mp.InputError, match="start of an inverse response"):
        mp.design(result)


def test_many_steps_are_no_on_off_control(rng):
    u = logs.steps(rng, hold=60, levels=(1, 0) * 7)
    assert identify(logs.logged(G, u, logs.respond(G, u))).closed_loop == ()


@pytest.mark.parametrize("interpolated", [False, True])
def test_the_uncertainty_holds_the_delay_of_an_input_that_is_seldom_logged(rng, interpolated):
    t, slow = np.arange(500.0), [[mp.Element(2, [20, 1], 12)]]
    u = 1.0 * ((t >= 41) & (t < 261))[None]
    y = logs.respond(slow, u)[0] + 0.01 * rng.standard_normal(len(t))
    op = np.interp(t, t[::10], u[0, ::10]) if interpolated else np.where(t % 10 == 0, u[0], np.nan)
    result = mp.identify(pd.DataFrame({"time": t, "OP": op, "PV": y}))
    assert warns(result, "longer than they seem")
    delays = [model.model[0][0].delay for model in result.plant.uncertainty.models]
    assert result.estimates[0].delay < 11.5 < max(delays)


def test_a_level_under_a_wandering_inflow_is_an_integrator():
    log = seeded_log("level, wandering inflow", 1)
    result = identify(log)
    assert "integrating" in result.estimates[0].form
    assert result.estimates[0].gain == pytest.approx(log.truth.elements[0][0].num[0], rel=0.1)


@pytest.mark.parametrize("kind", ["2x2, one integrator", "2x2, one unstable mode"])
def test_a_mode_that_fills_a_block_is_one_state_in_every_model(kind, tmp_path):
    log = seeded_log(kind, 0)
    result = identify(log)
    mp.save(result.plant, tmp_path / "plant.toml")
    plant = mp.load_plant(tmp_path / "plant.toml")
    assert result.sign_determined
    assert {nondecaying_count(model) for model in (plant, *plant.uncertainty.models)} == {1}
    assert plant.response(0.1j) == pytest.approx(log.truth.response(0.1j), rel=0.03)
    assert mp.analyze(plant, mp.PID(np.diag([2.5, 0.6]), np.diag([0.06, 0.08]))).stable  # it made the log


def test_two_integrators_stay_two(rng):
    tanks = [[mp.Element(k, [4, 1, 0], 2) for k in row] for row in ([0.02, 0.01], [0.008, 0.02])]
    result = identify(logs.open_loop(rng, tanks, logs.binary(rng, 2, 300, 15), white=0.005))
    assert nondecaying_count(result.plant) == 2


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.05]), st.booleans())
def test_any_block_is_brought_to_one_state_near_itself(seed, pole, additive):
    rng = np.random.default_rng(seed)
    residues = np.outer(rng.uniform(0.5, 2, 2), rng.uniform(0.5, 2, 3)) * rng.uniform(0.99, 1.01, (2, 3))
    delays = np.add.outer(rng.uniform(0, 2, 2), rng.uniform(0, 2, 3))
    delays += rng.uniform(0, 0.05 if additive else 1.0, (2, 3))
    block = [
        [mp.Element(r, [1, -pole], d) for r, d in zip(*rows, strict=True)]
        for rows in zip(residues, delays, strict=True)
    ]
    mode = SingleMode(pole, [0, 1], [0, 1, 2], np.ones((2, 3)), np.ones((2, 3)), 1.0, additive)
    plant = mp.Plant(mode.imposed(block))
    assert nondecaying_count(plant) == 1
    assert plant.response(0.3j) == pytest.approx(mp.Plant(block).response(0.3j), rel=0.12)


def test_the_steady_determinant_of_one_integrator_is_that_of_slow_motion():
    plant = mp.load_plant({"G": [["2 exp(-s) / s", "exp(-3 s) / s"], ["4 / (s (5 s + 1))", "2 / s"]]})
    s = 1e-6j
    assert np.linalg.det(steady_gains(plant.elements)) == pytest.approx(
        s * np.linalg.det(np.squeeze(plant.response(s))), rel=1e-3
    )
