"""Each option with the same text, through the command line and through Python."""

import contextlib
import io
import json
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest

import mimo_pid as mp
from mimo_pid.cli import main
from mimo_pid.cli.app import verbs

FUNCTIONS = {
    "margins": "loop_margins",
    "ranges": "stabilizing_ranges",
    "sync": "synchronize",
    "study": "run_study",
    "solvers": "compare_solvers",
}
# These name files to write, which Python does with methods of the result. The last two need a server.
LEFT_OUT = {
    "--json",
    "--out",
    "--report",
    "--csv",
    "--code",
    "--log",
    "--write-sdpa",
    "--scheduler",
    "--port",
}
LEFT_OUT |= {"--print-spec"}  # in Python it is a function of its own, structure_spec

LABELS = {"inputs": ["Q1 [%]", "Q2 [%]"], "outputs": ["T1 [°C]", "T2 [°C]"], "time_unit": "min"}
FILES = {
    "g.json": {"G": [["0.2 / (4s + 1)", "2 exp(-s) / (5s + 1)"], ["1 / (3s + 1)^2", 0]], **LABELS},
    "k.json": {"kp": [[0, 1], [0.5, 0]], "ki": [[0, 0.2], [0.1, 0]]},
    "one.json": {
        "G": "exp(-s) / (5s + 1)",
        "Gd": "1 / (5s + 1)",
        "inputs": ["Q1 [%]"],
        "outputs": ["T1 [°C]"],
        "time_unit": "min",
    },
    "pi.json": {"kp": 2, "ki": 0.4},
    "lag.json": {"A": 1, "B": 1, "C": 1, "B1": 1, "C1": [[1], [0]], "D12": [[0], [1]], "time_unit": "min"},
    "spec.json": {
        "minimize": [{"kind": "iae", "from": "r", "to": "r - y"}],
        "require": [{"kind": "gain", "from": "r", "to": "r - y", "max": 1.6}],
        "equations": ["e = r - y", "u = C e"],
        "blocks": {"C": "pi"},
    },
    "forward.json": {
        "equations": ["e = r - y", "u = C e + F d"],
        "parts": {"C": {"G": "(2s + 0.4) / s"}, "F": {"G": -1}},
    },
    "error.json": {"M": 1, "N1": 0.5},
    "study.json": {"task": "analyze", "plant": ["one.json"], "controller": "pi.json"},
}
TEXTS = {
    "gains.csv": ";Q1 [%];Q2 [%]\nT1;1,5;2\nT2;3;0,5\n",
    "tank.py": "def tank(t, x, u, p):\n    return [u[0] - p.get('k', 1) * x[0]]\n",
    "small.dat-s": "1\n1\n1\n1\n0 1 1 1 2\n1 1 1 1 1\n",
}

