import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import mimo_pid as mp
from benchmarks import identification_cases as cases
from benchmarks import seeded_logs as logs
from benchmarks.identification_safety import seeded_log
from mimo_pid.cli import main
from mimo_pid.identification.noise import Noise
from mimo_pid.identification.screening import sine_periods

G = [[mp.Element(2, [20, 1], 4)]]
COLUMN = np.array([[87.8, -86.4], [108.2, -109.6]])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def figures(estimate):
    return estimate.gain, estimate.lag, estimate.delay


def identify(log, **options):
    return mp.identify(log.columns, **log.options | options)


@pytest.fixture(scope="module")
def weak():
    return cases.identified("weak_direction")


@pytest.mark.parametrize("name", [name for name in cases.LOGS if name != "weak_direction"])
def test_each_faulty_log_gives_its_truth_or_its_cause(name):
    log, result = cases.LOGS[name], cases.identified(name)
    if log.cause:
        assert any(log.cause in warning for warning in result.plant.warnings)
    assert result.ok == (log.truth is not None)
    if log.truth:
        assert cases.deviation(result, log.truth) < 3.3
        assert all(x.gain_error < 0.15 for x in result.estimates if not x.load)


def test_an_unmoved_weak_direction_is_refused_with_the_test_to_make(weak):
    assert weak.sign_determined is False
    signs = {np.sign(np.linalg.det(model.response(0).real)) for model in weak.plant.uncertainty.models}
    assert signs == {-1, 1}
    for method in ("auto", "simc"):
        with pytest.raises(mp.InputError, match=r"move L by \+0\.\d+ and V by \+0\.\d+ together"):
            mp.design(weak, method=method)


def test_moving_the_weak_direction_settles_the_sign(rng):
    log = logs.column(rng, weak_move=True)
    result = identify(log)
    assert result.sign_determined
    for model in (result.plant, *result.plant.uncertainty.models):
        assert np.linalg.det(model.response(0).real) * np.linalg.det(log.truth.response(0).real) > 0


@pytest.mark.parametrize("right", [True, False])
def test_todays_controller_settles_the_sign_or_refutes_the_model(rng, right):
    truth = [[mp.Element(gain, [20, 1], 2) for gain in row] for row in COLUMN]
    log = logs.open_loop(rng, truth, logs.steps(rng, 2, 110, (1, 0)), white=0.002)
    believed = COLUMN if right else COLUMN * [[0.96, 1.04], [1.04, 0.96]]
    result = identify(log, controller=mp.PID(np.zeros((2, 2)), np.linalg.inv(believed) / 500))
    assert (result.stable_under_controller, result.sign_determined) == (right, right)
    assert any("unstable under the given controller" in warning for warning in result.warnings) != right


def test_an_unseen_delay_reaches_the_design_and_the_rules():
    result, truth = cases.identified("no_delay_seen"), "0.02 exp(-0.7 s) / s"
    assert max(model.model[0][0].delay for model in result.plant.uncertainty.models) > 1.5
    for method in ("auto", "simc"):
        design = mp.design(result, method=method)
        assert mp.analyze(truth, design.controller).peaks.ms < 1.7
    assert any("did not show the delay" in warning for warning in design.warnings)


def test_a_wandering_load_does_not_shrink_the_errors():
    results = []
    for rng in map(np.random.default_rng, range(8)):
        u = logs.binary(rng, 1, 300, 15)
        walk = 0.04 * np.cumsum(rng.standard_normal(u.shape)) + 0.02 * rng.standard_normal(u.shape)
        results.append(identify(logs.logged(G, u, logs.respond(G, u) + walk), model="fopdt"))
    misses = np.array([np.subtract(figures(r.estimates[0]), (2, 20, 4)) for r in results])
    stated = np.array([(x.gain_error, x.lag_error, x.delay_error) for r in results for x in r.estimates[:1]])
    assert np.sqrt(np.mean((misses / stated) ** 2)) == pytest.approx(1, abs=0.4)
    assert np.median(stated[:, 0]) < 0.2
    assert all(r.noise_models[0].startswith("ARMA") for r in results)


@pytest.mark.parametrize("log_setpoints", [True, False])
def test_set_point_steps_under_a_wandering_load(rng, log_setpoints):
    result = identify(logs.closed_loop(rng, G, logs.steps(rng, hold=150), 0.2, log_setpoints))
    assert result.closed_loop == ("u1",)
    assert figures(result.estimates[0]) == pytest.approx((2, 20, 4), rel=0.15)


