"""Plants and controllers from python-control and scipy.signal. Neither is imported to read its objects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, located
from ..models import PID, Array, Element, MatrixLike, Plant, as_matrix, as_vector

if TYPE_CHECKING:
    import control
    from scipy import signal

_LIBRARIES = {"control": "python-control", "scipy.signal": "scipy.signal"}


def library_of(system: Any) -> str | None:
    """The name of the library that `system` belongs to, if it is one of the two."""
    modules = [f"{kind.__module__}." for kind in type(system).__mro__]
    return next(
        (name for key, name in _LIBRARIES.items() if any(m.startswith(f"{key}.") for m in modules)), None
    )


def from_control(
    system: control.LTI,
    delay: MatrixLike = 0.0,
    *,
    input_delay: MatrixLike = 0.0,
    output_delay: MatrixLike = 0.0,
) -> Plant:
    """A plant from a python-control system and the dead times that it cannot hold.

    `load_controller` takes such a system as a controller.

    Parameters
    ----------
    system : control.TransferFunction or control.StateSpace
        In continuous time, or in discrete time with its `dt`. The names of its signals are kept.
    delay : float or array_like
        The dead time of every element, or a matrix of them, outputs x inputs.
    input_delay, output_delay : float or array_like
        Further dead times, one for each input and for each output.

    Returns
    -------
    Plant
        The system with its dead times.

    Examples
    --------
    >>> import control
    >>> print(from_control(control.tf([2], [5, 1]), delay=3).elements[0][0])
    2 exp(-3 s) / (5 s + 1)
    """
    _expect(system, "python-control")
    return from_library(system, delay, input_delay, output_delay)


def from_scipy(
    system: signal.lti | signal.dlti | tuple[MatrixLike, ...],
    delay: MatrixLike = 0.0,
    *,
    input_delay: MatrixLike = 0.0,
    output_delay: MatrixLike = 0.0,
) -> Plant:
    """A plant from a scipy.signal system and the dead times that it cannot hold.

    Parameters
    ----------
    system : scipy.signal.lti, scipy.signal.dlti or tuple
        A tuple is (num, den), (zeros, poles, gain) or (A, B, C, D), as in SciPy, or (A, B, C, D, dt).
    delay, input_delay, output_delay : float or array_like
        As in `from_control`.

    Returns
    -------
    Plant
        The system with its dead times.

    Notes
    -----
    A tuple that may end with a sample time is refused, since (num, den, dt) looks like zeros, poles and gain
    whose first pole is unstable. Pass such a system as `scipy.signal.dlti` or `ZerosPolesGain`.

    Examples
    --------
    >>> print(from_scipy(([2], [1, 4]), delay=3).elements[0][0])
    2 exp(-3 s) / (s + 4)
    """
    if isinstance(system, tuple):
        from scipy.signal import dlti, lti

        _refuse_sampled(system)
        try:
            system = dlti(*system[:4], dt=system[4]) if len(system) == 5 else lti(*system)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"SciPy refuses this tuple ({error}). Give (num, den) or (A, B, C, D)."
            ) from None
    _expect(system, "scipy.signal")
    return from_library(system, delay, input_delay, output_delay)


def _refuse_sampled(parts: tuple[Any, ...]) -> None:
    """Refuse a tuple that may end with a sample time. SciPy's continuous and discrete tuples look alike."""
    try:
        arrays = [np.asarray(part, dtype=complex) for part in parts]
    except (TypeError, ValueError):
        return
    if len(arrays) < 3 or arrays[-1].ndim or not arrays[-1].real > 0 or arrays[-1].imag:
        return
    sampled, continuous = "", ""
    if len(arrays) == 4 and [array.ndim for array in arrays[:3]] == [1, 1, 0]:
        sampled = "(zeros, poles, gain, dt)"
    elif len(arrays) == 3 and _may_be_fraction(arrays[0], arrays[1], timed=parts[2] is True):
        sampled = "(num, den, dt)"
        continuous = " If you mean zeros, poles and gain, pass scipy.signal.ZerosPolesGain(...)."
    if sampled:
        raise InputError(
            f"This tuple looks like {sampled}, a system in discrete time. If it is one, pass "
            f"scipy.signal.dlti(..., dt=dt).{continuous}"
        )


def _may_be_fraction(first: Array, second: Array, timed: bool) -> bool:
    """Whether two arrays look more like a numerator and a denominator than like zeros and poles."""
    if not first.size or second.size < 2 or first.imag.any() or second.imag.any():
        return False
    # The head of a denominator is positive, and as a pole it would be unstable.
    return bool(timed or first.ndim == 2 or second.flat[0].real > 0)


def from_library(system: Any, delay: Any = 0.0, input_delay: Any = 0.0, output_delay: Any = 0.0) -> Plant:
    """A plant from a system of either library."""
    dt = getattr(system, "dt", None)
    if dt is True:
        raise InputError("The system is in discrete time, but has no sample time. Give it one as dt.")
    plant = _as_written(system, delay, input_delay, output_delay)
    return plant.sampled_at(float(dt)) if dt else plant


