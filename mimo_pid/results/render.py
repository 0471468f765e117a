"""Blocks as terminal text and as HTML."""

from __future__ import annotations

import io
from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

from .blocks import Block, Table, Verdict, printable

if TYPE_CHECKING:
    from rich.console import Console

_TONE = {True: "good", False: "bad", None: "unsure"}
_STYLE = {"good": "bold green", "bad": "bold red", "unsure": "bold yellow", "warning": "yellow"}


def show(blocks: Iterable[Block], console: Console) -> None:
    """Print blocks. No text is read as markup, and no number is cut to fit the window."""
    from rich import box
    from rich.table import Table as RichTable
    from rich.text import Text as Plain

    for block in blocks:
        if isinstance(block, Table):
            table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            for index, name in enumerate(block.header):
                textual = all(isinstance(row[index], str) for row in block.rows)
                table.add_column(Plain(printable(name)), justify="left" if textual else "right")
            for row in block.cells():
                table.add_row(*map(Plain, row))
            table.width = console.measure(table, options=console.options.update_width(10_000)).maximum
            console.print()
            if block.title:
                console.print(Plain(printable(block.title), style="bold"), soft_wrap=True)
            sized = console.options.update_width(table.width)
            for line in console.render_lines(table, sized, pad=False):
                parts = [(piece.text, piece.style or "") for piece in line]
                console.print(Plain.assemble(*parts), soft_wrap=True)
        else:
            kind = _TONE[block.good] if isinstance(block, Verdict) else block.kind
            text = ("Warning: " if kind == "warning" else "") + printable(block.text)
            if not isinstance(block, Verdict):
                console.print()
            console.print(Plain(text, style=_STYLE.get(kind, "")), soft_wrap=True)


def as_text(blocks: Iterable[Block]) -> str:
    """Blocks as plain text."""
    from rich.console import Console

    buffer = io.StringIO()
    show(blocks, Console(file=buffer, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in buffer.getvalue().strip("\n").splitlines())


def as_html(blocks: Iterable[Block]) -> str:
    """Blocks as an HTML fragment, with all text escaped."""
    return "\n".join(map(_html, blocks))


def _html(block: Block) -> str:
    if isinstance(block, Table):
        head = "".join(f"<th>{escape(printable(name))}</th>" for name in block.header)
        body = "".join(
            "<tr>"
            + "".join(
                f'<td class="{"text" if isinstance(value, str) else "number"}">{escape(cell)}</td>'
                for value, cell in zip(values, cells, strict=True)
            )
            + "</tr>"
            for values, cells in zip(block.rows, block.cells(), strict=True)
        )
        caption = f"<caption>{escape(printable(block.title))}</caption>" if block.title else ""
        return f"<table>{caption}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    text = escape(printable(block.text))
    if isinstance(block, Verdict):
        return f'<p class="verdict {_TONE[block.good]}"><strong>{text}</strong></p>'
    if block.kind == "code":
        return f"<pre>{text}</pre>"
    return (
        f'<p class="{block.kind}">{"<strong>Warning:</strong> " if block.kind == "warning" else ""}{text}</p>'
    )
