"""The one place where a solver is called."""

from __future__ import annotations

import functools
import math
import time
import warnings
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from lmi.conic import ConicForm
from lmi.deadline import Deadline
from lmi.duality import excluded_size
from lmi.recheck import violation

if TYPE_CHECKING:
    import cvxpy as cp

Status = Literal["optimal", "feasible", "infeasible", "unbounded", "inaccurate", "time_limit", "failed"]

_OPTIONS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"accept_unknown": True},  # Hand back a stalled point too: the recheck judges it.
    "SCS": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 20_000},
}
_FALLBACKS: tuple[tuple[str, dict[str, Any]], ...] = (
    (
        "CLARABEL",
        {"chordal_decomposition_enable": False, "equilibrate_enable": False, "max_step_fraction": 0.9},
    ),
    ("SCS", {"max_iters": 2_500}),
)
_TIME_OPTION = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}
_SCS_INTERRUPTED = -5
_TAKE_STACKS = ("CLARABEL", "SCS")  # CVXPY 1.9 garbles a stack of matrices on its way to CVXOPT
_CERTIFIED_SIZE = 1e3  # times the problem's constants: what a certificate of infeasibility must rule out
_EXACTLY = 1e-12  # the violation up to which a point refutes a claim of infeasibility

_unstacked_problems: weakref.WeakKeyDictionary[cp.Problem, cp.Problem] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Attempt:
    """The statistics of one call of one solver.

    Attributes
    ----------
    status : str
        The status after the recheck.
    claim : str
        CVXPY's status before the recheck, or the text of the solver's crash.
    build_seconds, solve_seconds, check_seconds : float
        Wall time in CVXPY's compiler, in the solver, and in unpacking and rechecking.
    violation : float or None
        The worst relative violation of a constraint, if the solver gave a point.
    excluded : float or None
        With a claim of infeasibility by Clarabel or SCS: its certificate shows that the terms of any solution
        would be this many times larger than the problem's constants.
    """

    solver: str
    status: Status
    claim: str
    build_seconds: float = 0.0
    solve_seconds: float = 0.0
    check_seconds: float = 0.0
    iterations: int | None = None
    violation: float | None = None
    excluded: float | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The rechecked answer to one problem. ``solution[P]`` is a copy of the value of P.

    Attributes
    ----------
    status : str
        "optimal" or "feasible" with a point; else "infeasible", "unbounded", "inaccurate", "time_limit" or
        "failed".
    objective : float or None
        Its value at the point.
    attempts : tuple of Attempt
        Each call of a solver.
    """

    status: Status
    objective: float | None
    attempts: tuple[Attempt, ...]
    values: Mapping[int, np.ndarray] = field(default_factory=dict, repr=False)

    @property
    def ok(self) -> bool:
        """Whether there is a point, and it passed the recheck."""
        return self.status in ("optimal", "feasible")

    def __getitem__(self, variable: cp.Variable) -> np.ndarray:
        if not self.ok:
            raise ValueError(f"The solve ended as '{self.status}', so it has no values. Test `ok` first.")
        return self.values[variable.id]


@dataclass(frozen=True)
class _SolverChoice:
    solver: str = "CLARABEL"
    fallback: bool = True
    logs: tuple[list[Attempt], ...] = ()


_DEFAULTS = _SolverChoice()
_settings: ContextVar[_SolverChoice] = ContextVar("lmi_settings", default=_DEFAULTS)


@contextmanager
def _changed(**changes: Any) -> Iterator[None]:
    token = _settings.set(replace(_settings.get(), **changes))
    try:
        yield
    finally:
        _settings.reset(token)


@contextmanager
def using(
    solver: str | None = None, *, fallback: bool | None = None, time_limit: float | None = None
) -> Iterator[None]:
    """Settings for every solve in the block, in this thread. ``None`` keeps the enclosing block's.

    Parameters
    ----------
    solver : str, optional
        Any installed CVXPY solver that takes LMIs, in any letter case. The default is Clarabel.
    fallback : bool, optional
        Whether a failed or inaccurate solve is tried again, by Clarabel with cautious settings and then by
        SCS. The default is yes.
    time_limit : float, optional
        Seconds for the whole block. It cannot extend an enclosing limit.

    Returns
    -------
    context manager
        The settings end with its block.

    Examples
    --------
    >>> import cvxpy as cp
    >>> x = cp.Variable()
    >>> with using("scs", fallback=False):
    ...     solve(cp.Problem(cp.Minimize(x), [x >= 1])).attempts[0].solver
    'SCS'
    """
    if time_limit is not None and math.isnan(time_limit):
        raise ValueError("The time limit is NaN. Give seconds, or None for no limit.")
    outer = _settings.get()
    with (
        Deadline.current().within(time_limit).enforced(),
        _changed(
            solver=outer.solver if solver is None else _installed(solver),
            fallback=outer.fallback if fallback is None else fallback,
        ),
    ):
        yield


@contextmanager
def recording() -> Iterator[list[Attempt]]:
    """Collect the statistics of every solver call in the block, in this thread. Blocks may nest.

    Returns
    -------
    context manager
        It gives the list to which each `Attempt` is added.

    Examples
    --------
    >>> import cvxpy as cp
    >>> x = cp.Variable()
    >>> with recording() as log:
    ...     _ = solve(cp.Problem(cp.Minimize(x), [x >= 1]))
    >>> [attempt.status for attempt in log]
    ['optimal']
    """
    log: list[Attempt] = []
    with _changed(logs=(*_settings.get().logs, log)):
        yield log


def solve(
    problem: cp.Problem,
    *,
    solver: str | None = None,
    fallback: bool | None = None,
    time_limit: float | None = None,
    tolerance: float = 1e-6,
    options: Mapping[str, Mapping[str, Any]] | None = None,
) -> Solution:
    """Solve a problem and recheck the answer. A solver's crash is a status; Ctrl-C is raised.

    Parameters
    ----------
    problem : cvxpy.Problem
        Afterwards its variables hold the rechecked point, or ``None``. If they hold a feasible point before,
        no claim of infeasibility is accepted.
    solver, fallback, time_limit : optional
        As for `using`, for this solve.
    tolerance : float
        The relative violation allowed to constraints that are not strict.
    options : mapping, optional
        Settings by solver name, such as ``{"CLARABEL": {"tol_gap_rel": 1e-5}}``.

    Returns
    -------
    Solution
        The status after the recheck, with the values of the variables if there is a point.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from lmi import he, negative_definite, positive_definite
    >>> A, P = np.array([[0.0, 1], [-2, -3]]), cp.Variable((2, 2), symmetric=True)
    >>> solve(cp.Problem(cp.Minimize(0), [positive_definite(P), negative_definite(he(P @ A))])).status
    'optimal'
    """
    by_solver = {name.upper(): chosen for name, chosen in (options or {}).items()}
    attempts: list[Attempt] = []
    held = [variable.value for variable in problem.variables()]
    with using(solver, fallback=fallback, time_limit=time_limit):
        settings = _settings.get()
        for name, changes in [(settings.solver, {}), *(_FALLBACKS if settings.fallback else ())]:
            chosen = {**_OPTIONS.get(name, {}), **by_solver.get(name, {}), **changes}
            attempt = _attempt(problem, name, chosen, tolerance)
            if attempt.status == "infeasible" and _is_feasible(problem, held):
                attempt = replace(attempt, status="inaccurate")
            attempts.append(attempt)
            for log in settings.logs:
                log.append(attempts[-1])
            if attempts[-1].status not in ("failed", "inaccurate"):
                break
    solution = Solution(attempts[-1].status, None, tuple(attempts))
    if not solution.ok:
        _forget(problem)
        return solution
    values = {variable.id: np.array(variable.value) for variable in problem.variables()}
    return replace(solution, objective=float(problem.objective.value), values=values)


def _attempt(problem: cp.Problem, solver: str, options: dict[str, Any], tolerance: float) -> Attempt:
    _forget(problem)
    stated, problem = problem, problem if solver in _TAKE_STACKS else _unstacked(problem)
    if Deadline.current().expired:
        return Attempt(solver, "time_limit", "not started")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*Defaulting to the .* backend")
        began = time.perf_counter()
        # An error here is a mistake in the problem, not a failure of the solver, so it is raised.
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
        built = time.perf_counter()
    left = Deadline.current().remaining
    if left <= 0:
        return Attempt(solver, "time_limit", "not started", built - began)
    if solver in _TIME_OPTION and left < math.inf:
        options = {**options, _TIME_OPTION[solver]: left}
    try:
        raw = chain.solve_via_data(problem, data, warm_start=False, verbose=False, solver_opts=options)
        solved = time.perf_counter()
        if solver == "SCS" and raw["info"]["status_val"] == _SCS_INTERRUPTED:
            raise KeyboardInterrupt  # SCS takes the signal for itself.
        with np.errstate(all="ignore"):  # A failed solve may hand back huge numbers.
            answer = chain.invert(raw, inverse)
    except BaseException as error:
        # A Rust panic is no Exception, and its class cannot be imported.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        claim = f"{type(error).__name__}: {error}"
        return Attempt(solver, "failed", claim, built - began, time.perf_counter() - built)
    worst = None
    if answer.status in ("optimal", "optimal_inaccurate", "user_limit"):
        problem.unpack(answer)
        if problem is not stated:
            _restack_duals(stated, problem)
        with np.errstate(all="ignore"):
            worst = violation(stated)
    status = _status(answer.status, passed=worst is not None and worst <= tolerance)
    excluded = None
    if status == "infeasible" and (form := ConicForm.of(solver, data, inverse)):
        with np.errstate(all="ignore"):
            excluded = excluded_size(form, np.array(raw["y"] if solver == "SCS" else raw.z))
        if excluded < _CERTIFIED_SIZE:
            status = "inaccurate"
    seconds = built - began, solved - built, time.perf_counter() - solved
    return Attempt(solver, status, answer.status, *seconds, answer.attr.get("num_iters"), worst, excluded)


def _unstacked(problem: cp.Problem) -> cp.Problem:
    """The same problem with a constraint for each matrix of a stack. It is kept, so it compiles once.

    CVXPY 1.9 garbles a stack of matrices on its way to CVXOPT, so every solver but Clarabel and SCS gets this
    form.
    """
    import cvxpy as cp

    if not any(map(_is_stack, problem.constraints)):
        return problem
    if problem not in _unstacked_problems:
        constraints = [constraint for constraint in problem.constraints if not _is_stack(constraint)]
        for stack in (constraint.expr for constraint in problem.constraints if _is_stack(constraint)):
            constraints += [stack[index] >> 0 for index in np.ndindex(stack.shape[:-2])]
        _unstacked_problems[problem] = cp.Problem(problem.objective, constraints)
    return _unstacked_problems[problem]


def _is_stack(constraint: Any) -> bool:
    import cvxpy as cp

    return isinstance(constraint, cp.constraints.PSD) and constraint.expr.ndim > 2


def _restack_duals(stated: cp.Problem, unstacked: cp.Problem) -> None:
    stacks = list(filter(_is_stack, stated.constraints))
    parts = iter(unstacked.constraints[len(stated.constraints) - len(stacks) :])
    for stack in stacks:
        duals = [next(parts).dual_value for _ in np.ndindex(stack.shape[:-2])]
        stack.dual_variables[0].save_value(np.reshape(duals, stack.shape))


def _is_feasible(problem: cp.Problem, values: list[Any]) -> bool:
    """Whether these values of the variables meet the constraints, as the parameters are now."""
    if any(value is None for value in values):
        return False
    for variable, value in zip(problem.variables(), values, strict=True):
        variable.save_value(value)
    with np.errstate(all="ignore"):
        return violation(problem) <= _EXACTLY


def _status(claim: str, passed: bool) -> Status:
    if passed:
        return "optimal" if claim == "optimal" else "feasible"
    if claim == "infeasible":
        return "infeasible"
    if claim == "unbounded":
        return "unbounded"
    if Deadline.current().expired:
        return "time_limit"
    return "failed" if claim == "solver_error" else "inaccurate"


def _forget(problem: cp.Problem) -> None:
    for variable in problem.variables():
        variable.value = None


@functools.cache
def _installed(solver: str) -> str:
    import cvxpy as cp
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

    def takes_lmis(name: str) -> bool:
        cones = getattr(SOLVER_MAP_CONIC.get(name), "SUPPORTED_CONSTRAINTS", ())
        return any("PSD" in cone.__name__ for cone in cones)

    usable = [name for name in cp.installed_solvers() if takes_lmis(name)]
    if solver.upper() not in usable:
        raise ValueError(f"'{solver}' is not an installed LMI solver. Use one of: {', '.join(usable)}.")
    return solver.upper()
