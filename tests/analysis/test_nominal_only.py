"""Verbs that judge the model alone say so on an uncertain plant."""

import pytest

import mimo_pid as mp

# The loop gain is 1.25 exp(-s)/s, which is stable up to π/2: with 25 % more gain, and not with 26 %.
GAINS = "kp=1, ki=0.25"


def plant(width):
    return {"G": "5 exp(-s)/(4s+1)", "time_unit": "s", "uncertainty": {"gain": width}}


@pytest.mark.parametrize("verb", [mp.export, mp.loop_margins])
@pytest.mark.parametrize(("width", "is_unstable"), [(0.25, False), (0.26, True)])
def test_an_unstable_member_is_named(verb, width, is_unstable):
    warnings = " ".join(verb(plant(width), GAINS).warnings)
    assert "for the nominal plant" in warnings
    assert ("unstable for gain [+26] %" in warnings) == is_unstable


def test_a_rule_names_one_too():
    # The rule's PI has 0.45 of the ultimate gain. With 1.9 times the gain and the delay, only 0.3 is stable.
    options = {"method": "ziegler-nichols", "terms": "pi"}
    wide = plant(0.5) | {"uncertainty": {"gain": 0.9, "delay": 0.9}}
    assert any("unstable for" in text for text in mp.design(wide, **options).warnings)
    assert not any("unstable for" in text for text in mp.design(plant(0.1), **options).warnings)


def test_a_diagram_and_a_simulation_say_so_too():
    diagram = mp.Diagram(["e = r - y", "u = C e"], {"C": mp.load_plant("1 + 0.25/s")})
    assert any("unstable for" in text for text in mp.export(plant(0.3), diagram, sample_time=0.01).warnings)
    assert any(
        "leave out the plant's uncertainty" in text for text in mp.simulate(plant(0.3), GAINS).warnings
    )


def test_the_report_of_a_proof_does_not_call_its_verdict_nominal(tmp_path):
    mp.write_report(mp.analyze(plant(0.1), GAINS), tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text("utf-8")
    assert "Margins of one loop" in text and "verdict is for the nominal plant" not in text
