"""A spreadsheet-like file (delimited text or a workbook) as rows of cells, and its cells as numbers.

Lines that start with "#", "% " or "//" are comments. One decimal mark holds for the whole file, and the other
may group thousands. If the only evidence is like 1,234, the file is refused until `decimal` settles it; but
1,234 between semicolons, and 1.234 between other delimiters, count as decimals.
"""

from __future__ import annotations

import contextlib
import csv
import gc
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, argument, choice, located
from ...models.arrays import Array
from ...results import printable
from ..disk import PathLike, read_bytes, read_text
from .clock import stamp_kind
from .workbook import read_sheet

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
GRID_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xls", ".xlsb", ".ods", *WORKBOOK_SUFFIXES)
MAX_CELLS = 20_000_000
MAX_TABLE_BYTES = 256 * 2**20  # a million rows of a historian's export in UTF-16
_SHARED_CELLS = 50_000  # recent cells that a later, equal one shares its memory with
_MAX_COMMENTS = 1000  # lines from the first row, within which a comment may be the heading

Cell = str | float
"""Text without its quotes and outer blanks ("" if empty), or a workbook's number. A date is ISO text."""

_DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "blank": " "}
_MARKS = {"point": ".", "comma": ","}
_ALIASES = {"\\t": "tab", "space": "blank", "dot": "point"}
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%[% ]|//)[#%\s]*")
_SIGNS = str.maketrans("−–‐‑－＋dD", "-----+ee")  # Fortran writes 1.5D+03
_SHAPE = str.maketrans("23456789", "11111111")  # only a zero matters to how a number may be read
_SPACERS = " \u00a0\u202f\u2009'’"


def _grammar(mark: str, spacers: str = _SPACERS) -> str:
    """The numbers whose decimal mark is `mark`. The other mark, or a spacer, may group the thousands."""
    other = "," if mark == "." else "."
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{spacers}][0-9]{{3}})+)"
    sign = "[-+−–‐‑－＋]?"
    return rf"{sign}(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD]{sign}[0-9]+)?"


_NUMBER = {mark: re.compile(_grammar(mark)) for mark in ".,"}
_UNGROUP = {
    ".": _SIGNS | str.maketrans("", "", "," + _SPACERS),
    ",": _SIGNS | str.maketrans(",", ".", "." + _SPACERS),
}
_UNSPACED = re.compile(f"(?:{_grammar('.', _SPACERS[1:])}|{_grammar(',', _SPACERS[1:])})(?<!,)")


