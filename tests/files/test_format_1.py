"""Files as format 1 wrote them. They must open in every later release, so never write them again."""

from pathlib import Path

import pytest

import mimo_pid as mp

FOLDER = Path(__file__).parent / "format_1"


@pytest.mark.parametrize("name", ["plant.toml", "plant.npz", "plant.mat", "design.json", "analysis.toml"])
def test_a_stored_plant_opens(name):
    plant = mp.load_plant(FOLDER / name)
    assert (plant.inputs, plant.time_unit) == (("reflux", "steam"), "min")
    assert plant.elements[1][0] == mp.Element(6.6, [10.9, 1], 7)


@pytest.mark.parametrize("name", ["controller.toml", "analysis.toml"])
def test_a_stored_controller_opens(name):
    assert mp.load_controller(FOLDER / name).kp.tolist() == [[0.375, 0], [0, -0.075]]


def test_a_stored_design_still_meets_its_bounds():
    check = mp.analyze(FOLDER / "design.json", FOLDER / "design.json", scaling="none")
    assert (check.peaks.ms, check.peaks.mq) == pytest.approx((1.4, 0.738), rel=2e-3)


def test_a_stored_structure_and_lure_system_open():
    assert mp.load_structure(FOLDER / "structure.json").stable is True
    assert mp.load_lure(FOLDER / "lure.toml").A.shape == (3, 3)
