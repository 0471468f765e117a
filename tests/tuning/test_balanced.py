"""The default design, judged by routes that share no code with its search."""

import functools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import mimo_pid as mp
from mimo_pid.cli import main
from tests.oracles import elements_response, pade_poles, pid_response, winding_count

CASES = Path(__file__).parent / "cases"
LAG = "exp(-s)/(100s+1)"


@functools.cache
def default(plant):
    return mp.design(plant)


def peaks(result, plant=None):
    """Of S, T, KS and S at the inputs, by a dense sweep in the design's scaled signals."""
    plant, K, scales = plant or result.plant, result.controller, result.specification.scales
    s = 1j * np.geomspace(plant.rates[0] * 1.1e-3, plant.rates[-1] * 1e3, 6000)
    G, gains = scales.plant(plant.response(s)), scales.controller(K.response(s))
    S, at_inputs = (np.linalg.inv(np.eye(L.shape[1]) + L) for L in (G @ gains, gains @ G))
    blocks = {"ms": S, "mt": G @ gains @ S, "mq": gains @ S, "input_ms": at_inputs}
    return {name: np.linalg.norm(M, 2, axis=(1, 2)).max() for name, M in blocks.items()}


def rightmost_pole(plant, K):
    return np.linalg.eigvals((plant.system.rational(16) * K.system).feedback().A).real.max()


def assert_sound(result, plant=None):
    assert result.ok and rightmost_pole(plant or result.plant, result.controller) < 0
    for name, peak in peaks(result, plant).items():
        assert peak <= 1.001 * result.specification.all_limits[name]


def simulated_cost(result, horizon):
    K, scales = result.controller, result.specification.scales
    steps = [
        mp.Step(name, size, kind="setpoint")
        for name, size in zip(result.plant.outputs, scales.outputs, strict=True)
    ]
    steps += [
        mp.Step(name, size, kind="load")
        for name, size in zip(result.plant.inputs, scales.inputs, strict=True)
    ]
    sums = {"setpoint": 0.0, "load": 0.0}
    for step in steps:
        run = mp.simulate(result.plant, mp.PID(K.kp, K.ki, K.kd, K.tf), step, horizon=horizon, ideal=True)
        target = step.size * np.isin(result.plant.outputs, [step.signal])
        sums[step.kind] += np.trapezoid(np.abs(run.y[0] - target) / scales.outputs, run.time, axis=0).sum()
    return math.sqrt(sums["setpoint"] * sums["load"])


def random_plant(seed, size=2):
    rng = np.random.default_rng(seed)
    gains = np.eye(size) + rng.uniform(-0.7, 0.7, (size, size))
    lags, delays = rng.uniform(2, 20, (2, size, size)), rng.uniform(0.3, 4, (size, size))
    return mp.Plant(
        [
            [
                mp.Element(gains[i, j], np.polymul([lags[0, i, j], 1], [lags[1, i, j] / 8, 1]), delays[i, j])
                for j in range(size)
            ]
            for i in range(size)
        ]
    )


def test_wood_berry_meets_every_demand_and_the_cost_is_the_simulated_one():
    result = default("wood_berry")
    K, plant = result.controller, result.plant
    assert (result.status, result.specification.goal, result.warnings) == ("optimal", "balanced", ())
    assert_sound(result)
    assert winding_count(plant, K) == 0 and result.specification.input_ms == 1.4
    assert result.cost == pytest.approx(simulated_cost(result, 500), rel=0.01)
    loop = result.specification.scales.plant(
        plant.response(0.0).real
    ) @ result.specification.scales.controller(K.ki)
    assert result.objective == pytest.approx(np.linalg.norm(np.linalg.inv(loop), 2))
    for other in (0, 1):  # the loop that is left with one input held
        column = mp.Plant([[row[other]] for row in plant.elements])
        assert rightmost_pole(column, mp.PID(K.kp[[other]], K.ki[[other]], K.kd[[other]], K.tf[[other]])) < 0
    run = mp.simulate(plant, K, mp.Step("top", kind="setpoint"))
    assert run.y[0, :, 0].max() <= 1.1 and not K.setpoint_d.any()
    assert [each.name for each in result.alternatives] == [
        "multiloop PI",
        "multiloop PID",
        "PID with cross terms",
    ]
    assert result.limited_by in ("ms", "input_ms") and "ms=1.54" in str(result)


def test_the_noise_gain_is_three_times_the_best_pis():
    pi = default(LAG).alternatives[0].controller
    assert peaks(default(LAG))["mq"] == pytest.approx(3 * mp.analyze(LAG, pi).peaks.mq, rel=5e-3)
    load = next(x.iae for x in mp.simulate(LAG, default(LAG), horizon=300).metrics if x.kind == "load")
    assert load < 0.24  # the best PI's


