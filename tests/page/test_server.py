"""The page's server, without a browser."""

import http.client
import json
import math
import shlex

import numpy as np
import pytest

import mimo_pid as mp
from mimo_pid.cli import main


def send(server, path, body=b"", method="POST", **headers):
    connection = http.client.HTTPConnection(*server.server_address)
    connection.request(method, path, body, {name.replace("_", "-"): x for name, x in headers.items()})
    response = connection.getresponse()
    return response.status, response.read()


def ask(server, action, **fields):
    """All the parts of an answer, as one dict."""
    lines = send(server, f"/{action}/job", json.dumps(fields))[1].splitlines()
    return {key: value for line in lines for key, value in json.loads(line).items()}


def upload(server, name, text):
    return json.loads(send(server, f"/upload/{name}", text.encode())[1])["file"]


@pytest.fixture(scope="module")
def loop(server):
    plant = ask(server, "typed", matrix="exp(-s)/(4s+1)", time_unit="min")["plant"]
    file = upload(server, "today.toml", "kp = 1\nki = 0.25")
    return {"plant": plant, "controller": ask(server, "controller", plant=plant, file=file)["controller"]}


def test_it_answers_only_its_own_page(server):
    assert server.server_address[0] == "127.0.0.1"
    assert send(server, "/", method="GET")[0] == 200
    assert send(server, "/", method="GET", Host=f"other.invalid:{server.server_port}")[0] == 403
    for origin in ("http://other.invalid", "null", "http://127.0.0.1:1"):
        assert send(server, "/catalog/job", Origin=origin)[0] == 403
    assert send(server, "/../server.py", method="GET")[0] == 404


def test_a_large_upload_is_refused_unread(server):
    status, text = send(server, "/upload/big.csv", Content_Length=str(2**30))
    assert status == 413 and b"64 MiB" in text


def test_no_field_reads_a_file(server, loop, tmp_path):
    mp.save(mp.pair("wood_berry"), secret := tmp_path / "secret.json")
    vendor = upload(server, "v.json", json.dumps({"target": str(secret), "loops": []}))
    answers = [
        ask(server, "example", name=str(secret)),
        ask(server, "file", file=str(secret)),
        ask(server, "typed", matrix=str(secret)),
        ask(server, "tune", **loop, pairing=str(secret)),
        ask(server, "tune", **loop, structure=str(secret)),
        ask(server, "settings", **loop, target=str(secret)),
        ask(server, "controller", **loop, file=vendor),
        ask(server, "download", **loop, name=str(secret)),
    ]
    for answer in answers:
        assert list(answer) == ["error"] and "Internal" not in answer["error"]
        assert f"{secret}: " not in answer["error"]  # as a message about a file that was read begins


def test_an_error_names_an_upload_as_the_user_does(server):
    answer = ask(server, "file", file=upload(server, "..%2F..%2Fplant.toml", 'G = [["1/(s+"]]'))
    assert answer["error"].startswith("plant.toml: G[0][0]")


def test_edited_gains_get_their_own_verdict_and_no_code_if_unstable(server, loop):
    # The loop gain is kp exp(-s)/(4s), which is stable below 2π.
    for kp, stable in ((2 * math.pi - 0.1, True), (2 * math.pi + 0.1, False)):
        answer = ask(server, "check", **loop, gains={"kp": kp, "ki": kp / 4, "kd": 0, "tf": 0})
        assert answer["gains"]["kp"] == [[kp]] and ("verdict good" in answer["verdict"]) == stable
        assert mp.load_pid(shlex.split(answer["commands"][-1])[-1]).kp.item() == kp
    fields = loop | {"controller": answer["controller"], "sample_time": "1s"}
    assert "not proved stable" in ask(server, "download", **fields, name="pid.c")["error"]


