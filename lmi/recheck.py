"""The recheck of a solver's answer, by eigenvalues, on the constraints as they were stated."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import cvxpy as cp

_ROUNDING = 10 * np.finfo(float).eps


def violation(problem: cp.Problem) -> float:
    """The worst violation of a constraint at the variables' values, relative to its size (at least 1).

    It is infinite if a value is missing or not finite, or if a strict inequality does not hold by more than
    the rounding error of its eigenvalues: no tolerance forgives those.
    """
    variables = [variable for variable in problem.variables() if variable.size]
    if any(v.value is None or not np.isfinite(np.sum(v.value)) for v in variables):
        return np.inf
    implied = [constraint for variable in variables for constraint in variable.domain]
    return max(map(_violation, [*problem.constraints, *implied]), default=0.0)


def _violation(constraint: cp.Constraint) -> float:
    import cvxpy as cp

    strict = getattr(constraint, "strictly_positive", None)
    if not isinstance(constraint, cp.constraints.PSD):
        size = max(np.max(np.abs(side.value), initial=1.0) for side in constraint.args)
        return float(np.nan_to_num(np.max(constraint.violation(), initial=0.0) / size, nan=np.inf))
    M = np.asarray((constraint.expr if strict is None else strict).value)
    if not np.isfinite(M).all():
        return np.inf
    eigenvalues = np.linalg.eigvalsh((M + np.swapaxes(M, -1, -2).conj()) / 2)
    least, size = eigenvalues[..., 0], np.abs(eigenvalues).max(axis=-1)
    if strict is not None:
        return 0.0 if np.all(least > _ROUNDING * M.shape[-1] * size) else np.inf
    return float(np.max(-least / np.maximum(size, 1.0), initial=0.0))
