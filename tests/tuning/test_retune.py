"""The weight on loads, and designs that go on from given gains."""

import numpy as np
import pytest
from scipy.optimize import brentq

import mimo_pid as mp
from tests.tuning.test_balanced import LAG, assert_sound, default


def test_the_weight_on_loads_trades_one_error_for_the_other():
    designs = [mp.design("wood_berry", terms="pi", structure="full", load_weight=x) for x in (0.1, 0.5, 1)]
    assert np.all(np.diff([each.iae["output"] for each in designs]) > 0)
    assert np.all(np.diff([each.iae["load"] for each in designs]) < 0)
    assert len({each.specification.mq for each in designs}) == 1
    for each in designs:
        assert_sound(each)
        weight = each.specification.load_weight
        assert each.cost == pytest.approx(each.iae["output"] ** (1 - weight) * each.iae["load"] ** weight)


@pytest.mark.parametrize("last", [None, "kp=30, ki=0.3", "kp=30, ki=3"])
def test_set_points_alone_cancel_the_lag_from_any_start(last):
    # With Ti = 100 the loop is k exp(-s)/s, which does not overshoot at Ms = 1.4. Its IAE is then 1/k.
    s = 1j * np.geomspace(0.01, 10, 5000)
    k = brentq(lambda k: np.abs(1 / (1 + k * np.exp(-s) / s)).max() - 1.4, 0.1, 1)
    result = mp.design(LAG, terms="pi", load_weight=0.02, retune=last)
    assert (result.controller.kp / result.controller.ki).item() == pytest.approx(100, rel=0.05)
    assert result.iae["output"] == pytest.approx(1 / k, rel=0.01)


@pytest.mark.parametrize("last", [None, "kp=30, ki=0.3"])
def test_a_search_does_not_stay_at_the_cancellation_where_that_is_worse(last):
    even = mp.design(LAG, terms="pi")
    result = mp.design(LAG, terms="pi", load_weight=0.35, retune=last)
    assert result.cost <= 1.001 * even.iae["output"] ** 0.65 * even.iae["load"] ** 0.35


def test_an_integrating_plant_needs_some_weight_on_loads():
    with pytest.raises(mp.InputError, match="without integral action"):
        mp.design("exp(-s)/s", load_weight=0)


def test_retuning_reaches_the_optimum_of_the_stages_without_them():
    steps = []
    result = mp.design(
        "wood_berry", retune="kp=[[0.1,0],[0,-0.02]], ki=[[0.01,0],[0,-0.002]]", progress=steps.append
    )
    assert_sound(result)
    assert result.specification.structure == "diagonal" and not any("cross" in step for step in steps)
    single = next(each for each in default("wood_berry").alternatives if each.name == "multiloop PID")
    assert result.cost == pytest.approx(single.cost, rel=0.01)


def test_cross_terms_are_kept_and_follow_a_new_bound():
    steps = []
    result = mp.design("wood_berry", retune=default("wood_berry"), ms=1.7, progress=steps.append)
    assert_sound(result)
    assert result.controller.used.all() and result.cost < default("wood_berry").cost
    assert result.peaks.ms > 1.41 and not any(step.startswith("multiloop PID") for step in steps)


@pytest.mark.parametrize("last", ["kp=500, ki=50", "kp=-1, ki=-1", "kp=1"])
def test_gains_that_are_no_start_give_a_new_design_and_say_so(last):
    result = mp.design(LAG, retune=last)
    assert result.cost == default(LAG).cost and "began anew" in result.advice[0]
