"""A specification's bad input, and the derivatives of its diagrams."""

import copy
import random

import numpy as np
import pytest

import mimo_pid as mp
from mimo_pid.models import choose_scaling
from mimo_pid.simulation.spectral import StepTransform
from mimo_pid.tuning.diagrams.assembly import assemble
from mimo_pid.tuning.diagrams.exact_loop import ExactLoop

LAG = "exp(-s) / (3 s + 1)"
GOOD = {
    "equations": ["e = r - y", "u = C e"],
    "blocks": {"C": "pi"},
    "minimize": [{"kind": "iae", "from": "u", "to": "y"}],
}
EVERY_BLOCK = {
    "equations": ["f = F y", "e = r - f", "v = C e + W r + K e", "w = L v + X d", "u = D w + Q v"],
    "blocks": {
        "F": "second-order",
        "C": {"type": "pid", "structure": "diagonal", "bounds": {"kp": [-5, 5]}, "start": {"tf": 1}},
        "W": {"type": "setpoint-weights", "of": "C"},
        "K": {"type": "fixed-order", "order": 1, "structure": "diagonal"},
        "L": "lead-lag",
        "X": [["a exp(-T s) / (b s + 1)"], ["a^2"]],
        "D": "gain",
        "Q": {"type": "lag", "size": 2},
    },
    "parameters": {"b": {"start": 2, "min": 0.1}},
    "minimize": [{"kind": "gain", "from": "r, d", "to": "r - y, u", "weight": "1 / (s + 1)", "scale": 2}],
    "require": [{"kind": "gain", "from": "v", "to": "f[0]", "open": ["w"], "band": [0.1, 1], "max": 2}],
}
PLANT = mp.load_plant(
    mp.load_plant("wood_berry").to_dict() | {"Gd": [["1 / (s + 1)"], ["exp(-s) / (2 s + 1)"]]}
)


def assembled(spec):
    return assemble(spec, PLANT, choose_scaling(PLANT, "none"), 0.1, None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"equations": ["e = r - yy", "u = C e"]}, "signal 'yy'. Did you mean 'y'"),
        ({"equations": ["e = r - y", "u = Cc e"]}, "block 'Cc'.*Did you mean 'C'"),
        ({"equations": ["e = r - y", "v = e + v", "u = C v"]}, "no solution"),
        ({"blocks": {"C": "pii"}}, "blocks.C: .*Did you mean 'pi'"),
        ({"blocks": {"C": "pi", "F": "lag"}}, "F lies on no way to u"),
        ({"blocks": {"C": [["a", "b"]]}}, "sizes do not fit"),
        ({"blocks": {"C": "k s + a / s"}}, "improper"),
        ({"blocks": {"C": "k exp(s) / s"}}, "predict the future"),
        ({"blocks": {"C": "k / s + a - a"}}, "parameter a affects nothing"),
        ({"blocks": {"C": "print('k')"}}, "no meaning in a formula"),
        ({"blocks": {"C": "1 + 1 / s"}}, "0 free parameters"),
        ({"blocks": {"C": {"type": "pi", "order": 3}}}, "order has no use"),
        ({"blocks": {"C": "p"}}, "IAE has no end"),
        ({"parameters": {"C.kpp": 1}}, "Did you mean 'C.kp'"),
        ({"minimize": [{"kind": "gian"}]}, r"minimize\[0\]: .*Did you mean 'gain'"),
        ({"minimize": [{"kind": "gain", "wieght": "1"}]}, "Did you mean 'weight'"),
        ({"minimize": [{"kind": "gain", "from": "d"}]}, "no Gd"),
        ({"minimize": [{"kind": "overshoot", "from": "u"}]}, "ends at zero"),
        ({"minimize": [{"kind": "variance", "to": "u"}]}, "no finite variance"),
        ({"minimize": []}, "asks for nothing"),
        ({"require": [{"kind": "gain"}]}, "needs its bound"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(mp.InputError, match=message):
        mp.design(LAG, spec=GOOD | change)


def test_a_type_in_full_width_letters_is_that_type():
    blocks = {"C": {"type": "pi", "structure": "diagonal"}, "D": "ｌａｇ"}
    spec = GOOD | {"equations": ["e = r - D y", "u = C e"], "blocks": blocks}
    assert "D.lag[0,0]" in assembled(spec).diagram.space.free


def test_a_problem_without_an_optimum_is_named():
    with pytest.raises(mp.InputError, match="Nothing limits the speed"):
        mp.design("1 / (s + 1)", spec=GOOD, ms=1.5)


def places(value):
    """Each container in a specification, with each of its keys."""
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def test_any_value_in_any_place_is_read_or_refused():
    junk = [
        None,
        True,
        -1,
        0,
        1e308,
        float("nan"),
        "",
        " ",
        "x",
        "1/0",
        "y",
        "é",
        [],
        [[]],
        [1, 2],
        [[1], [2, 3]],
    ]
    junk += [{}, {"x": 1}, ["y"], "u[9]", "s^999", [None], "r -"]
    rng, refused = random.Random(0), 0
    for _ in range(300):
        spec = copy.deepcopy(EVERY_BLOCK)
        container, key = rng.choice(list(places(spec)))
        container[key] = rng.choice(junk)
        try:
            assembled(spec)
        except mp.InputError:
            refused += 1
    assert 200 < refused < 300


@pytest.mark.parametrize("seed", range(3))
def test_the_search_sees_the_exact_loop_and_its_derivatives(seed):
    assembly, rng, w = assembled(EVERY_BLOCK), np.random.default_rng(seed), np.geomspace(0.01, 10, 7)
    diagram = assembly.diagram
    x = diagram.space.vector({name: rng.uniform(0.2, 0.9) for name in diagram.space.starts})
    close, direction = diagram.at_points([PLANT], 1j * w, StepTransform(w, w[:0])), rng.normal(size=len(x))
    exact = ExactLoop(diagram.circuit, diagram.parts(x), PLANT, diagram.band(x, [PLANT]), None)
    for path in (each.path for each in (*assembly.goals, *assembly.demands)):
        M = close(x).transfer(path)
        assert M.value.transpose(2, 0, 1) == pytest.approx(exact.response(path, w), abs=1e-9)
        left, right = (rng.normal(size=(len(w), size)) for size in path.shape)
        after, before = (close(x + h * direction).transfer(path).value for h in (1e-6, -1e-6))
        expected = np.einsum("ni,ijn,nj->n", left, (after - before) / 2e-6, right)
        assert M.slopes_along(left, right, np.arange(len(w))) @ direction == pytest.approx(expected, rel=1e-4)


def test_a_signal_whose_name_holds_y1_makes_no_cascade():
    spec = {"equations": ["my1 = r - y", "u = C my1"], "blocks": {"C": "p"}}
    result = mp.design([["1/(s+1)"], ["1/(2s+1)"]], spec=spec, ms=1.5)
    assert result.ok and result.peaks.ms <= 1.5005