CALLS = [
    "analyze g.json k.json --scaling none --uncertainty gain=1% --effort 0.5 --time-limit 10min",
    "compare g.json --methods simc --match-ms 1.5 --terms pi --pairing T1=Q2,T2=Q1 --scaling none"
    " --time-limit 1h",
    "design g.json --structure 0,1;1,1 --terms pid --goal load --ms 1.6 --mt 1.5 --mq 9 --tf 6s"
    " --scaling none --coupling 50% --disk-margin 0.3 --gain-limit kp[Q2,T1]=0:2 --signs 0,+;+,0"
    " --time-limit 1h",
    "design g.json --terms pi --mq 9 --pairing T1=Q2,T2=Q1 --integrity --failures 1 --start k.json",
    "design one.json --terms pi --mq 9 --sample-time 10s --overshoot 5% --uncertainty gain=5%",
    "design g.json --method multiloop --knob 1.5,2 --rule-option time_constant=2.5,6",
    "design one.json --terms pi --response-time 120s --input-range Q1=0:100 --noise T1=0.1 --input-noise 3%"
    " --integrate T1 --input-ms 1.5",
    "design one.json --terms pi --target simulink",
    "design one.json --terms pi --load-weight 70% --model-ms 1.5 --uncertainty gain=5% --retune "
    "kp=0.1,ki=0.01",
    "design one.json one.json --terms pi --schedule load=1,2",
    "experiment g.json --step Q1=2@60s --horizon 0.5h --dt 30s --noise T1=0.1 --seed 3",
    "experiment one.json --relay 1:-0.5 --hysteresis 0.01 --input Q1 --output T1",
    "experiment one.json --controller pi.json --horizon 20 --dt 1",
    "experiment g.json --plan steps --move Q1=5,Q2=4 --settling-time 0.5h --max-deviation T1=20"
    " --input-point 50 --input-range 0:100 --start-time 08:30 --time-unit min",
    "experiment tank.json --model tank.py:tank --horizon 4 --dt 0.2",
    "export g.json k.json --time-unit s --form standard --input-range 0:100 --output-range T1=0:80,T2=0:60"
    " --sample-time 5s --discretization backward --input-point Q1=40,Q2=50 --output-point 30"
    " --limit Q1=10:90 --rate-limit 2/s --tracking-time 90s --reading-margin 10% --setpoint-p T1=0.5"
    " --setpoint-d 0 --inputs Q1,Q2 --outputs T1,T2 --name heater --allow-undecided",
    "export g.json k.json --antiwindup paired --pairing T1=Q2,T2=Q1 --sample-time 5s",
    "export one.json pi.json --target simulink --sample-time 1s",
    "design one.json --spec spec.json",
    "export one.json forward.json --sample-time 30s --load-point 2",
    "export pi.json --from-time-unit min --time-unit s",
    "identify log.csv --time 1 --inputs Q1 --outputs T1 --loads D --inputs-before 0 --controller pi.json"
    " --loop open --model fopdt --process stable --noise-model white --initial-state rest --drift 0"
    " --delay-range 0:180s --input-range Q1=0:100 --output-range T1=-50:50 --start 0s --end 3300s"
    " --exclude 1500s:26 --time-unit min --layout wide --quality none --delimiter comma --decimal point"
    " --validation log.csv --time-limit 1h",
    "identify log.xlsx --sheet log --sample-time 30s --inputs Q1 --outputs T1 --end 900s --order 1 --zeros 0"
    " --method frequency --alpha 0.1 --bandwidth 0.01rad/s --time-unit min",
    "identify dated.csv --time-format dmy --time-zone UTC --setpoints SP --inputs Q1 --outputs T1"
    " --model fopdt --load-time 1800s --noise-model white --time-unit min",
    "linearize tank.py:tank --outputs h=2 --inputs q=1 --state h=1 --output-delay 30s --time-unit min"
    " --fixed k=2 --input-range 0:10 --output-range h=0:5 --noise 0.01",
    "margins one.json pi.json --at inputs --method exact --input-uncertainty 0.2 --time-limit 1h",
    "margins one.json pi.json --output-uncertainty (s+0.2)/(s+1)",
    "margins one.json pi.json --uncertainty 0.2",
    "pair g.json --top 2 --rank-by rga-number --forbid T1=Q1 --force T2=Q1 --require-integrity"
    " --frequency 0.01rad/s --time-limit 1h",
    "pair gains.csv --pairing T1=Q2,T2=Q1 --delimiter semicolon --decimal comma",
    "pair gains.xlsx --sheet gains",
    "ranges one.json pi.json --method exact --limit 20 --order ki,kp --fixed kp[Q1,T1]=1:3 --plot kp,ki"
    " --time-limit 1h",
    "ranges g.json --terms p --structure multiloop --pairing T1=Q2,T2=Q1 --tie all --relaxation auto",
    "simulate g.json k.json --step T1=2@60s --horizon 0.2h --dt 30s --noise T1=0.1 --seed 3 --limit Q1=-1:2"
    " --rate-limit 0.1/s --tracking-time 90s --setpoint-p T1=0.5 --setpoint-d 0 --manual Q1@5:400s --ideal",
    "simulate g.json k.json --horizon 5 --limit 1 --antiwindup paired --pairing T1=Q2,T2=Q1"
    " --sample-time 30s",
    "simulate tank.json pi.json --model tank.py:tank --horizon 2 --sample-time 0.5",
    "solvers --solvers clarabel --families h2 --states 2 --seed 1 --time-limit 1min --sdpa small.dat-s",
    "structure two-dof one.json --actual one.json --lambda-c 90s --lambda-f 2 --detune 1.1 --reduction pid"
    " --tf 6s --input-uncertainty 0.2 --output-uncertainty 0.1 --margins --time-limit 1h",
    "structure two-dof one.json --lambda-f 2 --order 3 --cancel 300s --ramp",
    "structure learning one.json --learning-gain 0.8 --runs 2 --duration 0.5h --trajectory 0:0,600s:1,20:1"
    " --smoothing 60s --load 15:-0.5 --limit -5:5 --noise 0.001 --cutoff 0.02/s --delay-range 50s:70s"
    " --seed 3",
    "study study.json --store kept --workers 1 --time-limit 1h --retry",
    "sync chua_8_2 --controller chua_8_2:book --method auto --noise 0.01 --mismatch 1% --duration 1 --seed 3",
    "sync chua_8_2 --terms pd --max-gain 50 --tf 0 --method book --delta1 1 --delta2 1 --duration 1"
    " --time-limit 1h",
    "synthesize lag.json --norm h2 --terms p --structure 1 --gamma 5 --decay 0.001/s --max-gain kp=10"
    " --tf 6s --lower-bound --method auto --solver clarabel --seed 3 --effort 0.1 --time-limit 1h",
    "synthesize lag.json --terms p --max-gain 3 --effort 0.1 --norm-bounded-uncertainty error.json",
    "synthesize lag.json --terms p --max-gain 3 --effort 0.1 --uncertainty error.json",
    "synthesize g.json --terms p --pairing T1=Q2,T2=Q1 --bandwidth 0.002rad/s --ws 1/(s+1) --wu 0.1 --wt 0.2"
    " --scaling none --effort 0.1 --gamma 5",
    "tradeoff one.json --ms 1.5 --terms pi --response-time 120s --load-weight 0.7",
    "tradeoff g.json --ms 1.5,1.8 --mt 1.5 --mq 9 --tf 6s --structure multiloop --pairing T1=Q2,T2=Q1"
    " --terms i --goal load --scaling none --uncertainty none --integrity --sample-time 10s --time-limit 1h",
]
VERBS = verbs()


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    import pandas as pd

    with contextlib.chdir(tmp_path_factory.mktemp("same_text")):
        for name, text in (TEXTS | {name: json.dumps(data) for name, data in FILES.items()}).items():
            Path(name).write_text(text, "utf-8")
        pd.DataFrame([[2, 1], [1, 2]], ["T1", "T2"], ["Q1", "Q2"]).to_excel("gains.xlsx", sheet_name="gains")
        time = np.arange(0, 60, 0.5)
        y = 1 - np.exp(-np.maximum(time - 3, 0) / 5) + 1 - np.exp(-np.maximum(time - 30, 0) / 2)
        y += np.random.default_rng(0).normal(0, 0.002, len(time))
        columns = {"Q1 [%]": time >= 2, "D": time >= 30, "SP": time >= 2, "T1 [°C]": y}
        log = pd.DataFrame(columns, pd.Index(time, name="time [min]"), dtype=float)
        log.to_csv("log.csv")
        log.to_excel("log.xlsx", sheet_name="log", index=False)
        log.index = pd.Index(pd.Timestamp("2025-03-01") + pd.to_timedelta(time, "min"), name="time")
        log.to_csv("dated.csv", date_format="%d/%m/%Y %H:%M:%S")
        mp.save(mp.linearize(tank(), outputs={"h": 2}, inputs={"q": 1}, state={"h": 1}), "tank.json")
        yield