@pytest.mark.parametrize("log_setpoints", [True, False])
@pytest.mark.parametrize("every", [1, 5])
def test_routine_operation_is_refused(rng, log_setpoints, every):
    log = logs.closed_loop(rng, G, np.zeros((1, 400 * every)), 1.0, log_setpoints)
    log.columns = {name: values[::every].round(2) for name, values in log.columns.items()}
    result = identify(log)
    assert result.status == "not_found" and "Step each loop's set point" in result.reason
    assert result.plant.model[0][0].is_zero


def test_each_of_several_loops_must_be_moved(rng):
    plant, r = logs.coupled(rng), logs.steps(rng, hold=120)
    assert "moved u2:" in identify(logs.closed_loop(rng, plant, np.r_[r, 0 * r], 0.1)).reason
    log = logs.closed_loop(rng, plant, logs.steps(rng, 2, 100), 0.0)
    result = identify(log, model="fopdt")
    assert result.closed_loop == ("u1", "u2")
    assert result.plant.response(0.05j) == pytest.approx(log.truth.response(0.05j), rel=0.05)


@pytest.mark.parametrize("smoothing", [0.0, 0.9])
def test_a_random_input_is_no_feedback(rng, smoothing):
    u = lfilter([1], [1, -smoothing], rng.standard_normal((1, 400)))
    result = identify(logs.open_loop(rng, [[mp.Element([3, 1], [6, 1])]], u, white=0.01))
    assert result.closed_loop == ()
    assert result.plant.response(0.3j) == pytest.approx((1 + 0.9j) / (1 + 1.8j), rel=0.02)


def test_a_shared_mode_is_one_in_the_fit_and_in_every_further_model(rng):
    motor = [[mp.Element(2, [5, 1], 1)], [mp.Element(2, [5, 1, 0], 1)]]
    plant = identify(logs.open_loop(rng, motor, logs.binary(rng, 1, 300, 10), white=0.004)).plant
    lags = np.array([[row[0].den[0] for row in model.model] for model in (plant, *plant.uncertainty.models)])
    assert lags[:, 0] == pytest.approx(lags[:, 1], rel=1e-9)
    assert lags.min() < 5 < lags.max()


def test_distinct_lags_stay_distinct():
    result = mp.identify("column_test")
    assert len({round(x.lag, 6) for x in result.estimates}) == 4


def test_steps_up_unlike_steps_down_are_both_in_the_uncertainty(rng):
    u = logs.steps(rng, levels=(1, 0, 1, 0), hold=180)
    up = np.cumsum(np.diff(u, prepend=0).clip(0), axis=1)
    y = logs.respond(G, up) + logs.respond([[mp.Element(2, [40, 1], 4)]], u - up)
    result = identify(logs.logged(G, u, y + logs.noise(rng, y, 0.01)))
    assert any("steps up" in warning and "steps down" in warning for warning in result.warnings)
    sizes = [abs(model.response(0.1j)).item() for model in result.plant.uncertainty.models]
    assert min(sizes) < 1.05 * abs(2 / (1 + 4j)) and max(sizes) > 0.95 * abs(2 / (1 + 2j))


def test_clean_data_keep_a_floor_and_no_more(rng):
    widths = identify(logs.open_loop(rng, G, logs.steps(rng), white=1e-3)).plant.uncertainty
    assert (widths.gain.item(), widths.lag.item()) == pytest.approx((0.05, 0.05), abs=0.005)
    assert widths.delay.item() == pytest.approx(0.5 / 4, abs=0.005)


def test_a_short_record_leaves_gain_and_lag_open_but_not_their_ratio(rng):
    log = logs.open_loop(rng, [[mp.Element(2, [200, 1], 4)]], logs.steps(rng, hold=60, levels=(1,)))
    models = [model.model[0][0] for model in identify(log, process="stable").plant.uncertainty.models]
    assert np.ptp([g.num[-1] for g in models]) > 0.5
    assert [g.num[-1] / g.den[-2] for g in models] == pytest.approx([0.01] * len(models), rel=0.2)


def test_several_logs_and_a_cut_give_one_model(rng):
    first, second = (
        logs.logged(G, u, logs.respond(G, u) + 0.03 * rng.standard_normal(u.shape)).columns
        for u in (logs.steps(rng), logs.steps(rng))
    )
    second |= {"u1": second["u1"] + 3, "y1": second["y1"] + 7}
    both = mp.identify([first, second])
    assert figures(both.estimates[0]) == pytest.approx((2, 20, 4), rel=0.03)
    assert both.estimates[0].gain_error < mp.identify(second).estimates[0].gain_error
    upset = first | {
        "y1": first["y1"] + 5 * np.exp(-abs(first["time"] - 215) / 3) + 2 * (first["time"] > 215)
    }
    assert figures(mp.identify(upset, exclude="190:240").estimates[0]) == pytest.approx((2, 20, 4), rel=0.04)


