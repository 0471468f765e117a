"""The table of a study, with its summary and charts."""

from __future__ import annotations

import functools
from collections import Counter
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

from ..errors import argument
from ..results import Block, Chart, Table, Text, Verdict, number, printable
from .rows import Rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FAILED = ("error", "crashed", "timeout", "solver_failed")
BOOKKEEPING = (
    "lmi_solves",
    "lmi_rejected",
    "lmi_solvers",
    "seconds",
    "cpu_seconds",
    "reason",
    "warnings",
    "versions",
    "case",
)
_MOST_ROWS, _MOST_MEASURES, _MOST_PANELS, _MOST_LINES = 60, 5, 9, 10

Row = dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Study(Rows):
    """A row for each case, in the order of the grid. `table` is the same as a pandas table.

    Attributes
    ----------
    status
        "complete" once every case has its row, failed ones included, or else "interrupted".
    name, seconds
        The title, and the time that this run took.
    columns, rows
        The table, with a dict for each row.
    options
        The columns that say what was asked. The others say what came of it.
    ran, reused, failed
        How many cases ran now, came from the store, and ended as "error", "crashed", "timeout" or
        "solver_failed".
    store
        The folder in which CASE.json is the whole result of the row with that `case`.

    Notes
    -----
    A row has these columns:

    - `task`, `plant` and the options. `seed` is there for each task that has one, given or not.
    - `status` and `ok`: the task's own, or "error" (it raised), "crashed" (its process died), "timeout" (it
      was ended), "solver_failed" or "not_run".
    - The task's main figures, named by their JSON keys, as `cost`, `peaks_ms` or `metrics_0_iae`. One with
      the name of an option starts with `result_`. An unbounded value is empty.
    - `lmi_solves`, `lmi_rejected` and `lmi_solvers`: the solver calls, those that failed or failed the
      recheck, and the solvers that ran.
    - `seconds`, `cpu_seconds`, `reason`, `warnings`, `versions`, and `case`, which names the stored result.

    A case that asks for a solver or an LMI method is "solver_failed", and has no figures, if none of its LMIs
    was solved, unless the method "auto" found a checked answer by other means. If only the last solve failed,
    the row is at best "feasible". The command exits with 0 once every case has a row, unless all of them
    failed.
    """

    status: Literal["complete", "interrupted"]
    name: str
    columns: tuple[str, ...]
    options: tuple[str, ...]
    rows: tuple[Row, ...]
    ran: int
    reused: int
    failed: int
    seconds: float
    store: str | None

    @property
    def ok(self) -> bool:
        return self.status == "complete" and self.failed < len(self.rows)

    def blocks(self) -> list[Block]:
        counts = Counter(row["status"] for row in self.rows)
        summary = ", ".join(f"{count} {status}" for status, count in counts.most_common())
        size = "1 case" if len(self.rows) == 1 else f"{len(self.rows)} cases"
        good = None if self.ok and self.failed else self.ok
        blocks: list[Block] = [Verdict(f"{self.name or 'Study'}: {size} ({summary}).", good)]
        if self.status != "complete":
            blocks.append(Text("The study was interrupted. Run it again to go on.", "warning"))
        if self.failed:
            blocks.append(
                Text(f"{self.failed} failed. {argument('retry', True)} runs failed cases again.", "warning")
            )
        for task, rows in self._by_task().items():
            varied = self._varied(rows)
            shown = [*varied, "status", *self._measures(rows)[:_MOST_MEASURES], "seconds"]
            cells = [[row.get(key) for key in shown] for row in rows[:_MOST_ROWS]]
            fixed = [key for key in self.options[1:] if key not in varied and key in rows[0]]
            blocks.append(Table(", ".join([task, *(_said(rows[0], key) for key in fixed)]), shown, cells))
            if len(rows) > _MOST_ROWS:
                blocks.append(Text(f"{len(rows) - _MOST_ROWS} more rows are in the CSV file and the JSON."))
        reasons = Counter(row.get("reason", "") for row in self.rows if row["status"] in FAILED)
        blocks += [Text(f"{count} failed: {reason}") for reason, count in reasons.most_common(_MOST_LINES)]
        doubts = Counter(row["warnings"] for row in self.rows if row.get("warnings"))
        blocks += [
            Text(f"In {count} of the rows: {text}", "warning")
            for text, count in doubts.most_common(_MOST_LINES)
        ]
        used = list(dict.fromkeys(row["versions"] for row in self.rows if "versions" in row))
        if len(used) > 1:
            blocks.append(Text("The rows come from different versions: see their column.", "warning"))
        where = f" Results are in {self.store}." if self.store else ""
        blocks.append(Text(f"Run now: {self.ran}, in {self.seconds:.1f} s. Reused: {self.reused}.{where}"))
        return blocks + [Text(f"Versions: {text}.") for text in used]

    def charts(self) -> list[Chart]:
        charts = []
        for task, every in self._by_task().items():
            rows = [row for row in every if row["ok"]]
            numeric = [key for key in self._measures(rows) if any(_is_number(row.get(key)) for row in rows)]
            axes = [key for key in self._varied(rows) if key != "plant"]
            if len(rows) < 2 or not numeric:
                continue
            if "specification" in axes:  # its name stands for the options that it sets
                named = len({row.get("specification") for row in rows})
                pairs = {key: {(row.get("specification"), row.get(key)) for row in rows} for key in axes}
                axes = [key for key in axes if key == "specification" or len(pairs[key]) > named]
            sweeps = [key for key in axes if all(_is_number(row.get(key)) for row in rows)]
            x = (sweeps or axes or ["plant"])[0]
            panels = _grouped(rows, ["plant"] if x != "plant" else [])
            caption = "Cases that failed, or whose answer is no, are left out."
            if len(panels) > _MOST_PANELS:
                caption += f" The first {_MOST_PANELS} plants are shown."
            panels = dict(list(panels.items())[:_MOST_PANELS])
            draw = functools.partial(_draw, panels, x, numeric[0], [key for key in axes if key != x])
            size = (8.0, 0.8 + 2.6 * -(-len(panels) // 3))
            charts.append(Chart(f"{task}: {numeric[0]} by {x}", draw, caption, size))
        return charts

    def _by_task(self) -> dict[str, list[Row]]:
        tasks = dict.fromkeys(row["task"] for row in self.rows)
        return {task: [row for row in self.rows if row["task"] == task] for task in tasks}

    def _varied(self, rows: list[Row]) -> list[str]:
        return [key for key in self.options if len({row.get(key) for row in rows}) > 1]

    def _measures(self, rows: list[Row]) -> list[str]:
        other = {*self.options, *BOOKKEEPING, "status", "ok"}
        fullest = sorted(rows, key=len, reverse=True)
        return list(dict.fromkeys(key for row in fullest for key in row if key not in other))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _text(value: Any) -> str:
    return printable(value) if isinstance(value, str) else number(value)


def _said(row: Row, key: str) -> str:
    return _text(row[key]) if key in ("plant", "specification") else f"{key} {_text(row.get(key))}"


def _grouped(rows: list[Row], keys: list[str]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(", ".join(_said(row, key) for key in keys if key in row), []).append(row)
    return groups


def _draw(panels: dict[str, list[Row]], x: str, y: str, others: list[str], figure: Figure) -> None:
    every = [row for rows in panels.values() for row in rows]
    names, sweep = list(_grouped(every, others)), all(_is_number(row.get(x)) for row in every)
    handles = {}
    for index, (title, rows) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(-(-len(panels) // 3), min(len(panels), 3), index)
        for name, line in _grouped([row for row in rows if _is_number(row.get(y))], others).items():
            line = sorted(line, key=lambda row: row[x]) if sweep else line
            places = [row[x] if sweep else _text(row.get(x)) for row in line]
            color = f"C{names.index(name)}" if len(names) <= _MOST_LINES else "C0"
            (handles[name],) = axes.plot(places, [row[y] for row in line], "o-" if sweep else "o", c=color)
        axes.set(title=title, xlabel=x, ylabel=y)
        if not sweep:
            axes.margins(x=0.2)
            axes.tick_params("x", labelrotation=30)
    if 1 < len(names) <= _MOST_LINES:
        figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=min(len(names), 3))
