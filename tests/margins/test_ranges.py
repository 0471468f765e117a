"""Stabilizing ranges against closed forms, eigenvalues and the stability test."""

import itertools
import json

import numpy as np
import pytest

import lmi
from lmi.polytope import RELAXATIONS, polytope_problem
from lmi.polytope_proofs import PolytopeProofs
from mimo_pid import PID, InputError, load_controller, load_plant
from mimo_pid.analysis import loop_stability, stabilizing_ranges
from tests.oracles import pade_poles

BOOK = "wang_example_3_6"


def with_gains(result, values):
    K = result.controller
    gains = {term: getattr(K, term).copy() for term in ("kp", "ki", "kd")}
    for x, value in zip(result.ranges, values, strict=True):
        gains[x.term][x.row, x.col] = value
    return PID(**gains, tf=K.tf)


def stable(result, values):
    return loop_stability(result.plant, with_gains(result, values)).stable


def ends(result):
    return np.array([[x.low for x in result.ranges], [x.high for x in result.ranges]])


def check_inside(result, rng, count=8):
    low, high = ends(result)
    groups = [x.group for x in result.ranges]
    for k in range(count):
        share = rng.random(len(low))
        share = np.round(share) if k % 3 else share
        assert stable(result, low + share[groups] * (high - low))


def check_faces(result):
    """Each face that is not capped has an unstable point within 2 % of its width."""
    low, high = ends(result)
    for k, x in enumerate(result.ranges):
        for face, edge, sign in ((x.low_face, x.low, -1), (x.high_face, x.high, 1)):
            assert face.kind in ("unstable", "capped")
            if face.kind == "unstable":
                point = np.clip(face.gains, low, high)
                assert np.delete(point, k) == pytest.approx(np.delete(face.gains, k), rel=1e-9, abs=1e-12)
                step = sign * (x.high - x.low) * np.eye(len(low))[k]
                assert point[k] == edge
                assert any(stable(result, point + share * step) is False for share in (0.02, 0.006))


def random_loop(seed):
    """A stable 2x2 plant in odd units under PI, PID or ideal PID; every other seed has dead time."""
    rng = np.random.default_rng(seed)
    time, units = 10.0 ** rng.integers(-2, 3), 10.0 ** rng.integers(-3, 4, (2, 2))
    gain = np.outer(*units) * (
        np.diag(rng.choice([-1, 1], 2)) + 0.5 * rng.uniform(-1, 1, (2, 2)) * (1 - np.eye(2))
    )
    lags, delays = time * rng.uniform(2, 8, (2, 2)), time * rng.uniform(0.3, 1.5, (2, 2)) * (seed % 2)
    second = 0.0 if seed % 2 else 0.5 * time
    G = [
        [
            {
                "num": [gain[i, j]],
                "den": np.polymul([lags[i, j], 1], [second, 1]).tolist(),
                "delay": delays[i, j],
            }
            for j in range(2)
        ]
        for i in range(2)
    ]
    kp = np.diag(0.6 / np.diag(gain))
    return (
        load_plant({"G": G}),
        PID(kp, kp / (6 * time), kp * 0.3 * time * (seed % 3 > 0), 0.1 * time * (seed % 3 == 2)),
        rng,
    )


@pytest.mark.parametrize("seed", [0, 1, 5])
def test_a_box_is_stable_inside_and_no_face_can_move(seed):
    plant, K, rng = random_loop(seed)
    result = stabilizing_ranges(plant, K, time_limit=None)
    assert result.status == "optimal"
    check_inside(result, rng)
    check_faces(result)


def test_the_corners_are_stable_by_python_control():
    result = stabilizing_ranges(BOOK, f"{BOOK}:PI", limit=100, time_limit=None)
    for corner in itertools.product(*ends(result).T):
        assert pade_poles(result.plant, with_gains(result, corner)).real.max() < 0
    assert result.ranges[1].high == 100 and result.ranges[1].high_face.kind == "capped"


def test_a_centralized_controller_on_an_unstable_plant():
    result = stabilizing_ranges("wang_example_3_7", "wang_example_3_7:PI", limit=50, time_limit=None)
    check_inside(result, np.random.default_rng(0))
    check_faces(result)


def test_one_gain_has_its_closed_form():
    gain = stabilizing_ranges("exp(-s)/s", PID(kp=1)).ranges[0]
    assert (gain.low, gain.high) == pytest.approx((0, np.pi / 2), abs=2e-6)
    assert (gain.low_face.frequency, gain.high_face.frequency) == pytest.approx((0, np.pi / 2))


def test_an_ideal_derivative_stops_where_the_loop_turns_neutral():
    kd = stabilizing_ranges("exp(-s)/(2 s + 1)", PID(kp=0.2, kd=0.5), fixed="kp").ranges[1]
    assert (kd.low, kd.high) == pytest.approx((-2, 2), rel=2e-3)
    assert kd.low > -2 and kd.high < 2 and kd.high_face.frequency == np.inf


def test_a_narrow_resonance_is_not_missed():
    plant = "1/(s + 1) - 0.001 s/(s^2 + 0.0002 s + 2500)"  # at 50 rad/s its gain is about -5
    gain = stabilizing_ranges(plant, PID(kp=0.05)).ranges[0]
    assert gain.high == pytest.approx(0.2, rel=1e-3) and gain.high_face.frequency == pytest.approx(
        50, rel=1e-4
    )


def test_the_order_favors_a_gain():
    first, second = (
        ends(stabilizing_ranges(BOOK, f"{BOOK}:P", limit=100, order=f"kp[{k},{k}]")) for k in (0, 1)
    )
    assert np.ptp(first[:, 0]) > 1.3 * np.ptp(second[:, 0]) and np.ptp(second[:, 1]) > 1.3 * np.ptp(
        first[:, 1]
    )