def test_the_plant_file_keeps_what_the_log_said(rng, tmp_path):
    u = logs.steps(rng)
    log = logs.logged(G, u, logs.respond(G, u) + 0.05 * rng.standard_normal(u.shape))
    mp.save(identify(log, input_range="0:80", output_range={"y1": (0, 200)}).plant, tmp_path / "plant.toml")
    plant = mp.load_plant(tmp_path / "plant.toml")
    assert (plant.input_point.item(), plant.output_point.item()) == pytest.approx((40, 60), abs=0.03)
    assert (plant.input_range.tolist(), plant.output_range.tolist()) == ([[0, 80]], [[0, 200]])
    assert plant.noise.item() == pytest.approx(0.05, rel=0.1)
    assert plant.uncertainty.envelope and plant.uncertainty.models
    assert identify(log).plant.input_range is None
    assert cases.identified("clipped").plant.input_range.tolist() == [[0, 100]]


def test_a_settled_or_coarse_output_is_not_clipped(rng):
    u = logs.steps(rng, hold=250)
    for y in (logs.respond(G, u), (logs.respond(G, u) + 0.02 * rng.standard_normal(u.shape)).round(1)):
        assert not any("clipped" in warning for warning in identify(logs.logged(G, u, y)).warnings)


def test_a_refusal_exits_with_1_and_still_gives_a_report(tmp_path, capsys):
    page = tmp_path / "fit.html"
    assert main(["identify", str(cases.FOLDER / "routine_level.csv"), "--report", str(page)]) == 1
    assert "loop is closed" in capsys.readouterr().out and "loop is closed" in page.read_text(
        encoding="utf-8"
    )


@settings(max_examples=12)
@given(st.floats(8, 60), st.floats(0, 6), st.booleans())
def test_sines_are_counted(period, phase, second):
    t = np.arange(600.0)
    u = 3 + np.sin(2 * np.pi * t / period + phase)
    if second:
        u += 0.7 * np.sin(2 * np.pi * t / (2.3 * period))
    assert sine_periods(t, u) == pytest.approx([period, 2.3 * period] if second else [period], rel=0.01)
    assert sine_periods(t, u + np.sign(np.sin(t / 31))) == []


@given(st.lists(st.floats(-0.9, 0.9), min_size=1, max_size=3), st.lists(st.floats(-0.9, 0.9), max_size=3))
def test_a_noise_model_has_its_roots_and_its_slopes(poles, zeros):
    noise, v = Noise.of(poles, zeros), np.random.default_rng(0).standard_normal(50)
    whitened = lfilter(np.poly(poles), np.atleast_1d(np.poly(zeros)), v)
    assert noise.whiten(v) == pytest.approx(whitened, rel=1e-2, abs=1e-2 * abs(whitened).max())
    nudged = [Noise(noise.poles, noise.x + 1e-6 * unit).whiten(v) for unit in np.eye(len(noise.x))]
    slopes = (np.array(nudged) - noise.whiten(v)) / 1e-6
    assert noise.slopes(v, noise.whiten(v)) == pytest.approx(slopes, abs=1e-3 * abs(slopes).max())


def test_a_response_that_may_be_a_coincidence_is_not_designed_on(rng):
    u = logs.steps(rng, levels=(1, 0))
    y = 0.3 * logs.respond(G, u) + 0.1 * np.cumsum(rng.standard_normal(u.shape))
    with pytest.raises(mp.InputError):
        mp.design(identify(logs.logged(G, u, y)))


def test_a_fast_square_wave_shows_one_frequency(rng):
    slow, u = [[mp.Element(2, [400, 50, 1], 12)]], np.sign(np.sin((np.arange(900) + 0.5) * np.pi / 15))[None]
    y = logs.respond(slow, u)[:, 300:] + 0.02 * rng.standard_normal(600)
    with pytest.raises(mp.InputError, match="only one frequency"):
        mp.design(identify(logs.logged(slow, u[:, 300:], y)))


def test_the_noise_model_gives_way_to_a_resonance_of_the_plant():
    log = seeded_log("binary, wandering load", 13)
    assert identify(log).plant.response(0.2j) == pytest.approx(log.truth.response(0.2j), rel=0.1)
