"""Bytes and text to and from the disk."""

from __future__ import annotations

import codecs
import difflib
import os
import re
import secrets
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import InputError, located, suggestion

MAX_BYTES = 64 * 2**20

PathLike = str | os.PathLike[str]

_STRAY = re.compile("[\udc80-\udcff]")
_MARKS = (  # the mark of UTF-32 begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_file(path: PathLike) -> bool:
    """Whether there is something to read at `path`: a file or a pipe."""
    full = os.path.expanduser(path)
    return os.path.exists(full) and not os.path.isdir(full)


def read_bytes(path: PathLike, limit: int = MAX_BYTES) -> bytes:
    """The content of a file of at most `limit` bytes."""
    full = Path(os.path.expanduser(path))
    try:
        with full.open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(
            f"{path}: There is no such file. {nearest_file(full) or 'Check the path.'}"
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: Cannot read it ({_reason(error)}). Name a file you can read.") from None
    if len(data) > limit:
        raise InputError(f"{path}: The file is above the limit of {limit / 2**20:g} MiB. Use a smaller one.")
    return data


def nearest_file(path: PathLike) -> str:
    """A question that offers the file in the same folder with the nearest name; empty if none is near."""
    wanted = Path(path)
    try:  # a common suffix alone is no likeness, and a report is no input
        files = [x for x in wanted.parent.iterdir() if x.suffix != ".html"]
        stems = difflib.get_close_matches(wanted.stem.casefold(), {x.stem.casefold() for x in files})
        mend = suggestion(wanted.name, [x.name for x in files if x.stem.casefold() in stems])
    except (OSError, ValueError):
        return ""
    return mend if mend.endswith("?") else ""


def read_text(path: PathLike, limit: int = MAX_BYTES) -> str:
    r"""The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ending as `\n`."""
    data = read_bytes(path, limit)
    with located(str(path)):
        try:
            text = _decoded(data)
        except UnicodeDecodeError:
            text = "\0"
        if "\0" in text:
            raise InputError("This is not a text file, or it is damaged. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > len(data[:4096]) / 4:  # in UTF-16, every other byte of ASCII text is zero
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return _legacy(data)


def _legacy(data: bytes) -> str:
    """Windows-1252, or UTF-8 with a few such bytes pasted in."""
    if b"\0" in data:
        return "\0"
    text = data.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(text))
    if len(re.findall("[^\0-\x7f]", text)) > 2 * strays:
        return _STRAY.sub(lambda byte: byte[0].encode("utf-8", "surrogateescape").decode("cp1252"), text)
    for run in re.finditer(rb"[\x80-\xff]{4,}", data):  # Western words have no such run of accents
        if len(set(run[0])) >= 4:
            line = data.count(b"\n", 0, run.start()) + 1
            raise InputError(f"line {line}: This is neither UTF-8 nor Windows-1252. Save the file as UTF-8.")
    return data.decode("cp1252")


def check_writable(path: PathLike, inputs: Iterable[Any] = ()) -> None:
    """Refuse an output that cannot be written, or that is one of `inputs` (whose non-paths are ignored)."""
    target = _target(path)
    if os.path.isdir(target) or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"{path}: This is a folder. Add the name of a file.")
    if not os.path.isdir(target.parent):
        raise InputError(f"{path}: The folder {target.parent} does not exist. Create it, or choose another.")
    for source in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        if isinstance(source, str | os.PathLike) and _same_file(target, source):
            raise InputError(f"{path}: This is also an input, and would be overwritten. Choose another name.")
    locked = os.path.exists(target) and not os.access(target, os.W_OK)
    if locked or not (_is_stream(path) or os.access(target.parent, os.W_OK | os.X_OK)):
        raise InputError(f"{path}: You have no permission to write here. Choose another place.")


def write_atomic(path: PathLike, content: str | bytes) -> None:
    """Write a file whole or not at all. Text is written as UTF-8; links and permissions are kept."""
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    try:
        if _is_stream(path):  # a pipe or a device must not be replaced by a file
            Path(path).write_bytes(data)
        else:
            check_writable(path)
            _replace(_target(path), data)
    except OSError as error:
        raise InputError(f"{path}: Cannot write it ({_reason(error)}). Choose another place.") from None


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _target(path: PathLike) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _is_stream(path: PathLike) -> bool:
    return is_file(path) and not os.path.isfile(os.path.expanduser(path))


def _same_file(target: Path, source: PathLike) -> bool:
    """Whether `source`, which may be written FILE:NAME, is the file `target`."""
    names = (os.fspath(source), os.fspath(source).rpartition(":")[0])
    return is_file(target) and any(is_file(name) and target.samefile(_target(name)) for name in names)


def _reason(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error).lower()
