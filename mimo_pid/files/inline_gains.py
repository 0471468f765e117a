"""A PID written in one line with the keys of a controller file, as in "kp=2, ki=0.5"."""

from __future__ import annotations

import json
import re
from typing import Any

from ..models import PID
from ..results import jsonable
from .documents import document_in

_KEY = r"[A-Za-z_]\w*\s*="


def is_inline(text: str) -> bool:
    """Whether the text begins like gains and does not end like the name of a file."""
    return bool(re.match(rf"\s*{_KEY}", text)) and not re.search(r"\.[A-Za-z]{2,5}(:.*)?$", text)


def inline_keys(text: str) -> dict[str, Any]:
    """The keys and values. Commas, semicolons or spaces part them, and each value is written as in TOML."""
    return document_in(re.sub(rf"[,;\s](?={_KEY})", "\n", re.sub(r"\s*([,;])\s*", r"\1", text.strip())))


def inline_text(K: PID) -> str:
    """The line that `inline_keys` reads as exactly this controller."""
    values = {key: x for key, x in jsonable(K.to_dict()).items() if isinstance(x, list | float)}
    return ", ".join(f"{key}={json.dumps(x, separators=(',', ':'))}" for key, x in values.items())