@dataclass(frozen=True, eq=False)
class CellGrid:
    """The rows that are neither empty nor comments, each without its trailing empty cells.

    `lines[k]` is the line of the file, or the row of the sheet, where `rows[k]` starts, counted from 1.
    `comments` holds the comment lines by their numbers, each split like a row, since one may be the header.
    `uncomputed` gives the line of the first formula without a stored value, for each column that has one.
    Every error starts with the file's name.
    """

    path: str
    rows: list[list[Cell]]
    lines: list[int]
    delimiter: str | None = None
    sheet: str | None = None
    stated_decimal: str | None = None
    comments: Mapping[int, Sequence[str]] = field(default_factory=dict)
    uncomputed: Mapping[int, int] = field(default_factory=dict)

    @property
    def comment(self) -> Sequence[str]:
        """The comment just above the first row, where `numpy.savetxt` puts the header."""
        return self.comments.get(self.lines[0] - 1, ())

    def place(self, row: int, column: int | None = None) -> str:
        """The file and the position of `rows[row][column]`, to start a message."""
        if self.sheet is None:
            across = "" if column is None else f", column {column + 1}"
            return f"{self.path}: line {self.lines[row]}{across}"
        from openpyxl.utils import get_column_letter

        kind = "row " if column is None else f"cell {get_column_letter(column + 1)}"
        return f"{self.path}: sheet '{printable(self.sheet)}', {kind}{self.lines[row]}"

    def require_computed(self, columns: Iterable[int] | None = None) -> None:
        """Refuse formulas without values in some `columns`, by default in any."""
        for k in self.uncomputed if columns is None else columns:
            if k in self.uncomputed:
                place = replace(self, lines=[self.uncomputed[k]]).place(0, k)
                raise InputError(
                    f"{place}: This formula has no stored value, as when a program wrote the workbook. "
                    "Open and save it in a spreadsheet, or write plain numbers."
                )

    def column(self, index: int, start: int = 0, stop: int | None = None) -> list[Cell]:
        """One cell from each of `rows[start:stop]`; "" where a row is too short."""
        return [row[index] if index < len(row) else "" for row in self.rows[start:stop]]

    def number(self, cell: Cell) -> float:
        """The cell's value; NaN if it is empty, text or not finite."""
        if isinstance(cell, str):
            mark = self.decimal
            cell = float(cell.translate(_UNGROUP[mark])) if _NUMBER[mark].fullmatch(cell) else math.nan
        return cell if math.isfinite(cell) else math.nan

    def numbers(self, cells: Sequence[Cell]) -> Array:
        """`number` of each cell of a row or a column."""
        try:
            text = "\n".join(cells)  # type: ignore[arg-type]
            if not re.search(rf"[^-+0-9eE\n{self.decimal}]", text):
                values = np.array([float(x or "nan") for x in text.replace(",", ".").split("\n")]).reshape(
                    len(cells)
                )
                return np.where(np.isfinite(values), values, np.nan)
        except (TypeError, ValueError):
            pass
        known = {cell: self.number(cell) for cell in set(cells)}
        return np.array([known[cell] for cell in cells], dtype=float)

    @cached_property
    def decimal(self) -> str:
        """The decimal mark of the whole file. An InputError if its numbers disagree, or do not tell."""
        if self.stated_decimal:
            return self.stated_decimal
        texts = self._marked_shapes()
        if self.delimiter != ";" and not any("," in cell for cell in texts):
            return "."
        point, comma = _NUMBER["."].fullmatch, _NUMBER[","].fullmatch
        found: dict[tuple[bool, bool], str] = {}  # by the marks that can read it, the first such cell
        for cell in texts:
            found.setdefault((bool(point(cell)), bool(comma(cell))), cell)
        pointed, commaed, either = (found.get(key) for key in ((True, False), (False, True), (True, True)))
        mend = f"which with {argument('decimal', 'point')} or {argument('decimal', 'comma')}"
        if pointed and commaed:
            pointed, commaed = self._example(pointed), self._example(commaed)
            raise InputError(
                f"{self._find(commaed)}: '{commaed}' has a decimal comma, but '{pointed}' "
                f"({self._find(pointed).removeprefix(f'{self.path}: ')}) has a decimal point. "
                f"Use one mark in the whole file. Or, if one of them is no number: say {mend}."
            )
        if either and not (pointed or commaed):
            marks = {mark for cell in texts for mark in ".," if mark in cell and point(cell)}
            if marks == {","} and self.delimiter == ";":  # the comma is why the file has semicolons
                return ","
            if marks == {"."} and self.delimiter != ";":
                return "."
            either = self._example(either)
            readings = (float(either.translate(_UNGROUP[mark])) for mark in ".,")
            raise InputError(
                f"{self._find(either)}: '{either}' may be {' or '.join(f'{x:g}' for x in readings)}, "
                f"and no other number in the file tells. Say {mend}."
            )
        return "," if commaed else "."

    def _marked_shapes(self) -> dict[str, None]:
        """The shapes of the cells that hold a point or a comma, in the order of their first cells."""
        shapes: dict[str, None] = {}
        for first in range(0, len(self.rows), _SHARED_CELLS):
            cells: list[Any] = list(itertools.chain.from_iterable(self.rows[first : first + _SHARED_CELLS]))
            if self.delimiter is None:  # a workbook or a frame also has cells that are numbers
                cells = [cell for cell in cells if isinstance(cell, str)]
            shapes |= dict.fromkeys("\0".join(cells).translate(_SHAPE).split("\0"))
        return {shape: None for shape in shapes if "," in shape or "." in shape}

    def _example(self, shape: str) -> str:
        cells = itertools.chain.from_iterable(self.rows)
        return next(cell for cell in cells if isinstance(cell, str) and cell.translate(_SHAPE) == shape)

    def _find(self, cell: str) -> str:
        return next(self.place(k, row.index(cell)) for k, row in enumerate(self.rows) if cell in row)


