from __future__ import annotations
import json, os, tomllib
from pathlib import Path
from typing import Any
from ..errors import InputError
from ..models import PID, Element, Plant, System
from .disk import is_file, read_text
from .formula import parse_formula


def _read(source: Any) -> Any:
    if not isinstance(source, str | os.PathLike):
        return source
    path = source if is_file(source) else Path(__file__).parent / "bundled" / f"{source}.toml"
    text = read_text(path if is_file(path) else source)
    return json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)


def _rows(rows: Any) -> Any:
    rows = [[rows]] if isinstance(rows, str) else rows
    return [
        [parse_formula(g) if isinstance(g, str) else Element(**g) if isinstance(g, dict) else g for g in r]
        for r in rows
    ]


def load_plant(source: Any) -> Plant:
    """A plant from a file, an example's name, a dict or formulas."""
    source = getattr(source, "plant", source)
    if isinstance(source, Plant):
        return source
    if isinstance(source, System | Element):
        return Plant(source)
    if isinstance(source, list) or (isinstance(source, str) and "(" in source):
        return Plant(_rows(source))
    data = _read(source)
    data = {k: v for k, v in data.get("plant", data).items() if k not in ("format", "controllers")}
    if "Gd" in data:
        data["Gd"] = _rows(data["Gd"])
    return Plant(_rows(data.pop("G")), **data) if "G" in data else Plant.from_state_space(**data)


def load_controller(source: Any) -> PID:
    """A controller from a file, a dict, a result or EXAMPLE:NAME."""
    source = getattr(source, "controller", source)
    if isinstance(source, PID):
        return source
    if isinstance(source, str) and ":" in source:
        data = _read(source.split(":")[0])["controllers"][source.split(":")[1]]
    else:
        data = _read(source)
    data = data.get("controller", data)
    if data is None:
        raise InputError("The result holds no controller.")
    return PID(**{k: data.get(k) for k in ("kp", "ki", "kd", "tf")})
