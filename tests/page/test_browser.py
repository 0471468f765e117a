"""The whole path in a real browser. MIMO_PID_SCREENSHOTS names a folder for pictures of each step."""

import json
import os
import shlex
import shutil

import numpy as np
import pytest

import mimo_pid as mp
from mimo_pid.cli import main

api = pytest.importorskip("playwright.sync_api")
PATIENCE = 240_000  # milliseconds; no test depends on the machine's speed
HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("no Chromium, so the page is not tried in a browser")
    api.expect.set_options(timeout=PATIENCE)
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def new_tab(browser, server):
    context, faults = browser.new_context(viewport={"width": 1366, "height": 768}), []
    context.set_default_timeout(PATIENCE)
    context.on(
        "request", lambda sent: sent.url.startswith((server.url, "data:", "blob:")) or faults.append(sent.url)
    )

    def open_tab():
        tab = context.new_page()
        tab.on("pageerror", faults.append)
        tab.goto(server.url)
        tab.wait_for_selector("#example optgroup", state="attached")
        return tab

    yield open_tab
    context.close()
    assert faults == []


def settle(tab, selector, picture=None):
    tab.wait_for_selector(selector)
    tab.wait_for_selector("#busy", state="hidden")
    if picture and (folder := os.environ.get("MIMO_PID_SCREENSHOTS")):
        tab.screenshot(path=f"{folder}/{picture}.png")


def downloaded(tab, name, folder):
    with tab.expect_download() as download:
        tab.click(f"[data-download='{name}']:visible")
    download.value.save_as(folder / name)
    return folder / name


def test_from_a_log_to_settings_and_code(new_tab, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    truth = mp.load_plant({"G": "2 exp(-2s)/(10s+1)", "inputs": ["Q"], "outputs": ["T"], "time_unit": "min"})
    mp.experiment(truth, ["Q=1@20", "Q=-1@80"], horizon=160, dt=0.5, noise=0.005).to_csv("test.csv")
    tab = new_tab()
    tab.set_input_files("#file", "test.csv")
    settle(tab, "#trends .scatterlayer path")
    box = tab.locator("#trends .nsewdrag").first.bounding_box()
    tab.mouse.move(box["x"] + 0.05 * box["width"], box["y"] + 20)
    tab.mouse.down()
    tab.mouse.move(box["x"] + 0.9 * box["width"], box["y"] + 20, steps=3)
    tab.mouse.up()
    api.expect(tab.locator("[data-field=end]")).not_to_have_value("")
    assert float(tab.input_value("[data-field=end]")) == pytest.approx(144, abs=3)
    settle(tab, "#fit", "data")
    tab.select_option("[data-field=model]", "fopdt")
    tab.click("#fit")
    settle(tab, "#fit-picture", "model")
    assert mp.load_plant(downloaded(tab, "plant.toml", tmp_path)).response(0).item() == pytest.approx(
        2, rel=0.02
    )

    tab.select_option("[data-field=terms]", "pi")
    tab.click("#tune")
    settle(tab, "#verdict .good")
    cautious = float(tab.input_value("#kp-0-0"))
    tab.fill("[data-field=ms]", "1.8")
    api.expect(tab.locator("#commands")).to_contain_text("--model-ms 1.8")
    settle(tab, "#verdict .good")
    kp = float(tab.input_value("#kp-0-0"))
    assert kp > cautious

    for line in tab.inner_text("#commands").splitlines():  # they reproduce what is on the screen
        assert main(shlex.split(line)[1:]) == 0
    assert mp.load_pid("result.json").kp.item() == pytest.approx(kp, rel=1e-3)

    tab.click("[data-step=export]")
    tab.fill("[data-field=sample_time]", "5 parsec")
    tab.keyboard.press("Enter")
    api.expect(tab.locator("#settings-error")).to_contain_text("sample_time cannot be '5 parsec'")
    for name, text in {"sample_time": "5s", "input_ranges": "-50:50", "output_ranges": "-50:50"}.items():
        tab.fill(f"[data-field={name}]", text)
    tab.select_option("[data-field=target]", "siemens-pid-compact")
    api.expect(tab.locator("#settings")).to_contain_text("TdFiltRatio")
    settle(tab, "#settings table", "export")
    assert "Gain" in downloaded(tab, "settings.csv", tmp_path).read_text("utf-8")
    assert "FUNCTION_BLOCK" in downloaded(tab, "pid.st", tmp_path).read_text("utf-8")
    saved = json.loads(downloaded(tab, "result.json", tmp_path).read_text("utf-8"))
    assert saved["controller"]["kp"][0][0] == pytest.approx(kp, rel=1e-3)


def test_a_verdict_belongs_to_its_gains_and_to_its_tab(new_tab):
    first, second = new_tab(), new_tab()
    first.select_option("#example", "wood_berry")
    first.click("#tune")
    settle(first, "#verdict .good", "page")
    assert "Commissioning" in first.inner_text("#tables") and "Phase" in first.inner_text("#today-tables")

    second.fill("[data-field=matrix]", "1/(s+")
    second.click("#typed")
    api.expect(second.locator("#typed-error")).to_contain_text("G[0][0]")
    second.fill("[data-field=matrix]", "exp(-s)/(5s+1)")
    second.fill("[data-field=output_names]", HOSTILE)
    second.click("#typed")
    second.click("#tune")
    settle(second, "#verdict .good")
    assert HOSTILE in second.inner_text("#gains") and HOSTILE in second.text_content("#left-plot .legend")
    assert second.locator("img[src=x]").count() == 0

    first.fill("#kp-0-0", "50")
    assert first.locator("#verdict .verdict, #tables table").count() == 0
    first.keyboard.press("Enter")
    settle(first, "#verdict .bad")
    first.reload()
    settle(first, "#verdict .bad")
    assert first.input_value("#kp-0-0") == "50" and second.locator("#verdict .good").count() == 1


def test_a_long_search_can_be_stopped(new_tab):
    rng = np.random.default_rng(0)
    gains = np.eye(8) + 0.1 * rng.normal(size=(8, 8))
    rows = [", ".join(f"{k:.2f} exp(-s)/({rng.integers(5, 12)}s+1)" for k in row) for row in gains]
    tab = new_tab()
    tab.fill("[data-field=matrix]", "\n".join(rows))
    tab.click("#typed")
    settle(tab, "#pairing table", "model_eight_loops")
    tab.click("#tune")
    api.expect(tab.locator("#progress")).not_to_have_text("Working…")
    tab.click("#stop")
    settle(tab, "#verdict .verdict", "eight_loops")
    assert "nterrupted" in tab.inner_text("#verdict")
