"""What every verb shares: its options, and the way it answers.

A verb is a module in `commands` like this one::

    def command(plant: PlantArgument, as_json: Json = False, out: Out = None, report: Report = None) -> None:
        '''One line for the list of verbs.'''
        from ...tuning import design

        answer(lambda: design(plant), plant=plant, as_json=as_json, out=out, report=report)
"""

from __future__ import annotations

import json
import os
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from ..errors import InputError
from ..results import Result, printable
from ..results.render import show


def _seconds(text: str | None) -> float | None:
    from ..options import parse_time_limit

    return None if text is None else parse_time_limit(text)


PlantArgument = Annotated[
    str, typer.Argument(metavar="PLANT", help="A plant file, a saved result, or the name of an example.")
]
ControllerArgument = Annotated[
    str,
    typer.Argument(
        metavar="CONTROLLER",
        help="A controller file, a saved result that holds one, or gains: 'kp=2, ki=0.5'.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object in place of the tables.")]
Out = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Save the result (.json or .toml).")]
Report = Annotated[
    Path | None, typer.Option("--report", metavar="FILE", help="Write a self-contained HTML report.")
]
TimeLimit = Annotated[
    float | None,
    typer.Option(
        "--time-limit",
        metavar="SECONDS",
        parser=str,
        callback=_seconds,
        help="Stop then, with the best checked result so far.",
    ),
]
Scaling = Annotated[
    str,
    typer.Option(
        "--scaling", metavar="auto|none", help="Measure peaks in scaled signals, or in the file's units."
    ),
]

ARGUMENTS: ContextVar[Sequence[str]] = ContextVar("arguments", default=())
"""The words of the command line that is running."""

Writer = Callable[[Any, Path], object]

_ASCII = str.maketrans({"·": "*", "–": "-", "−": "-", "─": "-", "∞": "inf", "≤": "<=", "≥": ">=", "×": "x"})
_ABOUT_PLANT = re.compile(r"\bplant\b|\bGd?[(\[]", re.IGNORECASE)
_ABOUT_CONTROLLER = re.compile(r"\bcontroller\b|\bideal derivative\b|\bwell posed\b", re.IGNORECASE)


def answer(
    compute: Callable[[], Result],
    *,
    plant: str | None = None,
    controller: str | None = None,
    inputs: Iterable[str | Path | None] = (),
    as_json: bool = False,
    out: Path | None = None,
    report: Path | None = None,
    writers: Mapping[str, tuple[Path | None, Writer]] | None = None,
) -> NoReturn:
    """Check the output paths, compute the result, write and print it, and exit with 0 or 1.

    Parameters
    ----------
    compute
        Makes the result. It runs only once every output is known to be writable.
    plant, controller, inputs
        The files that the verb reads, which no output may replace. An error about the plant or the
        controller gets that file's name.
    writers
        Further outputs, as ``{"--csv": (path, write)}`` with ``write(result, path)``.
    """
    from ..files import check_writable, save, saved_suffix

    every = {"--out": (out, save), "--report": (report, _write_report), **(writers or {})}
    outputs = {flag: (path, write) for flag, (path, write) in every.items() if path is not None}
    sources = [str(source) for source in (plant, controller, *inputs) if source is not None]
    sources += [source.rpartition(":")[0] for source in sources if ":" in source[1:]]  # FILE:CONTROLLER
    taken: dict[Path, str] = {}
    for flag, (path, write) in outputs.items():
        check_writable(path, sources)
        if write is save:
            saved_suffix(path)
        if taken.setdefault(path.resolve(), flag) != flag:
            raise InputError(f"{taken[path.resolve()]} and {flag} both name {path}. Give each its own file.")
    try:
        result = compute()
    except InputError as error:
        raise InputError(_with_file(str(error), plant, controller, sources)) from None
    try:
        for path, write in outputs.values():
            write(result, path)
    finally:  # files come first in case the pipe is closed, but a full disk must not cost the answer
        print_result(result, as_json)
    for path, _ in outputs.values():
        tell(f"Wrote {path}")
    raise typer.Exit(0 if result.ok else 1)


def print_result(result: Result, as_json: bool) -> None:
    """Print the tables, or one strict JSON object."""
    try:
        if as_json:
            print(json.dumps(result.to_dict(), allow_nan=False, indent=2), flush=True)
            return
        from rich.console import Console

        console = Console(highlight=False)
        with console.capture() as captured:
            show(result.blocks(), console)
        print(_encodable(captured.get().lstrip("\n")), end="", flush=True)
    except BrokenPipeError:  # the reader has all it wants, and the exit code still gives the answer
        discard_output()


def discard_output() -> None:
    """Send standard output nowhere, so that a closed pipe raises no error at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def tell(message: str) -> None:
    """Write a line of plain text on standard error."""
    with suppress(BrokenPipeError):
        print(printable(message), file=sys.stderr, flush=True)


def progress(quiet_for: float = 2.0, every: float = 1.0) -> Callable[[str], None]:
    """A `progress` callback that writes on standard error, but only once a run has proved long."""
    start = time.monotonic()
    due = start + quiet_for

    def note(message: str) -> None:
        nonlocal due
        now = time.monotonic()
        if now >= due:
            due = now + every
            tell(f"[{now - start:4.0f} s] {message}")

    return note


def _write_report(result: Result, path: Path) -> None:
    from ..report import write_report

    write_report(result, path, command=shlex.join(["mimo-pid", *ARGUMENTS.get()]))


def _with_file(message: str, plant: str | None, controller: str | None, sources: Sequence[str]) -> str:
    """The message, behind the names of the files that it is about unless it starts with one."""
    if message.startswith(tuple(f"{name}:" for source in sources for name in (source, Path(source)))):
        return message
    topics = ((plant, _ABOUT_PLANT), (controller, _ABOUT_CONTROLLER))
    names = dict.fromkeys(name for name, topic in topics if name and topic.search(message))
    return f"{' with '.join(names)}: {message}" if names else message


def _encodable(text: str) -> str:
    """The text, with our own symbols spelled in ASCII if the terminal lacks one."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        return text.translate(_ASCII)
    return text