def tank():
    return runpy.run_path("tank.py")["tank"]


def options_of(verb):
    return {option.opts[0]: option for option in VERBS[verb].params if option.opts[0].startswith("--")}


def in_python(line):
    """The call with the same words: each flag's text goes to the argument of that name, as it is."""
    verb, *words = shlex.split(line)
    # Text never runs code in Python or in a study file, so there a model is the function itself.
    words = [tank() if word == "tank.py:tank" else word for word in words]
    positional, named, rest = [], {}, iter(words)
    for word in rest:
        if word in options_of(verb):
            option = options_of(verb)[word]
            named[option.name] = True if option.is_flag else next(rest)
        else:
            positional.append(word)
    if verb == "design" and len(positional) > 1:  # several models are one list
        positional = [positional]
    return getattr(mp, FUNCTIONS.get(verb, verb))(*positional, **named)


def on_the_command_line(line):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        code = main([*shlex.split(line), "--json"])
    return code, json.loads(out.getvalue()) if out.getvalue() else err.getvalue()


def figures(value):
    """A result less its clock readings, and less its sentences, which name flags or arguments."""
    if isinstance(value, dict):
        return {
            key: figures(item)
            for key, item in value.items()
            if not re.search("second|_ms$|^reused$|^ran$", key)
        }
    if isinstance(value, list):
        return [figures(item) for item in value]
    return "a sentence" if isinstance(value, str) and len(value.split()) > 4 else value


