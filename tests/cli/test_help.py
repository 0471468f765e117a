import re

import pytest

from mimo_pid.cli import main
from mimo_pid.cli.app import verbs
from mimo_pid.cli.help import COMMON_OPTIONS


def sections(capsys, *words):
    """The first word of each row of --help, by heading."""
    assert main([*words, "--help"]) == 0
    parts = re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", capsys.readouterr().out, re.MULTILINE)
    return {title: re.findall(r"^  (\S+)", rows, re.MULTILINE) for title, rows in parts}


def test_each_verb_stands_under_one_task(capsys):
    tasks = sections(capsys)
    del tasks["Options"]
    assert "Other" not in tasks
    assert sorted(name for names in tasks.values() for name in names) == sorted(verbs())
    assert "identify" in tasks["Get a model"] and "design" in tasks["Tune"]


@pytest.mark.parametrize("verb", sorted(COMMON_OPTIONS))
def test_common_options_come_first_and_none_is_lost(capsys, verb):
    shown = sections(capsys, verb)
    assert list(shown)[-3:] == ["Options", "Output", "More options"]
    assert shown["Options"] == COMMON_OPTIONS[verb].split()
    flags = [x.opts[0] for x in verbs()[verb].params if x.param_type_name == "option" and not x.hidden]
    assert sorted(shown["Options"] + shown["Output"] + shown["More options"]) == sorted([*flags, "-h,"])


@pytest.mark.parametrize(
    ("verb", "arguments"),
    [("design", "PLANT..."), ("compare", "PLANT [CONTROLLER]..."), ("export", "SOURCE [CONTROLLER]")],
)
def test_the_usage_shows_plain_arguments(capsys, verb, arguments):
    assert main([verb, "--help"]) == 0
    text = capsys.readouterr().out
    assert text.startswith(f"Usage: mimo-pid {verb} [OPTIONS] {arguments}\n") and "str" not in re.findall(
        r"\w+", text
    )
