"""Run a study."""

from __future__ import annotations

import contextlib
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from lmi import Deadline

from ..options import TimeLike, parse_integer
from .cluster import SchedulerLike, run_on_cluster
from .finished import Store
from .plan import Plan, StudyCase, StudyLike, read_plan
from .processes import CaseRecord, run_locally
from .result import BOOKKEEPING, FAILED, Study


def run_study(
    study: StudyLike,
    *,
    store: str | os.PathLike[str] | None = None,
    workers: int | str | None = None,
    scheduler: SchedulerLike | None = None,
    time_limit: TimeLike | None = None,
    retry: bool = False,
    progress: Callable[[str], None] | None = None,
) -> Study:
    """Run a grid of cases in separate processes, and give one table.

    A case that fails, crashes or overruns is a row. Each result is stored as it comes, and a case that the
    store already holds is not run again. Ctrl-C returns the table so far.

    Parameters
    ----------
    study
        A TOML or JSON file, or a dict with its keys: `task`, `plant`, `solver`, `time_limit` and any option
        of the task's function. Each list is an axis of the grid. `specification` is a list of tables of
        options that vary together, and `grid` a list of grids that share the other keys.
    store
        The folder of results. The default for NAME.toml is NAME.results beside it; a dict keeps none.
    workers
        How many cases run at once. The default is one for each core, or all that the cluster takes.
    scheduler
        The address of a Dask scheduler, or a Dask client or cluster.
    time_limit
        Seconds for each case, in place of the study's own.
    retry
        Run the stored cases that ended as "error", "crashed", "timeout" or "solver_failed" again.
    progress
        Called with a line of text after each case.

    Returns
    -------
    Study
        A row for each case, also as a pandas `table`.

    Notes
    -----
    Keys, solvers and plants are checked before any case runs. A task skips the keys that only another task
    takes. A case that is still running 5 s and a tenth of its limit after that limit is ended.

    A stored file is the task's saved result with a table `case`. Its name is a hash of the task, options,
    seed, solver, time limit and the content of each file. Two runs at once can share a store, but may both
    compute a case. Old results stay until they are deleted.

    Each process has one BLAS thread, and a script needs no main guard. Workers end with a killed parent;
    outside Linux, one that is inside a solver may first finish that call. On Windows they get a process group
    of their own, so that Ctrl-C reaches only the study, which is not tested there. On a cluster the cases of
    a lost worker go to another, and the study ends if there is none for two minutes.

    Examples
    --------
    >>> study = run_study({"task": "pair", "plant": ["wood_berry", "vinante_luyben"]}, workers=1)
    >>> study.table["niederlinski"].round(3).tolist()
    [0.498, 0.615]
    """
    plan = read_plan(study, time_limit)
    return run_plan(plan, store or default_store(study), workers, scheduler, retry, progress)


def default_store(study: StudyLike) -> Path | None:
    """The folder beside a study file."""
    return Path(study).with_suffix(".results") if isinstance(study, str | os.PathLike) else None


def run_plan(
    plan: Plan,
    folder: str | os.PathLike[str] | None,
    workers: int | str | None,
    scheduler: SchedulerLike | None,
    retry: bool,
    progress: Callable[[str], None] | None,
) -> Study:
    """Run the cases that the store lacks."""
    count = None if workers is None else parse_integer("workers", workers, at_least=1)
    began, ran, lock = time.monotonic(), set[str](), threading.Lock()
    with contextlib.ExitStack() as stack:
        store = Store(folder or stack.enter_context(tempfile.TemporaryDirectory(prefix="mimo-pid-")))

        def is_due(case: StudyCase) -> bool:
            entry = store.get(case)
            return entry is None or (retry and entry["row"]["status"] in FAILED)

        def done(case: StudyCase, record: CaseRecord) -> None:
            store.put(case, record)
            with lock:
                ran.add(case.id)
                if progress:
                    what = f"{case.task} {case.labels['plant']}: {record['case']['row']['status']}"
                    progress(f"{len(ran)} of {len(due)}, {what}")

        due = list({case.id: case for case in plan.cases if is_due(case)}.values())
        if due:
            store.check_writable()
            waiting = filter(is_due, due)  # another run may have done a case by the time its turn comes
            with Deadline().keep_best():
                if scheduler is None:
                    run_locally(waiting, count or _cores(), done)
                else:
                    run_on_cluster(waiting, scheduler, count, done)
        options = tuple(dict.fromkeys(key for case in plan.cases for key in case.labels))
        rows = tuple(_rows(plan, store, options))
    found = dict.fromkeys(key for row in rows for key in row)
    columns = [key for key in dict.fromkeys([*options, *found]) if key not in BOOKKEEPING]
    finished = [row for row in rows if row["status"] != "not_run"]
    fresh = sum(row["case"] in ran for row in finished)
    columns += [key for key in BOOKKEEPING if key in found]
    return Study(
        "complete" if len(finished) == len(rows) else "interrupted",
        plan.name,
        tuple(columns),
        options,
        rows,
        fresh,
        len(finished) - fresh,
        sum(row["status"] in FAILED for row in rows),
        time.monotonic() - began,
        str(store.folder) if folder else None,
    )


def _rows(plan: Plan, store: Store, options: tuple[str, ...]) -> Iterator[dict[str, Any]]:
    """The rows, which share their repeated text so that a long table stays small."""
    for case in plan.cases:
        entry = store.get(case)
        cells = entry["row"] if entry else {"status": "not_run", "ok": False}
        if entry:
            cells["versions"] = ", ".join(f"{name} {number}" for name, number in entry["versions"].items())
        row = dict(case.labels)
        for key, value in cells.items():
            name = f"result_{key}" if key in options else key
            row[sys.intern(name)] = sys.intern(value) if isinstance(value, str) else value
        yield row | {"case": case.id}


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
