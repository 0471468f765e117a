"""The process that runs cases: pickled cases come on standard input, and lines of JSON go back."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import json
import os
import pickle
import platform
import queue
import signal
import sys
import threading
import time
from collections.abc import Sequence
from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any, BinaryIO

from .. import __version__
from ..errors import InputError
from ..results import Status, jsonable
from .tasks import TASKS, TIME_LIMIT

if TYPE_CHECKING:
    from lmi.solving import Attempt

    from .plan import StudyCase

STARTED = b"started\n"
_ACCEPTED = ("optimal", "feasible")
_REJECTED = ("failed", "inaccurate")
_IDLE_SECONDS = 120.0
_PR_SET_PDEATHSIG = 1


def serve() -> None:
    """Run cases until the parent ends, or sends none for a while."""
    if sys.platform == "linux":  # this works even while a solver hangs and holds the interpreter's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not mix with the replies
    inbox: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(os.fdopen(os.dup(0), "rb"), inbox), daemon=True).start()
    with contextlib.suppress(queue.Empty):
        while True:
            folder, case = inbox.get(timeout=_IDLE_SECONDS)
            with contextlib.chdir(folder):
                reply = _answer(case, replies)
            replies.write(reply.encode() + b"\n")
            replies.flush()
    os._exit(0)


def _listen(stream: BinaryIO, inbox: queue.SimpleQueue[tuple[str, bytes]]) -> None:
    try:
        while True:
            inbox.put(pickle.load(stream))  # from the parent, through its own pipe
    finally:
        os._exit(0)


def failure(status: str, reason: str, seconds: float | None = None) -> dict[str, Any]:
    """The record of a case that gave no result."""
    return {"case": {"row": {"status": status, "ok": False, "seconds": seconds, "reason": reason}}}


@functools.cache
def versions() -> dict[str, str]:
    """The versions of Python and of the installed packages that decide a result."""
    found = {"mimo-pid": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "cvxpy", "clarabel", "scs", "cvxopt", "mosek"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _answer(pickled: bytes, replies: BinaryIO) -> str:
    began = None
    try:
        case = pickle.loads(pickled)
        TASKS[case.task].load()
        if case.solver or case.task in ("synthesize", "sync") or "lmi" in str(case.options.get("method")):
            import_module("cvxpy")  # the first case of a process must not lose time to imports
        replies.write(STARTED)
        replies.flush()
        began = time.perf_counter()
        record = _run(case)
    except Exception as error:
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        record = failure("error", reason, began and time.perf_counter() - began)
    record["case"]["versions"] = versions()
    return json.dumps(record)


def _run(case: StudyCase) -> dict[str, Any]:
    import lmi

    task, options = TASKS[case.task], dict(case.options)
    options[task.subject] = options.pop("plant")
    ceiling = None
    if "time_limit" in task.parameters:
        # A task whose default is "auto" spends a limit that it is given. The default one is only a ceiling.
        if task.parameters["time_limit"].default == "auto" and case.time_limit == TIME_LIMIT:
            ceiling = case.time_limit
        else:
            options["time_limit"] = case.time_limit
    wall, cpu = time.perf_counter(), time.process_time()
    with lmi.using(case.solver, time_limit=ceiling), lmi.recording() as solves:
        result = task.load()(**options)
    spent = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    saved = jsonable(result.to_dict())
    status = getattr(result, "status", Status.FEASIBLE if result.ok else Status.UNSTABLE)
    reason, warnings = saved.get("reason") or "", list(saved.get("warnings") or ())
    row: dict[str, Any] = {"status": status, "ok": bool(result.ok)}
    if fault := _solver_fault(case, solves, result.ok):
        row, reason = {"status": "solver_failed", "ok": False}, fault  # its figures would mislead
    else:
        row |= task.measures(saved)
        solvers = dict.fromkeys(x.solver for x in solves if x.status in _ACCEPTED)
        if case.solver and solvers and case.solver not in solvers:
            warnings.append(
                f"{case.solver} solved none of its LMIs. The figures are those of {', '.join(solvers)}."
            )
        if _rests_on_solver(case) and solves and solves[-1].status in _REJECTED:
            warnings.append("The last LMI solve failed, so the search may have stopped early.")
            if status == Status.OPTIMAL:
                row["status"] = Status.FEASIBLE
    if solves:
        row["lmi_solves"] = len(solves)
        row["lmi_rejected"] = sum(x.status in _REJECTED for x in solves)
        row["lmi_solvers"] = " ".join(dict.fromkeys(x.solver for x in solves))
    row |= spent | {"reason": reason, "warnings": " ".join(warnings)}
    return saved | {"case": {"row": row}}


def _rests_on_solver(case: StudyCase) -> bool:
    """Whether the case asks for an LMI method or a solver, so that its row is read as their result."""
    return bool(case.solver) or case.task == "sync" or "lmi" in str(case.options.get("method")).casefold()


def _solver_fault(case: StudyCase, solves: Sequence[Attempt], has_answer: bool) -> str:
    """Why the result is not that of the LMI method which the row names; "" if it is."""
    own = [x for x in solves if x.status != "time_limit"]
    if not _rests_on_solver(case) or not own or any(x.status in _ACCEPTED for x in own):
        return ""
    if has_answer and str(case.options.get("method", "auto")).casefold() == "auto":
        return ""  # the default methods find and check an answer by other means too
    # That an LMI is infeasible is an answer, but not beside a controller which a search is to improve.
    contradicted = has_answer and case.task == "design"
    if any(x.status == "infeasible" for x in own) and not contradicted:
        return ""
    solver, claim = own[0].solver, own[0].claim[:80]
    return f"{solver} solved none of its LMIs (it said '{claim}'), so the method has no result."
