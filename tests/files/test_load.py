import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import savemat

from mimo_pid.errors import InputError
from mimo_pid.files import examples, load_controller, load_plant, read_text
from mimo_pid.models import PID, Element

TOML = 'name = "Kühler – 5°"\ninputs = ["débit"]\nG = [["2 exp(-3 s)/(5 s + 1)"]]\n'
JSON = '{"name": "Kühler – 5°",\n"inputs": ["débit"],\n"G": [[{"num": [2], "den": [5, 1], "delay": 3}]]}'
LAG = Element(2, [5, 1], 3)


@pytest.mark.parametrize("text", [TOML, JSON], ids=["toml", "json"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_line_ends_and_key_case_read_like_the_clean_file(tmp_path, text, encoding):
    text = text.replace("name", "NAME").replace("G", "g").replace("num", "Num").replace("\n", "\r\n")
    (tmp_path / "plant.txt").write_bytes(text.encode(encoding))
    plant = load_plant(tmp_path / "plant.txt")
    assert (plant.name, plant.inputs, plant.elements) == ("Kühler – 5°", ("débit",), ((LAG,),))


@pytest.mark.parametrize(
    "source",
    [
        "2e^-3s/(5s+1)",
        LAG,
        LAG.system,
        [[LAG]],
        np.array([["2e^-3s/(5s+1)"]]),
        {"G": "2/(5s+1)", "InputDelay": 1, "output delay": [2], "note": None},
        {"a": -0.2, "b": 0.4, "c": 1, "input_delay": 3},
        {"status": "optimal", "plant": {"G": [[LAG]]}},
        SimpleNamespace(plant=load_plant(LAG)),
    ],
    ids=lambda source: type(source).__name__,
)
def test_every_kind_of_source(source):
    assert load_plant(source).response(1j)[0, 0] == pytest.approx(2 * np.exp(-3j) / (5j + 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("G = [[1, 2], [3]]", "ragged: G[1]"),
        ("A = [[1, 2], [3]]", "A[1]: The matrix is ragged"),
        ("G = [1, 2]", "list of rows"),
        ("G = [[1]]\nimputs = ['a']", "Did you mean 'inputs'?"),
        ("G = [[{num = 1, dealy = 2}]]", "G[0][0]: Unknown key 'dealy'. Did you mean 'delay'?"),
        ("G = [[{den = 1}]]", "'num' is missing"),
        ("G = [[1, '1/(x+1)']]", "G[0][1]: 'x' has no meaning"),
        ("G = [[nan]]", "G[0][0]: 'nan' is not a finite"),
        ('{"A": [[NaN]]}', "A[0][0]: 'nan' is not a finite"),
        ("G = [[true]]", "not a finite"),
        ("G = [[1e300]]", "1e100"),
        ("G = [[{num = 1, den = [1e-300, 1]}]]", "1e-100"),
        ("G = [[{num = 1, delay = -2}]]", "negative"),
        ("G = 'exp(-3s)'\ninput_delay = -1", "negative"),
        ("G = [['s + 1']]", "improper"),
        ("G = [[1]]\ng = [[2]]", "are the same"),
        ("G = [[1]]\nG = [[2]]", "line 2"),
        ('{"G": [[1]], "G": [[2]]}', "twice"),
        ("G = [[1]]\nA = [[1]]", "A cannot be used together with G"),
        ("A = [[1]]\nB = [[1]]", "lacks the matrix C"),
        ("G = [[1/(s+1)]]", "double quotes"),
        ("G = [[“1/s”]]", "curly"),
        ("G = [[.5]]", "0.5"),
        ("G = [[1]", "line 1"),
        ('{"G": [[1]],}', "no comma after the last"),
        ("format = 2\nnew = 1", "Upgrade"),
        ("kp = 1", "Give the plant first"),
        ("", "no keys"),
        ("G = [[1]]\nname = [1]", "name: This must be one piece of text"),
        ('"\\u001b[2J" = 1', "Unknown key '\\x1b[2J'"),
        pytest.param("G = " + "[" * 5000, "nested", id="deep toml"),
        pytest.param('{"G": ' + "[" * 5000, "nested", id="deep json"),
        pytest.param("G = " + "9" * 5000, "digits", id="long number"),
        pytest.param(f"G = [{[1] * 101}]", "limit is 100", id="wide"),
    ],
)
def test_bad_plant_files_name_the_file_and_the_cause(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=r"bad\.toml: .*" + re.escape(message)):
        load_plant(tmp_path / "bad.toml")


def test_files_that_are_not_there_or_not_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "column.toml").write_bytes(b"PK\x03\x04\x00\x81" * 9)
    for source, message in {
        "wood_bery": "Did you mean 'wood_berry'",
        "colum.toml": "Did you mean 'column.toml'",
        "best.toml": "no such file. Check the path",
        "plants (old)/a.toml": "no such file",
        "column.toml": "not a text file",
        ".": "directory",
    }.items():
        with pytest.raises(InputError, match=message):
            load_plant(source)
    with pytest.raises(InputError, match="limit"):
        read_text("column.toml", limit=10)


def test_mixed_and_foreign_code_pages(tmp_path):
    (tmp_path / "mixed").write_bytes("Kühler Süd ".encode() + "5°".encode("cp1252"))
    assert read_text(tmp_path / "mixed") == "Kühler Süd 5°"
    for text, encoding in (("колонна", "cp1251"), ("精馏塔", "gbk")):
        (tmp_path / "foreign").write_bytes(f"G = 1\nname = '{text}'".encode(encoding))
        with pytest.raises(InputError, match=r"line 2: .*as UTF-8"):
            read_text(tmp_path / "foreign")


def test_a_file_wins_over_an_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_plant("Wood-Berry").outputs == ("top", "bottom")
    (tmp_path / "wood_berry").write_text("G = 7")
    assert load_plant("wood_berry").elements == ((Element(7),),)


def cells(*items):
    row = np.empty((1, len(items)), dtype=object)
    for k, item in enumerate(items):
        row[0, k] = item
    return row


@pytest.mark.parametrize(
    "variables",
    [
        {"num": cells([0, 2.0], 4.0), "den": cells([5.0, 1], 1.0), "delay": [[3, 0]]},
        {"num": cells(2.0, 4.0), "den": cells([5.0, 1], 1.0), "InputDelay": [[3], [0]]},
        {"G": cells("2exp(-3s)/(5s+1)", 4.0)},
        {"G": cells({"num": 2, "den": [5, 1], "delay": 3}, "4")},
        {"plant": {"G": cells("2exp(-3s)/(5s+1)", "4")}},
    ],
)
def test_matlab_layouts(tmp_path, variables):
    savemat(tmp_path / "p.mat", variables)
    assert load_plant(tmp_path / "p.mat").elements == ((LAG, Element(4)),)


def test_archives_that_cannot_be_read(tmp_path):
    np.savez(tmp_path / "pickled.npz", G=np.array([{}], dtype=object))
    np.savez(tmp_path / "unfit.npz", num=np.ones((2, 2, 1)), den=np.ones((3, 1, 2)))
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file")
    (tmp_path / "cut.mat").write_bytes(b"MATLAB 5.0")
    causes = {
        "pickled.npz": "plain arrays",
        "unfit.npz": "do not fit",
        "new.mat": "-v7",
        "cut.mat": "readable",
    }
    for name, message in causes.items():
        with pytest.raises(InputError, match=f"{name}: .*{message}"):
            load_plant(tmp_path / name)


@pytest.mark.parametrize(
    ("source", "gains"),
    [
        ({"Kp": 2, "KI": "0.5"}, (2, 0.5, 0, 0)),
        ({"Kc": 2, "Ti": 4, "Td": 3, "Tf": 0.1}, (2, 0.5, 6, 0.1)),
        ({"kc": 2, "ti": [[None]]}, (2, 0, 0, 0)),
        ({"form": "Series", "kc": 2, "ti": 4, "td": 1}, (2.5, 0.5, 2, 0)),
        ({"format": 1, "plant": {}, "controller": {"kp": 2}}, (2, 0, 0, 0)),
        (SimpleNamespace(controller=PID(kd=1)), (0, 0, 1, 0)),
    ],
)
def test_controller_sources(source, gains):
    pid = load_controller(source)
    assert tuple(x.item() for x in (pid.kp, pid.ki, pid.kd, pid.tf)) == gains


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"status": "not_found", "controller": None}, "no controller .its status is not_found"),
        (SimpleNamespace(controller=None), "no controller"),
        ({"kp": 1, "ti": 2}, "one form"),
        ({"kp": 1, "kii": 2}, "Did you mean 'ki'"),
        ({"kp": [[1, "1,5"]]}, r"kp\[0\]\[1\].*decimal point"),
        ({"kp": []}, "kp is empty"),
        ({"G": 1}, "a plant and no controller"),
        ("wood_berry", "wood_berry:BLT"),
        ("wood_berry:BTL", "Did you mean 'BLT'"),
        ("tyreus:BLT", "no named controllers"),
        (None, "not a controller"),
    ],
)
def test_bad_controllers(source, message):
    with pytest.raises(InputError, match=message):
        load_controller(source)


def test_the_list_of_examples():
    listed = {entry["name"]: entry for entry in examples().to_dict()["examples"]}
    assert listed["wood_berry"]["size"] == [2, 2]
    assert "BLT" in listed["wood_berry"]["controllers"]
    assert all(entry["source"] and entry["title"] for entry in listed.values())
    assert "wood_berry" in repr(examples())


def test_examples_match_the_published_numbers(shared_data):
    book = json.loads((shared_data / "process_plants.json").read_text())
    for name, entry in book.items():
        plant = load_plant(name)
        for key, rows in (("G", entry["G"]), ("Gd", book.get(f"{name}_disturbance", {}).get("G", []))):
            for ours, theirs in zip(plant.to_dict().get(key, []), rows, strict=True):
                for g, h in zip(ours, theirs, strict=True):
                    assert all(g[part] == pytest.approx(h[part], rel=1e-12) for part in h), name
        assert (plant.time_unit or "unspecified") == entry["time_unit"]
        for label, gains in entry.get("published", {}).items():
            pid = load_controller(f"{name}:{label.upper()}").to_dict()
            assert pid == {key: gains[key] for key in ("kp", "ki", "kd", "tf")}