def test_the_pi_is_the_one_that_a_plain_search_finds():
    plant, w = mp.load_plant("exp(-s)/(s+1)"), np.geomspace(0.01, 30, 1500)

    def cost_at_the_bound(kp):
        def room(ki):
            return np.abs(1 + elements_response(plant, w) * pid_response(mp.PID(kp, ki), w)).min() - 1 / 1.4

        run = mp.simulate(plant, mp.PID(kp, brentq(room, 0.1, 0.8)), horizon=40, dt=0.05)
        return math.sqrt(math.prod(x.iae for x in run.metrics))

    plain = minimize_scalar(cost_at_the_bound, bounds=(0.1, 0.44), options={"xatol": 1e-3})
    assert mp.design(plant, terms="pi").cost == pytest.approx(plain.fun, rel=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_more_freedom_is_never_worse(seed):
    plant = random_plant(seed)
    cost = {
        (structure, terms): mp.design(plant, structure=structure, terms=terms).cost
        for structure in ("diagonal", "full")
        for terms in ("pi", "pid")
    }
    for terms in ("pi", "pid"):
        assert cost["full", terms] <= cost["diagonal", terms]
    for structure in ("diagonal", "full"):
        assert cost[structure, "pid"] <= cost[structure, "pi"]


@pytest.mark.parametrize("seed", range(3, 7))
def test_a_looser_bound_is_never_worse(seed):
    plant = random_plant(seed, size=1 + seed // 6)
    results = [mp.design(plant, ms=ms, mt=ms) for ms in (1.2, 1.5, 2.0)]
    assert results[0].cost > results[1].cost >= 0.999 * results[2].cost
    for result in results:
        assert_sound(result)


def test_units_do_not_matter():
    plant, rows, columns = mp.load_plant("wood_berry"), [1e5, 1], [1, 1e-4]
    changed = [
        [
            mp.Element(r * c * np.array(g.num), np.multiply(g.den, [60, 1]), 60 * g.delay)
            for g, c in zip(row, columns, strict=True)
        ]
        for row, r in zip(plant.elements, rows, strict=True)
    ]
    first, second = default("wood_berry"), mp.design(mp.Plant(changed))
    assert second.cost / 60 == pytest.approx(first.cost, rel=3e-3)
    assert np.diag(second.controller.ki * 60 * np.outer(columns, rows)) == pytest.approx(
        np.diag(first.controller.ki), rel=0.03
    )


@pytest.mark.parametrize(
    "G",
    [
        "exp(-100s)/(s+1)",
        "(1-5s)/(s+1)^3",
        "exp(-s)/(s^2+0.02s+1)",
        "2 exp(-3s)",
        "-0.02 exp(-2s)/s",
        "exp(-0.1s)/s^2",
        "exp(-0.2s)/(s-1)",
        "(10s+1) exp(-s)/((s+1)(2s+1))",
    ],
)
def test_a_single_loop_has_positive_times(G):
    result = mp.design(G)
    assert_sound(result)
    K = result.controller
    assert K.ki[0, 0] != 0 and K.kp[0, 0] * K.ki[0, 0] >= 0 and K.kd[0, 0] * K.ki[0, 0] >= 0


def test_single_loops_are_kept_where_cross_terms_buy_little():
    G = [["exp(-s)/(5s+1)", "0.02 exp(-2s)/(9s+1)"], [0, "2 exp(-s)/(4s+1)"]]
    simple, full = mp.design(G, terms="pi"), mp.design(G, terms="pi", structure="full")
    assert simple.specification.structure == "diagonal" and not simple.controller.used[0, 1]
    assert "single loops" in " ".join(simple.advice)
    assert 0.9 * simple.cost < full.cost <= simple.cost and full.controller.used[0, 1]


def test_pairings_are_tuned_and_not_only_ranked():
    result = mp.design(CASES / "boiler_turbine.toml", structure="diagonal", terms="pi")
    assert result.specification.pairing == (0, 1, 2)
    assert [held.behavior for held in result.commissioning.held] == ["stable", "stable", "drifts"]
    assert "With water in manual" in " ".join(result.warnings)


def test_no_loop_of_a_multiloop_design_has_a_negative_derivative_time():
    K = mp.design(CASES / "te_ricker.toml", structure="diagonal").controller
    assert (K.kd * K.kp >= 0).all() and (K.ki * K.kp >= 0).all()


def test_a_resonance_is_damped_and_not_cancelled():
    result = mp.design(CASES / "buck.toml")
    poles = pade_poles(result.plant, result.controller, reach=1e5)
    assert (-poles.real / np.abs(poles)).min() > 0.2  # the plant's damping is 0.05
    assert result.limited_by == "mq"


def test_limits_neither_lock_the_loop_nor_drag_the_other_output():
    result = mp.design(CASES / "lv.toml")
    assert result.controller.tracking is not None and result.commissioning.lock_up is False
    both = [mp.Step(name, kind="setpoint", time=0) for name in ("y1", "y2")]
    assert mp.simulate(result.plant, result, both, limits=0.2, horizon=3000).y[0, -1] == pytest.approx(
        [1, 1], abs=0.01
    )
    result = default("wood_berry")
    run = mp.simulate(
        result.plant, result, mp.Step("top", kind="setpoint"), limits={"reflux": 0.05}, horizon=600
    )
    assert run.y[0, -1, 0] < 0.5 and run.y[0, -1, 1] == pytest.approx(0, abs=1e-3)


def test_noise_and_ranges_bound_the_jitter():
    facts = {"noise": 0.05, "input_range": "0:100"}
    for share, options in ((0.02, {}), (0.005, {"input_noise": "0.5%"})):
        result = mp.design(LAG, **facts, **options)
        K = result.controller
        assert 0.05 * (K.kp + (K.kd / K.tf if K.kd.any() else 0)).item() == pytest.approx(
            100 * share, rel=5e-3
        )
        assert result.limited_by == "input_noise" and result.plant.input_range.tolist() == [[0, 100]]


def test_where_nothing_limits_the_speed_the_user_chooses_it():
    assert "Nothing in the model limits" in mp.design("3/(10s+1)").warnings[0]
    for time in (0.5, 4.0):
        result = mp.design("3/(10s+1)", response_time=time)
        run = mp.simulate(result.plant, result, mp.Step("y1", kind="setpoint"))
        assert 0.7 * time < run.time[np.argmax(run.y[0, :, 0] > 0.632)] < 1.5 * time
        assert result.limited_by == "response_time" and not result.warnings


@pytest.mark.parametrize("terms", ["p", "pd"])
def test_without_integral_action(terms):
    result = mp.design("exp(-s)/(s(3s+1))", terms=terms)
    assert_sound(result)
    assert not result.controller.ki.any() and result.controller.kd.any() == (terms == "pd")
    assert peaks(result)["ms"] > 1.35 or peaks(result)["mq"] > 0.99 * result.specification.mq


def test_more_outputs_than_inputs():
    result = mp.design(CASES / "shell_7x3.toml", pairing="y1=u1,y2=u2,y7=u3", terms="pi")
    assert np.flatnonzero(result.controller.ki.any(axis=0)).tolist() == [0, 1, 6]
    assert rightmost_pole(result.plant, result.controller) < 0
    cart = mp.design(CASES / "cart_pendulum.toml")
    assert cart.specification.integrated == (0,) and cart.controller.kp[0, 1] != 0
    assert rightmost_pole(cart.plant, cart.controller) < 0 and peaks(cart)["input_ms"] < 1.402
    assert "extra feedback" in cart.advice[0] and "no other input reaches" in cart.warnings[0]


def test_more_inputs_than_outputs():
    result = mp.design([["exp(-s)/(4s+1)", "2 exp(-3s)/(9s+1)"]])
    assert_sound(result)
    run = mp.simulate(result.plant, result, mp.Step("y1", kind="setpoint"), manual="u1", horizon=1000)
    assert run.y[0, -1, 0] == pytest.approx(1, abs=1e-3) and not result.warnings


def test_a_load_model_counts():
    plant = mp.load_plant({"G": "exp(-s)/(30s+1)", "Gd": "1/(300s+1)"})
    result = mp.design(plant, terms="pi")
    assert result.cost == pytest.approx(
        result.iae["output"] ** 0.5 * (result.iae["load"] * result.iae["gd"]) ** 0.25
    )
    assert result.iae["gd"] == pytest.approx(1 / result.controller.ki.item(), rel=0.02)  # no change of sign


def test_several_models_and_uncertainty():
    slow, late = mp.load_plant("exp(-s)/(9s+1)"), mp.load_plant("1.3 exp(-2s)/(6s+1)")
    result = mp.design([slow, late], uncertainty="gain=10%,delay=20%")
    assert all(proof.stable for proof in result.proofs) and str(result).startswith("Proved")
    for plant in ("1.43 exp(-2.4s)/(6s+1)", "0.9 exp(-0.8s)/(9s+1)", "1.17 exp(-2.4s)/(6s+1)"):
        assert_sound(result, mp.load_plant(plant))


def test_a_measured_response_gives_the_models_design():
    w = np.geomspace(1e-4, 30, 300)
    values = mp.load_plant(LAG).response(1j * w)
    measured = mp.design(
        {"frequency": w, "real": values.real, "imag": values.imag}, terms="pi", scaling="none"
    )
    assert measured.cost == pytest.approx(mp.design(LAG, terms="pi", scaling="none").cost, rel=0.01)


def test_further_demands_combine():
    result = mp.design(
        "wood_berry",
        structure="1,0;1,1",
        terms="pi",
        sample_time="30s",
        gain_limits="kp=-0.05:0.1",
        integrity=True,
        disk_margin=1.0,
        coupling=0.5,
        overshoot=2,
    )
    K = result.controller
    assert_sound(result, mp.load_plant(result.plant.to_dict() | {"input_delay": 0.25}))
    assert not K.used[0, 1] and K.kp.min() >= -0.05 and K.kp.max() <= 0.1
    assert result.worst["disk_margin"] > 0.999 and result.worst["coupling"] < 0.501
    assert max(x.overshoot for x in mp.simulate(result.plant, K).metrics if x.kind == "setpoint") <= 2


def test_a_default_gives_way_but_a_given_bound_names_the_nearest():
    G = "exp(-0.5s)/(s-1)"
    relaxed = mp.design(G)
    assert "ms" in relaxed.specification.relaxed and "relaxed" in relaxed.warnings[0]
    assert_sound(relaxed)
    refused = mp.design(G, ms=3, response_time=5)
    assert refused.status == "not_found" and "response_time=5" in refused.reason
    nearest = [part.split("=") for part in refused.reason.split("can be met is ")[1].split(", or else ")]
    for name, value in nearest:
        assert mp.design(G, **{"ms": 3, "response_time": 5, name: value}).ok
    assert float(dict(nearest)["response_time"]) < 1  # a loop must be faster than the unstable pole


def test_ctrl_c_keeps_the_best_checked_stage():
    notes = []

    def impatient(note):
        notes.append(note)
        if len(notes) == 3:
            raise KeyboardInterrupt

    result = mp.design("wood_berry", progress=impatient)
    assert result.status == "interrupted" and result.cost > default("wood_berry").cost
    assert_sound(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "balanced", "method": "ilmi"}, "solves the paper's problem"),
        ({"goal": "load", "response_time": 3}, "response_time is for the goal 'balanced'"),
        ({"goal": "setpoint", "terms": "pd"}, "is for the goal 'balanced'"),
        ({"input_noise": "1%"}, "Give noise and input_range"),
        ({"input_range": "reflux=0:1"}, "lacks steam"),
        ({"response_time": 0}, "response_time cannot be 0"),
        ({"integrate": "tops"}, "Did you mean 'top'"),
        ({"input_ms": 1}, "input_ms cannot be 1"),
        ({"model_ms": 1.3}, "there is none"),
        ({"model_ms": 1.6, "ms": 1.5, "uncertainty": "gain=5%"}, "would have no effect"),
        ({"load_weight": 1.5}, "load_weight cannot be 1.5"),
        ({"load_weight": 0.2, "goal": "iae"}, "load_weight is for the goal 'balanced'"),
        ({"retune": "kp=1, ki=1"}, "2x2|2 inputs"),
        ({"retune": "wood_berry:BLT", "start": "wood_berry:BLT"}, "Give one"),
        ({"start": {"ki": [[-1, 0], [0, 1]]}}, "must stabilize"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises(mp.InputError, match=message):
        mp.design("wood_berry", **options)


def test_the_saved_design_keeps_its_weights_anti_windup_and_ranges(tmp_path, capsys):
    saved = str(tmp_path / "design.toml")
    words = ["design", "wood_berry", "--terms", "pi", "--input-range", "-1:1", "--noise", "top=0.01"]
    assert main([*words, "--json", "--out", saved]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer.keys() >= {"objective", "cost", "iae", "commissioning", "limited_by", "alternatives"}
    again = mp.analyze(saved, saved).to_dict()
    assert again["controller"] == answer["controller"] and "tracking" in answer["controller"]
    assert again["commissioning"]["jitter"] == pytest.approx(answer["commissioning"]["jitter"])


def test_the_model_may_have_a_tighter_bound_than_its_uncertainty():
    result = mp.design("exp(-s)/(5s+1)", terms="pi", model_ms=1.3, uncertainty="gain=10%")
    assert peaks(result)["ms"] == pytest.approx(1.3, rel=1e-3) and result.specification.ms == 1.45
    assert 1.3 < peaks(result, mp.load_plant("1.1 exp(-s)/(5s+1)"))["ms"] <= 1.45
    assert "model_ms=1.43" in result.advice[-1]


def test_a_member_whose_noise_gain_is_the_least_possible_does_not_repeat_the_search():
    steps = []
    mp.design("wood_berry", terms="pi", structure="multiloop", uncertainty="gain=5%", progress=steps.append)
    assert max(map(steps.count, steps)) <= 3
