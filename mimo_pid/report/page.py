"""The sections of a report as a page."""

from __future__ import annotations

import io
import os
import re
import warnings
from importlib.resources import files

from .. import __version__
from ..errors import InputError
from ..files import check_writable, write_atomic
from ..results import Block, Chart, Result, printable
from ..results.render import as_html
from .sections import SECTIONS, Subject

_SVG = {"svg.fonttype": "none", "svg.hashsalt": "mimo-pid", "text.parse_math": False, "font.size": 9}


def write_report(result: Result, path: str | os.PathLike[str], command: str | None = None) -> None:
    """Write a result as one HTML file that needs no other file, script or network.

    The verdict comes first. A result that holds a plant and a controller also gets the step responses if
    the loop is stable, the gains, and the plant.

    Parameters
    ----------
    result
        What any verb returns, or a plant or a controller.
    path
        The file to write.
    command
        The command or code that reproduces the result, shown at the end.

    Returns
    -------
    None

    Notes
    -----
    Step responses are left out for a plant of over 40 signals, and the margins of all loops at once beyond
    six inputs. Among the gains, the standard form needs a non-zero kp, and the series form real zeros.

    Examples
    --------
    >>> import tempfile
    >>> from mimo_pid import analyze
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(analyze("wood_berry", "wood_berry:BLT"), f"{folder}/blt.html")
    """
    from jinja2 import Environment, StrictUndefined
    from markupsafe import Markup

    if not isinstance(result, Result):
        raise InputError(f"A {type(result).__name__} is not a result. Call write_report(result, path).")
    check_writable(path)
    subject = Subject.of(result, command)
    kind = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(result).__name__)
    name = subject.plant.name if subject.plant else ""

    def block_html(block: Block) -> Markup:
        return Markup(as_html([block]))

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters.update(printable=printable, html=block_html, svg=lambda *args: Markup(_svg(*args)))
    environment.tests["chart"] = lambda item: isinstance(item, Chart)
    template = environment.from_string((files(__package__) / "template.html").read_text("utf-8"))
    page = template.render(
        title=name or f"{kind} report",
        kind=f"{kind} report" if name else "",
        headline=subject.headline,
        sections=[section for build in SECTIONS if (section := build(subject)).items],
        version=__version__,
    )
    write_atomic(path, page)


def _svg(chart: Chart, prefix: str) -> str:
    """A chart as an inline <svg>, with `prefix` on its ids so that they are unique in the page."""
    import matplotlib

    buffer = io.StringIO()
    with warnings.catch_warnings(), matplotlib.rc_context(_SVG):  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not")  # the browser sets the text
        chart.figure().savefig(
            buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )

    def tidy(match: re.Match[str]) -> str:
        tag = re.sub(r' xmlns(:\w+)?="[^"]*"', "", match[0])
        tag = re.sub(r'( id="|url\(#|href="#)', rf"\g<1>{prefix}-", tag)
        if tag.startswith("<path"):  # a hundredth of a point is finer than any printer
            tag = re.sub(r"\s+", " ", re.sub(r"(\.\d\d)\d+", r"\1", tag))
        return tag

    text = buffer.getvalue()
    return re.sub(r">\s+<", "><", re.sub(r"<[^>]*>", tidy, text[text.index("<svg") :]))
