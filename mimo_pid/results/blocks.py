"""The pieces that a result is shown in. They hold plain text; each renderer escapes it."""

from __future__ import annotations

import io
import math
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOT_STYLE: Any = {
    "text.parse_math": False,  # a signal named "$x$" stays text
    "axes.formatter.use_mathtext": False,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.3,
    "font.size": 9,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Verdict:
    """The answer in a sentence. `good` is None where the answer is "cannot tell"."""

    text: str
    good: bool | None


@dataclass(frozen=True)
class Text:
    """A paragraph."""

    text: str
    kind: Literal["note", "warning", "code"] = "note"


@dataclass(frozen=True)
class Table:
    """Rows under a header. A cell is text, a number, a bool or None."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def cells(self) -> list[list[str]]:
        """The rows as text."""
        return [[printable(c) if isinstance(c, str) else number(c) for c in row] for row in self.rows]


Block = Verdict | Text | Table


@dataclass(frozen=True)
class Chart:
    """A plot, drawn only when it is asked for. `draw` fills an empty figure of `size` inches."""

    title: str
    draw: Callable[[Figure], None]
    caption: str = ""
    size: tuple[float, float] = (8.0, 4.0)

    def figure(self, blank: Figure | None = None) -> Figure:
        """Draw into `blank`, or into a new figure that pyplot does not manage."""
        import matplotlib
        from matplotlib.figure import Figure
        from matplotlib.ticker import FuncFormatter, NullFormatter

        with matplotlib.rc_context(_PLOT_STYLE):
            figure = Figure() if blank is None else blank
            figure.set_size_inches(*self.size)
            figure.set_layout_engine("constrained")
            self.draw(figure)
            for axes in figure.axes:  # the default labels of a log axis are mathtext
                for axis in (axes.xaxis, axes.yaxis):
                    if axis.get_scale() == "log":
                        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
                        axis.set_minor_formatter(NullFormatter())
        return figure

    def _repr_png_(self) -> bytes:
        figure, buffer = self.figure(), io.BytesIO()
        figure.suptitle(self.title, parse_math=False)
        figure.savefig(buffer, format="png")
        return buffer.getvalue()


def number(value: Any, digits: int = 4) -> str:
    """A number, truth value or None as people read it."""
    if hasattr(value, "item"):
        value = value.item()
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return str(value)
    if isinstance(value, complex):
        return number(value.real, digits) + (f"{value.imag:+.{digits}g}j" if value.imag else "")
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    return f"{value + 0.0:.{digits}g}"


def printable(text: str) -> str:
    """Spell out the control characters, so that a name cannot drive a terminal or reorder a line."""

    def unsafe(character: str) -> bool:
        reorders = "\u202a" <= character <= "\u202e" or "\u2066" <= character <= "\u2069"
        return reorders or (character != "\n" and unicodedata.category(character) in ("Cc", "Cs"))

    return "".join(c.encode("unicode_escape").decode() if unsafe(c) else c for c in text)


def matrix_table(title: str, matrix: Any, rows: Sequence[str], columns: Sequence[str]) -> Table:
    """A matrix with named rows and columns."""
    return Table(title, ["", *columns], [[name, *row] for name, row in zip(rows, matrix, strict=True)])
