"""The page's last two steps: a controller with its checks, and the files to take away."""

from __future__ import annotations

import dataclasses
from typing import Any

from ..analysis import analyze, loop_margins
from ..deployment import Export, export
from ..errors import InputError, choice
from ..files import save
from ..files.inline_gains import inline_text
from ..files.target_files import target_names
from ..models import PID, Diagram, Plant, with_uncertainty
from ..options import parse_matrix
from ..report import write_report
from ..results import Block, Result, Status, Table, Text, Verdict
from ..results.render import as_html
from ..simulation import simulate
from ..tuning import Design
from .exchange import DRAWING, GAINS, PageRequest, Parts, command, curves
from .shelf import Shelved
from .sliders import slider_design

_CHECK_SECONDS = 20.0
_DRAFT = "A draft for the model alone, with which it is stable. Its uncertainty is not tested yet."
_CODE = {"pid.py": "python", "pid.c": "c", "pid.h": "h", "pid.st": "st"}
_DOWNLOADS = ("plant.toml", "result.json", "report.html", "settings.csv", *_CODE)


def tune(request: PageRequest) -> Parts:
    """A design for the sliders' demands, from the `last` gains if there are any.

    A design over an uncertainty takes several times as long, so a slider first shows that for the model
    alone.
    """
    plant = request.shelf.get(request.fields.get("plant"), Plant)
    if plant.value.uncertainty and request.text("last"):
        draft, commands = slider_design(request, plant, model_alone=True)
        if draft.controller is not None:
            key = request.shelf.put(draft.controller, "result.json", commands)
            headline: list[Block] = [Verdict(_DRAFT, None)]
            yield _loop(key, draft.controller, headline, commands) | _responses(plant.value, draft.controller)
            if draft.status == Status.INTERRUPTED:
                return
    result, commands = slider_design(request, plant)
    if result.controller is None:
        nothing: dict[str, Any] = {"controller": None, "gains": None, "steps": []}
        yield nothing | {"verdict": as_html(_headline(result)), "commands": commands}
        return
    key = request.shelf.put(result, "result.json", commands)
    noise = {
        "noise_gain": result.peaks and result.peaks.mq,
        "least_noise_gain": result.specification.least_mq,
    }
    loop = _loop(key, result.controller, _headline(result), commands)
    yield loop | noise | _responses(plant.value, result.controller)
    yield {"advice": as_html(map(Text, result.advice))}
    if result.commissioning:
        yield {"commissioning": as_html(result.commissioning.blocks())}
    yield _margins(plant.value, result.controller)


def check(request: PageRequest) -> Parts:
    """The checks of a controller on the shelf, with any edited `gains` in place of its own."""
    plant = request.shelf.get(request.fields.get("plant"), Plant)
    held = request.shelf.get(request.fields.get("controller"), Result)
    K, key, word, commands = _controller(held), request.text("controller"), held.word, plant.commands
    edited = request.fields.get("gains")
    if isinstance(edited, dict) and isinstance(K, PID):
        gains: dict[str, Any] = {name: parse_matrix(name, str(edited.get(name)), *K.shape) for name in GAINS}
        K = dataclasses.replace(K, **gains)
        word = inline_text(K)
        key = request.shelf.put(K, word, commands)
    commands = (*commands, command("analyze", plant.word, word))
    nominal = analyze(plant.value, K, time_limit=_CHECK_SECONDS, uncertainty="none")
    headline = _headline(nominal)
    uncertain = bool(nominal.stable and plant.value.uncertainty)
    if uncertain:
        headline = [Verdict("The loop is stable with the model. Its uncertainty is not tested yet.", None)]
    yield _loop(key, K, headline, commands) | (_responses(plant.value, K) if nominal.stable else {})
    if nominal.commissioning:
        yield {"commissioning": as_html(nominal.commissioning.blocks())}
        yield _margins(plant.value, K)
    if uncertain:
        request.progress("testing the uncertainty")
        yield {"verdict": as_html(_headline(analyze(plant.value, K, time_limit=_CHECK_SECONDS)))}