def _as_written(system: Any, delay: Any, input_delay: Any, output_delay: Any) -> Plant:
    """A plant with the system's polynomials or matrices, whether they are in s or in z."""
    fractions = _fractions(system)
    p, m = (len(fractions), len(fractions[0])) if fractions else np.shape(system.D)
    each = as_matrix("delay", np.full((p, m), delay) if np.isscalar(delay) else delay, p, m)
    before, after = as_vector("input_delay", input_delay, m), as_vector("output_delay", output_delay, p)
    if min(each.min(), before.min(), after.min()) < 0:
        raise InputError("A delay is negative, which would predict the future. Give zero or more.")
    labels = {key: _given_names(getattr(system, f"{key[:-1]}_labels", ())) for key in ("inputs", "outputs")}
    if not fractions:
        lead = each.min(axis=0)
        rest = (each - lead).min(axis=1)
        if not np.allclose(rest[:, None] + lead, each, rtol=1e-12, atol=0):
            raise InputError(
                "A state-space model has dead times on its inputs and outputs only, and this matrix is no "
                "sum of those. Convert the model to a transfer function first."
            )
        return Plant.from_state_space(
            system.A,
            system.B,
            system.C,
            system.D,
            input_delay=before + lead,
            output_delay=after + rest,
            **labels,
        )
    rows: list[list[Element]] = [[] for _ in range(p)]
    for i, j in np.ndindex(p, m):
        with located(f"G[{i}][{j}]"):
            rows[i].append(Element(*fractions[i][j], each[i, j] + after[i] + before[j]))
    return Plant(rows, **labels)  # type: ignore[arg-type]


def pid_from_library(system: Any) -> PID:
    """The PID matrix that a system of either library is."""
    if getattr(system, "dt", None):
        raise InputError(
            f"The controller is in discrete time (dt = {system.dt}). Give its gains kp, ki, kd and tf, which "
            "run at the sample time by Tustin's rule."
        )
    fractions = _fractions(system)
    if not fractions:
        return _pid_from_modes(*(as_matrix(key, getattr(system, key)) for key in "ABCD"))
    gains = np.array([[_pid_entry(*fraction) for fraction in row] for row in fractions])
    return PID(*np.moveaxis(gains, -1, 0))


def _expect(system: Any, library: str) -> None:
    if library_of(system) != library:
        raise InputError(f"A {type(system).__name__} is not a {library} system. Try load_plant.")


def _given_names(labels: Any) -> Any:
    return () if all(name in (f"u[{k}]", f"y[{k}]") for k, name in enumerate(labels)) else labels


def _fractions(system: Any) -> list[list[tuple[Any, Any]]]:
    """Rows of (num, den); empty for a model with states."""
    if all(hasattr(system, key) for key in "ABCD"):
        return [] if np.size(system.A) else [[([gain], [1.0]) for gain in row] for row in system.D]
    if hasattr(system, "gain"):
        return [[(system.gain * np.poly(system.zeros), np.poly(system.poles))]]
    if not hasattr(system, "den"):
        raise InputError(f"A {type(system).__name__} is no transfer function or state-space model. Give one.")
    if library_of(system) == "scipy.signal":
        return [[(num, system.den)] for num in np.atleast_2d(system.num)]
    return [list(zip(*row, strict=True)) for row in zip(system.num, system.den, strict=True)]


def _pid_entry(num: Any, den: Any) -> tuple[float, ...]:
    """kp, ki, kd and tf, from (a s² + b s + ki) / (s (tf s + 1))."""
    top, bottom = (np.trim_zeros(np.r_[as_vector("K", p), 0.0], "f") for p in (num, den))
    if not len(top):
        return 0.0, 0.0, 0.0, 0.0
    while len(bottom) > 2 and top[-1] == 0 and bottom[-2] == 0:
        top, bottom = top[:-1], bottom[:-1]
    if len(top) > 3 or len(bottom) not in (2, 3) or bottom[-2] == 0 or bottom[0] / bottom[-2] < 0:
        raise _no_pid()
    a, b, ki = np.r_[np.zeros(3 - len(top)), top] / bottom[-2]
    tf = bottom[0] / bottom[-2] if len(bottom) == 3 else 0.0
    kp = b - ki * tf
    return kp, ki, a - kp * tf, tf


def _pid_from_modes(A: Array, B: Array, C: Array, D: Array) -> PID:
    """The residue at 0 is ki, and a residue r at -1/tf is r·tf - r·tf²·s/(tf·s + 1)."""
    poles, V = np.linalg.eig(A)
    close = 1e-9 * np.abs(poles).max()
    if np.abs(poles.imag).max() > close or poles.real.max() > close or np.linalg.cond(V) > 1e7:
        raise _no_pid()
    left, right = C @ V, np.linalg.solve(V, B)
    kp, ki, kd, tf = D.copy(), *np.zeros((3, *D.shape))
    noise = 1e-12 * np.outer(np.abs(left).max(axis=1), np.abs(right).max(axis=0))
    waiting = np.ones(len(A), dtype=bool)
    while waiting.any():
        pole = poles[waiting][0].real
        same = waiting & (np.abs(poles - pole) <= close)
        waiting &= ~same
        residue = (left[:, same] @ right[same]).real
        residue[np.abs(residue) <= noise] = 0.0
        if abs(pole) <= close:
            ki += residue
        elif tf[residue != 0].any():
            raise _no_pid()
        else:
            kp, kd = kp - residue / pole, kd - residue / pole**2
            tf[residue != 0] = -1 / pole
    return PID(kp, ki, kd, tf)


def _no_pid() -> InputError:
    return InputError(
        "The system is not a PID matrix: each entry may have one integrator and one stable real pole. "
        "Give it as kp + ki/s + kd·s/(tf·s + 1)."
    )