def test_every_option_is_tried():
    tried = {(line.split()[0], word) for line in CALLS for word in line.split()}
    every = {(verb, flag) for verb in VERBS for flag in options_of(verb) if flag not in LEFT_OUT}
    assert sorted(every - tried) == []


@pytest.mark.parametrize("line", CALLS, ids=[f"{line.split()[0]}-{k}" for k, line in enumerate(CALLS)])
def test_the_same_text_gives_the_same_result(line):
    code, answer = on_the_command_line(line)
    assert code in (0, 1), answer
    result = in_python(line)
    assert figures(json.loads(json.dumps(result.to_dict()))) == figures(answer)
    assert result.ok == (code == 0)


@pytest.mark.parametrize(
    ("line", "flag", "argument"),
    [
        ("design g.json --sample-time 10x", "--sample-time", "sample_time"),
        ("design g.json --disk-margin much", "--disk-margin", "disk_margin"),
        ("export g.json k.json --sample-time 1s --rate-limit Q3=1", "--rate-limit", "rate_limits"),
        ("simulate g.json k.json --limit 2:1", "--limit", "limits"),
        ("identify column_test --delay-range 5", "--delay-range", "delay_range"),
        ("synthesize lag.json --max-gain kp=x", "--max-gain", "max_gain"),
        ("structure imc g.json --lambda-c 0", "--lambda-c", "lambda_c"),
        ("pair g.json --rank-by size", "--rank-by", "rank_by"),
    ],
)
def test_the_same_mistake_names_the_flag_or_the_argument(line, flag, argument):
    code, message = on_the_command_line(line)
    with pytest.raises(mp.InputError) as error:
        in_python(line)
    assert code == 2 and argument in str(error.value) and "--" not in str(error.value)
    assert str(error.value).replace(argument, flag) in message


def test_a_unit_means_the_same_in_every_verb():
    designed = mp.design("one.json", terms="pi", mq=9, sample_time="30s")
    assert designed.specification.sample_time == 0.5
    assert mp.export("one.json", "pi.json", sample_time="30s").sample_time == 0.5
    assert mp.simulate("one.json", "pi.json", horizon="600s", dt="30s").time[[1, -1]].tolist() == [0.5, 10]
    assert mp.structure("imc", "one.json", lambda_c="30s").settings["lambda_c"] == [0.5]


@pytest.mark.parametrize(
    ("verb", "options"),
    [
        (mp.design, {"terms": "i", "mq": 9}),
        (mp.synthesize, {"norm": "none"}),
        (mp.stabilizing_ranges, {"tie": "all"}),
    ],
)
def test_a_structures_name_means_the_same_in_every_verb(verb, options):
    crossed = [["1 / (4s + 1)", "2 / (5s + 1)"], ["-2 / (3s + 1)", "1 / (6s + 1)"]]  # both pairings work
    for word, used in [("multiloop", 1 - np.eye(2)), ("identity", np.eye(2))]:
        assert (verb(crossed, structure=word, **options).controller.used == used).all()


def test_a_study_file_takes_the_same_text():
    options = {"structure": "0,1;1,1", "terms": "i", "mq": "9", "sample_time": "10s", "overshoot": "5%"}
    Path("texts.json").write_text(json.dumps({"task": "design", "plant": "g.json", **options}))
    (row,) = mp.run_study("texts.json", workers=1).rows
    assert row["objective"] == pytest.approx(mp.design("g.json", **options).objective)
