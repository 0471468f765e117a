"""Plants and controllers as python-control and scipy.signal systems."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..models import PID, Plant, System
from .load import PlantLike, load_plant

if TYPE_CHECKING:
    import control
    from scipy import signal

MAX_PADE_ORDER = 20


def to_control(model: PlantLike | PID, *, pade_order: int | None = None) -> control.LTI:
    """A plant or a controller as a python-control system.

    Parameters
    ----------
    model : PID, or anything that `load_plant` takes
    pade_order : int, optional
        The order of the Padé approximant of each dead time. A plant with dead times needs it.

    Returns
    -------
    control.StateSpace
        Or a `control.TransferFunction`, for a controller with an ideal derivative.

    Notes
    -----
    The result is the model from u to y, without `Gd` or a performance channel. The Padé order is at most 20.
    python-control allows no dot in a name, so FC1.OP becomes FC1_OP, or FC1_OP_ if that is taken.

    Examples
    --------
    >>> to_control("wood_berry", pade_order=3).input_labels
    ['reflux', 'steam']
    """
    try:
        import control
    except ImportError:
        raise ImportError("to_control needs python-control. Run: pip install control") from None

    model = _plant_or_pid(model)
    if isinstance(model, PID) and model.ideal_kd.any():
        return control.tf(*_pid_fractions(model))
    labels = {}
    if isinstance(model, Plant):  # python-control keeps the dot for "system.signal"
        labels = {"inputs": _without_dots(model.inputs), "outputs": _without_dots(model.outputs)}
    return control.ss(*_matrices(model.system, pade_order), dt=0, **labels)


def to_scipy(model: PlantLike | PID, *, pade_order: int | None = None) -> signal.lti:
    """A plant or a controller as a scipy.signal system.

    Parameters
    ----------
    model, pade_order
        As in `to_control`.

    Returns
    -------
    scipy.signal.StateSpace
        Or a `scipy.signal.TransferFunction`, for a single loop with an ideal derivative.

    Examples
    --------
    >>> to_scipy("exp(-s)/(s + 1)", pade_order=2).A.shape
    (3, 3)
    """
    from scipy import signal

    model = _plant_or_pid(model)
    if isinstance(model, PID) and model.ideal_kd.any() and model.shape == (1, 1):
        return signal.TransferFunction(*(rows[0][0] for rows in _pid_fractions(model)))
    return signal.StateSpace(*_matrices(model.system, pade_order))


def _without_dots(names: Sequence[str]) -> list[str]:
    """Distinct names with an underscore for each dot. A name that has no dot stays as it is."""
    labels: list[str] = []
    for name in names:
        label = name.replace(".", "_")
        while label != name and (label in names or label in labels):
            label += "_"
        labels.append(label)
    return labels


def _plant_or_pid(model: Any) -> Plant | PID:
    if hasattr(model, "controller"):
        raise InputError("A result holds two systems. Pass result.controller or result.plant.")
    return model if isinstance(model, PID) else load_plant(model)


def _matrices(system: System, order: Any) -> list[Any]:
    if order is None and len(system.delays):
        raise InputError(
            "The plant has dead times, which the other library cannot hold. Give pade_order, such as "
            "pade_order=4, to approximate them."
        )
    if order is not None:
        if order not in range(1, MAX_PADE_ORDER + 1):
            raise InputError(
                f"pade_order cannot be {order!r}. Give a whole number from 1 to {MAX_PADE_ORDER}."
            )
        system = system.rational(int(order))
    return [np.array(getattr(system, key)) for key in "ABCD"]


def _pid_fractions(pid: PID) -> tuple[list[list[Any]], list[list[Any]]]:
    """Rows of numerators and rows of denominators, without a pole that no gain uses."""
    num, den = np.empty((2, *pid.shape), dtype=object).tolist()
    for i, j in np.ndindex(pid.shape):
        kp, ki, kd = pid.kp[i, j], pid.ki[i, j], pid.kd[i, j]
        tf = pid.tf[i, j] if kd else 0.0
        kept = 3 if ki else 2  # without integral action, the factor s cancels
        num[i][j] = _trimmed([kd + kp * tf, kp + ki * tf, ki][:kept])
        den[i][j] = _trimmed([tf, 1.0, 0.0][:kept])
    return num, den


def _trimmed(polynomial: list[Any]) -> list[float]:
    return [*np.trim_zeros(polynomial[:-1], "f"), polynomial[-1]]