def test_gains_that_need_an_ideal_derivative_say_so():
    assert "ideal derivative" in stabilizing_ranges(BOOK, f"{BOOK}:PID", tie="all", limit=20).warnings[0]


def test_many_gains_give_a_safe_box_that_is_not_claimed_largest():
    plant = {"G": [[f"{1 if i == j else 0.2}/({2 + i} s + 1)/(s + 1)" for j in range(3)] for i in range(3)]}
    kp = np.eye(3) - 0.1
    result = stabilizing_ranges(plant, PID(kp, np.diag([0.2] * 3), np.diag([0.1] * 3), 0.1), time_limit=None)
    assert result.status == "feasible" and len(result.ranges) == 15
    assert all(x.low < x.value < x.high for x in result.ranges)
    check_inside(result, np.random.default_rng(0))


@pytest.mark.parametrize(
    "plant, terms", [(BOOK, "pi"), ("exp(-0.1 s)/(s - 1)", "p"), ("wang_example_3_7", "pi")]
)
def test_a_start_is_found(plant, terms):
    result = stabilizing_ranges(plant, terms=terms, time_limit=None)
    assert {x.term for x in result.ranges} == {f"k{term}" for term in terms}
    check_inside(result, np.random.default_rng(0), count=4)


def test_no_start_no_nominal_stability_or_impossible_fixed_ranges_give_no_ranges():
    assert stabilizing_ranges("1/s^2", terms="p", time_limit=0.2).status == "not_found"
    assert stabilizing_ranges("1/(s + 1)^3", PID(kp=9)).status == "unstable"
    result = stabilizing_ranges("1/(s + 1)^3", PID(kp=1, ki=0.1), fixed={"kp": (0, 9)})
    assert result.status == "infeasible" and not result.ok


def test_time_that_runs_out_leaves_a_stable_box():
    result = stabilizing_ranges("wood_berry", "wood_berry:BLT", time_limit=1e-9)
    assert result.status == "time_limit"
    check_inside(result, np.random.default_rng(0), count=2)


@pytest.mark.parametrize("relaxation", RELAXATIONS)
def test_each_lmi_sees_the_unstable_middle_of_a_polytope_with_stable_vertices(relaxation):
    def holds(coupling):  # the middle has the poles -1 ± coupling/2
        A = np.array([[-1, coupling], [0, -1.0]])
        return lmi.solve(polytope_problem([A, A.T], 2, relaxation), fallback=False).ok

    assert holds(1.9) and not holds(2.1)


@pytest.mark.parametrize("relaxation", ["common", "quadratic"])
@pytest.mark.parametrize("states", [3, 2])
def test_the_quick_proofs_agree_with_the_lmis_as_stated(relaxation, states):
    def solve(problem):
        return lmi.solve(problem, fallback=False)

    random = np.random.default_rng(states)
    spread, proofs = random.normal(size=(10, 3, 3)), PolytopeProofs(states, 3, solve)
    polytopes = [
        np.triu(np.ones((3, 3))) - 2 * np.eye(3) + size * spread for size in (0.1, 0.6, 0.2, 0.3, 0.15)
    ]
    stated = [solve(polytope_problem(list(vertices), states, relaxation)).ok for vertices in polytopes]
    assert [getattr(proofs, relaxation)(vertices) for vertices in polytopes] == stated
    assert any(stated) and not all(stated)


def test_the_lmis_stop_where_an_ideal_derivative_is_not_well_posed():
    # (1 + kd) s + 1 + kp
    result = stabilizing_ranges("1/(s + 1)", PID(kp=1, kd=1), method="lmi", limit=3, relaxation="vertex")
    assert ends(result) == pytest.approx(np.array([[-1, -1], [3, 3]]), abs=0.05) and ends(result).min() > -1


def test_an_lmi_box_is_cut_back_to_the_plant_with_dead_time():
    gain = stabilizing_ranges("exp(-s)/s", PID(kp=1), method="lmi").ranges[0]
    assert 1.57 < gain.high < np.pi / 2  # the Padé model would allow 1.583


def test_an_lmi_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match=r"GB.*method 'exact'"):
        stabilizing_ranges(BOOK, f"{BOOK}:PID", method="lmi", relaxation="coupled")


@pytest.mark.parametrize(
    "options, message",
    [
        ({"limit": 0.1}, "beyond the limit"),
        ({"limit": -1}, "above 0"),
        ({"tie": "kq"}, "tie: 'kq' names no gain"),
        ({"order": "kp[reflux,botom]"}, "Did you mean 'bottom'"),
        ({"fixed": "kd"}, "is zero in the controller"),
        ({"fixed": {"kp": (2, 1)}}, "low end and then"),
        ({"fixed": "all"}, "Leave one free"),
        ({"plot": "kp[0,0]"}, "two gains"),
        ({"method": "exakt"}, "Did you mean 'exact'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        stabilizing_ranges("wood_berry", load_controller("wood_berry:BLT"), **options)


def test_the_picture_agrees_with_the_closed_form():
    from margins.regions import stable_map

    result = stabilizing_ranges("wang_example_3_2", "wang_example_3_2:P")
    grid = np.linspace(-3.05, 6.02, 23)
    k1, k2 = np.meshgrid(grid, grid)
    expected = (k1 + 4 * k2 + 2 > 0) & (k1 + 4 * k2 + 1 - 2 * k1 * k2 > 0)  # Wang et al., eq. 3.2
    assert (stable_map(result.family, grid - 1.25, grid - 1.25) == expected).all()
    assert result.region("kp[1,1],kp[0,0]").figure().axes[0].get_xlabel() == "kp[u2,y2]"
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["ranges"][0]["term"] == "kp"