def read_grid(
    path: PathLike,
    *,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> CellGrid:
    """The cells of a text table or of one sheet of an .xlsx workbook.

    Parameters
    ----------
    sheet
        A name, or a position from 1. It is needed where several visible sheets hold data.
    delimiter
        "comma", "semicolon", "tab", "bar", "blank" or one character. By default a first line `sep=;` says,
        or else the one that makes most sense of the numbers.
    decimal
        "point" or "comma" (or the character). By default the file's numbers say.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "log.csv").write_text("t;y\\n0;1,5\\n1;-2\\n")
    ...     grid = read_grid(pathlib.Path(folder, "log.csv"))
    >>> grid.rows[0], grid.numbers(grid.column(1, start=1)).tolist()
    (['t', 'y'], [1.5, -2.0])
    """
    mark = None if decimal is None else _character("decimal", decimal, _MARKS)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        delimiter = _character("delimiter", delimiter, _DELIMITERS)
    name, suffix = printable(str(path)), Path(path).suffix.lower()
    comments: dict[int, list[str]] = {}
    uncomputed: dict[int, int] = {}
    if suffix in (".xls", ".xlsb", ".ods"):
        raise InputError(f"{name}: A {suffix} workbook cannot be read. Save it as .xlsx or .csv.")
    content = (
        read_bytes(path) if suffix in WORKBOOK_SUFFIXES else read_text(path, MAX_TABLE_BYTES).split("\n")
    )
    with located(name):
        if isinstance(content, bytes):
            title, rows, uncomputed = read_sheet(content, sheet, MAX_CELLS)
            numbered, delimiter = _filled(enumerate(rows, 1)), None
        elif sheet is not None:
            raise InputError(f"Only an .xlsx workbook has sheets. Leave out {argument('sheet')}.")
        else:
            title, (delimiter, comments, numbered) = None, _text(content, delimiter, mark)
        if not numbered and not uncomputed:
            raise InputError("There are no cells to read. Give a table with one row on each line.")
    grid = CellGrid(
        name, list(numbered.values()), list(numbered), delimiter, title, mark, comments, uncomputed
    )
    if not numbered:
        grid.require_computed()
    return grid


def _character(option: str, value: str, known: dict[str, str]) -> str:
    return value if value in known.values() else known[choice(option, _ALIASES.get(value, value), known)]


def _filled(rows: Iterable[tuple[int, list[Any]]]) -> dict[int, list[Cell]]:
    """The rows that hold something, by line."""
    kept, cells = {}, 0
    for line, row in rows:
        cells += len(row) + 1
        if cells > MAX_CELLS:
            raise InputError(f"There are more than {MAX_CELLS:,} cells. Keep only the part that you need.")
        while row and row[-1] == "":
            row.pop()
        if row:
            kept[line] = row
    return kept


def _text(
    lines: list[str], delimiter: str | None, mark: str | None
) -> tuple[str, dict[int, list[str]], dict[int, list[Cell]]]:
    comments = {}
    if stated := re.fullmatch(r'"?sep=([^"])"?[,;\s]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or stated[1], ""
    for k, line in enumerate(lines):
        if start := _COMMENT.match(line):
            comments[k + 1], lines[k] = line[start.end() :], ""
    delimiter = delimiter or _sniff([line for line in lines if line.strip()], mark)
    with _without_collection():
        rows = _filled(_split(lines, delimiter))
    first = next(iter(rows), 0)
    near = [line for line in comments if abs(line - first) <= _MAX_COMMENTS]
    return delimiter, {k: next(_split([comments[k]], delimiter, strict=False))[1] for k in near}, rows


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """A million new rows would set the garbage collector off again and again, to find nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _split(lines: Sequence[str], delimiter: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """Each record with its first line. A quoted cell may span lines."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    first = 1
    recent: dict[str, str] = {}
    try:
        for row in reader:
            several = reader.line_num > first
            if strict and several and "".join(lines[first - 1 : reader.line_num]).count('"') % 2:
                raise csv.Error
            if len(recent) > _SHARED_CELLS:
                recent.clear()
            row = list(map(str.strip, row))
            yield first, list(map(recent.setdefault, row, row))
            first = reader.line_num + 1
    except csv.Error:
        if strict:
            raise InputError(
                f"line {first}: A quote opens here and does not close, or a cell is far too long. "
                "Close or remove the quote."
            ) from None
        yield first, []


def _sniff(lines: list[str], mark: str | None) -> str:
    """The delimiter that leaves most digits in numbers and time stamps; a rare one gets the benefit."""
    sample = [line[:5000] for line in lines[:: max(1, len(lines) // 200)]]
    digits, shares = {}, {}
    spaced = (_NUMBER["."].fullmatch, _NUMBER[","].fullmatch)
    for delimiter in _DELIMITERS.values():
        rows = [next(_split([line], delimiter, strict=False))[1] for line in sample]
        tests = spaced if delimiter in ";|" else (_UNSPACED.fullmatch,)  # "1,5 200,5" holds no "5 200"
        numeric = "".join(
            cell for row in rows for cell in row if any(test(cell) for test in (*tests, stamp_kind))
        )
        digits[delimiter] = len(re.findall("[0-9]", numeric))
        shares[delimiter] = sum(len(row) > 1 for row in rows) / max(1, len(rows))
    if mark == "," and digits[" "] >= digits[","]:
        shares[","] = 0
    splitting = [delimiter for delimiter, share in shares.items() if share > 0]
    best = max((digits[delimiter] for delimiter in splitting), default=0)
    for delimiter in splitting:
        rare = delimiter in "\t;|" and shares[delimiter] > 0.5
        if digits[delimiter] >= best * (0.6 if rare else 1):
            return delimiter
    return "\t"