def test_an_uncertain_plant_is_not_called_stable_for_its_model_alone(server, loop):
    file = upload(server, "g.json", json.dumps({"G": "5 exp(-s)/(4s+1)", "uncertainty": {"gain": 0.5}}))
    fields = json.dumps(loop | {"plant": ask(server, "file", file=file)["plant"]})
    verdicts = [
        json.loads(line).get("verdict") for line in send(server, "/check/job", fields)[1].splitlines()
    ]
    assert [text.split('"')[1] for text in verdicts if text] == ["verdict unsure", "verdict bad"]
    refused = ask(
        server, "download", **json.loads(fields), from_time_unit="s", sample_time="0.01s", name="pid.c"
    )
    assert "not proved stable" in refused["error"]


@pytest.mark.parametrize("load_weight", ["0.05", "", "0.95"])
def test_the_command_of_a_slider_gives_the_gains_on_the_screen(
    server, loop, load_weight, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    sliders = {"ms": "1.6", "mq": "1.5", "load_weight": load_weight}
    answer = ask(server, "tune", **loop, terms="pi", **sliders, last=loop["controller"])
    assert "verdict good" in answer["verdict"] and answer["noise_gain"] <= 1.5 * 1.001
    words = shlex.split(answer["commands"][-1])
    assert mp.load_pid(words[words.index("--retune") + 1]).ki.item() == 0.25
    mp.save(mp.load_plant({"G": "exp(-s)/(4s+1)", "time_unit": "min"}), words[2])
    assert main(words[1:]) == 0
    assert mp.load_pid("result.json").ki.tolist() == answer["gains"]["ki"]


def test_a_draft_is_not_called_stable(server, loop):
    file = upload(server, "g.json", json.dumps({"G": "exp(-s)/(4s+1)", "uncertainty": {"gain": 0.2}}))
    fields = {"plant": ask(server, "file", file=file)["plant"], "last": loop["controller"], "terms": "pi"}
    parts = map(json.loads, send(server, "/tune/job", json.dumps(fields))[1].splitlines())
    draft, final = (part for part in parts if "verdict" in part)
    assert "verdict unsure" in draft["verdict"] and "--uncertainty none" in draft["commands"][-1]
    assert "verdict good" in final["verdict"] and final["gains"]["kp"] < draft["gains"]["kp"]


def test_the_robustness_slider_speeds_a_fitted_loop_up_all_the_way(server):
    log = ask(server, "example", name=ask(server, "catalog")["logs"][0])["log"]
    fields = {"plant": ask(server, "fit", log=log)["plant"], "terms": "pi", "structure": "multiloop"}
    gains = [ask(server, "tune", **fields, ms=ms)["gains"]["ki"] for ms in ("1.35", "", "1.45")]
    assert np.all(np.diff(np.abs(np.linalg.det(gains))) > 0)


@pytest.mark.parametrize("name", ["report.html", "pid.py", "pid.c", "pid.h"])
def test_downloads(server, loop, name):
    text = ask(server, "download", **loop, sample_time="1s", name=name)["text"]
    assert {"report.html": "Commissioning", "pid.py": "def ", "pid.c": "C99", "pid.h": "#ifndef"}[
        name
    ] in text


@pytest.mark.parametrize("dated", [False, True])
def test_a_stretch_of_the_trends_is_the_stretch_that_is_fitted(server, dated):
    minutes = np.arange(60)
    y = 2 * (1 - np.exp(-np.maximum(minutes - 22, 0) / 5)) + np.random.default_rng(0).normal(0, 0.002, 60)
    stamps = [f"2025-03-01 08:{k:02}:00" if dated else str(500 + k) for k in minutes]
    rows = [f"{stamp},{int(k >= 20)},{y[k]}" for k, stamp in enumerate(stamps)]
    log = upload(server, "log.csv", "\n".join(["time,u,y", *rows]))
    time = ask(server, "trends", log=log)["outputs"][0]["x"]
    answer = ask(server, "fit", log=log, start=time[10], end=time[49], model="fopdt")
    assert "Used 40 rows" in answer["html"]


def test_the_command_refuses_a_missing_file_and_a_port_in_use(server, capsys):
    assert main(["serve", "no_such_log.csv", "--port", "0"]) == 2
    assert main(["serve", "--port", str(server.server_port)]) == 2
    assert "Cannot listen" in capsys.readouterr().err
