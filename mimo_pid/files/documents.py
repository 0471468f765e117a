"""TOML, JSON, .mat and .npz files as dicts."""

from __future__ import annotations

import json
import math
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, located
from ..results import printable
from .binary import BINARY_SUFFIXES, decode_binary
from .disk import PathLike, read_bytes, read_text
from .formula import caret

FORMAT = 1
MAX_DEPTH = 32
NULL_MARK = {"null": "nan"}
"""TOML has no null. In a file with this key, each nan stands for one."""

_STRING_OR_SPACE = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\\n])*"?'
    r"|'''.*?'{3,5}|'[^'\n]*'?|#[^\n]*"
    r"|(?P<space>[\u00a0\u2000-\u200b\u202f\u205f\u2060\u3000\ufeff])",
    re.DOTALL,
)


def read_document(path: PathLike) -> dict[str, Any]:
    """The keys and values of a file. Its `format` is checked, and left out."""
    suffix = Path(path).suffix.lower()
    content = read_bytes(path) if suffix in BINARY_SUFFIXES else read_text(path)
    with located(str(path)):
        return _checked(
            decode_binary(content, suffix) if isinstance(content, bytes) else _parse(content, suffix)
        )


def document_in(text: str) -> dict[str, Any]:
    """The keys and values of a text in TOML or JSON, as `read_document` gives them."""
    return _checked(_parse(text, ""))


def _checked(data: Any) -> dict[str, Any]:
    if not isinstance(data, dict) or not data:
        raise InputError('The file has no keys. Give names and values, such as G = [["1/(s + 1)"]].')
    nulls = NULL_MARK.items() <= data.items()
    data = {key: _restored(value, nulls, 1) for key, value in data.items() if not (nulls and key == "null")}
    return without_format(data)


def folded(key: Any) -> str:
    """A key without its letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", str(key)).casefold()


def without_format(data: Mapping[str, Any]) -> dict[str, Any]:
    """The document less its `format`, which must be one that this version reads."""
    for key, value in data.items():
        if folded(key) == "format" and value is not None and str(value).strip() not in ("1", "1.0"):
            if isinstance(value, int | float) and value > FORMAT:
                raise InputError(
                    f"The file has format = {value}, but this version reads {FORMAT}. Upgrade mimo-pid."
                )
            raise InputError(f"format cannot be {value!r:.40}. Write format = {FORMAT}, or leave it out.")
    return {key: value for key, value in data.items() if folded(key) != "format"}


def _with_plain_spaces(text: str) -> str:
    """The text with a blank for each no-break or other unusual space that is outside strings and comments."""
    return _STRING_OR_SPACE.sub(lambda found: " " if found["space"] else found[0], text)


def _parse(text: str, suffix: str) -> Any:
    if not text.isascii():  # pasted from a web page or a word processor
        text = _with_plain_spaces(text)
    is_json = text.lstrip().startswith("{") or (suffix == ".json" and text.strip())
    try:
        return json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except json.JSONDecodeError as error:
        raise _syntax_error("JSON", error.msg.removesuffix(" at"), text, error.lineno, error.colno) from None
    except tomllib.TOMLDecodeError as error:
        cause, _, where = str(error).rpartition(" (at ")
        lines = text.rstrip().split("\n")
        line, column = map(int, re.findall(r"\d+", where) or (len(lines), len(lines[-1]) + 1))
        raise _syntax_error("TOML", cause, text, line, column) from None
    except RecursionError:
        raise _too_deep() from None
    except InputError:
        raise
    except ValueError:  # Python's limit on the digits of an integer
        raise InputError("A number has thousands of digits. Shorten it.") from None


def _syntax_error(language: str, cause: str, text: str, line: int, column: int) -> InputError:
    row = text.split("\n")[line - 1]
    here = row[column - 1 : column]
    if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
        mend = "Give each key once."
    elif here and here in "“”„‘’":
        mend = 'Replace the curly quotes with straight ones (").'
    elif here and not here.isascii():
        mend = f"Replace the character U+{ord(here):04X} with a plain space, sign or letter."
    elif "\\" in row[max(column - 3, 0) : column]:
        mend = "Write a backslash twice."
    elif re.search(r"(?<![0-9])\.[0-9]|[0-9]\.(?![0-9])", row[max(column - 3, 0) : column + 1]):
        mend = "Give a number digits on both sides of its point, as in 0.5."
    else:
        mend = "Put names and formulas in double quotes, separate entries with commas and close each bracket."
        if language == "JSON":
            mend += " JSON allows no comment, and no comma after the last entry."
    return InputError(
        f"line {line}, column {column}: This is not valid {language} ({printable(cause)}). {mend}\n"
        + caret(row, column - 1)
    )


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"The key '{printable(key)}' is given twice. Keep one.")
        table[key] = value
    return table


def _restored(value: Any, nulls: bool, depth: int) -> Any:
    if depth > MAX_DEPTH:
        raise _too_deep()
    if isinstance(value, dict):
        return {key: _restored(item, nulls, depth + 1) for key, item in value.items()}
    if isinstance(value, list):
        return [_restored(item, nulls, depth + 1) for item in value]
    return None if nulls and isinstance(value, float) and math.isnan(value) else value


def _too_deep() -> InputError:
    return InputError(f"Lists and tables are nested more than {MAX_DEPTH} deep. Remove some brackets.")