def _controller(held: Shelved[Result]) -> PID | Diagram:
    K = getattr(held.value, "controller", held.value)
    if not isinstance(K, PID | Diagram):
        raise InputError("There is no controller yet. Tune one first.")
    return K


def _headline(result: Result) -> list[Block]:
    """The first verdict, and the warnings."""
    blocks = result.blocks()
    verdicts: list[Block] = [block for block in blocks if isinstance(block, Verdict)]
    return verdicts[:1] + [block for block in blocks if isinstance(block, Text) and block.kind == "warning"]


def _loop(key: str, K: PID | Diagram, headline: list[Block], commands: tuple[str, ...]) -> dict[str, Any]:
    """The verdict always travels with the gains that it is for."""
    gains = {name: getattr(K, name).tolist() for name in GAINS} if isinstance(K, PID) else None
    return {"controller": key, "gains": gains, "verdict": as_html(headline), "commands": commands}


def _responses(plant: Plant, K: PID | Diagram) -> dict[str, Any]:
    try:
        run = simulate(plant, K, ideal=True)
    except InputError as error:
        return {"steps": [], "trouble": str(error)}
    steps = [
        {
            "label": scenario[0].label,
            "kind": scenario[0].kind,
            "outputs": curves(run.time, y, plant.outputs),
            "inputs": curves(run.time, u, plant.inputs),
        }
        for scenario, y, u in zip(run.scenarios, run.y, run.u, strict=True)
    ]
    return {"steps": steps}


def _margins(plant: Plant, K: PID | Diagram) -> dict[str, Any]:
    try:
        blocks = loop_margins(
            with_uncertainty(plant, "none"), K, multiloop=False, time_limit=_CHECK_SECONDS
        ).blocks()
    except InputError as error:
        return {"margins": as_html([Text(str(error), "warning")])}
    tables: list[Block] = [block for block in blocks if isinstance(block, Table)]
    return {
        "margins": as_html(tables[:1] + [x for x in blocks if isinstance(x, Text) and x.kind == "warning"])
    }


def settings(request: PageRequest) -> Parts:
    """What to type into the control system."""
    result, commands = _exported(request)
    yield {"html": as_html(result.blocks()), "ok": result.ok, "commands": commands}


def _exported(request: PageRequest) -> tuple[Export, tuple[str, ...]]:
    plant = request.shelf.get(request.fields.get("plant"), Plant)
    held = request.shelf.get(request.fields.get("controller"), Result)
    options = request.options("target", "sample_time", "input_ranges", "output_ranges", "from_time_unit")
    if "target" in options:  # any other text would name a file
        options["target"] = choice("target", options["target"], target_names())
    commands = (*held.commands, command("export", plant.word, held.word, **options))
    return export(plant.value, _controller(held), **options), commands


def _bears_uncertainty(plant: Plant, held: Shelved[Result]) -> bool:
    """A design was checked over the plant's uncertainty. Edited gains and drafts may not have been."""
    if not plant.uncertainty or isinstance(held.value, Design):
        return True
    return analyze(plant, _controller(held), time_limit=_CHECK_SECONDS).stable is True


def download(request: PageRequest) -> Parts:
    """The text of one file."""
    name = choice("The file", request.text("name"), _DOWNLOADS)
    plant = request.shelf.get(request.fields.get("plant"), Plant).value
    path = request.shelf.new_path(name)
    if name == "plant.toml":
        save(plant, path)
    elif name in ("result.json", "report.html"):
        held = request.shelf.get(request.fields.get("controller"), Result)
        result = held.value if isinstance(held.value, Design) else analyze(plant, _controller(held))
        if name == "result.json":
            save(result, path)
        else:
            with DRAWING:
                write_report(result, path, "\n".join(held.commands))
    else:
        held = request.shelf.get(request.fields.get("controller"), Result)
        exported = _exported(request)[0]
        if not (exported.ok and _bears_uncertainty(plant, held)):
            raise InputError("The loop is not proved stable, so there are no settings or code to take.")
        if name in _CODE:
            path.write_text(exported.code(_CODE[name]), "utf-8")
        else:
            exported.to_csv(path)
    text = path.read_text("utf-8")
    path.unlink()
    yield {"name": name, "text": text}
