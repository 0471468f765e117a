"""A nonlinear model as equations x' = f(t, x, u) and y = g(t, x, u), and their motion under a held input.

The motion is integrated by LSODA between samples.
"""

from __future__ import annotations

import inspect
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy.integrate import odeint

from ...errors import InputError, argument
from ...files import PathLike
from ...files.foreign import library_of
from ...files.sources import LibrarySystem
from ...models import Array
from ...results import printable

ModelLike: TypeAlias = (
    Callable[..., Any] | tuple[Callable[..., Any], Callable[..., Any]] | LibrarySystem | PathLike
)
"""A function, a pair of functions, a `NonlinearIOSystem` of python-control, or the path of an FMU."""

Function: TypeAlias = Callable[[float, Array, Array], Any]

_TOLERANCE = 1e-9  # of the integration, relative to each state's size
_MOST_SUBSTEPS = 100_000  # of the integrator in one step
_FAR_AWAY = 1e8  # times its size at rest: a state that has run away
_MOST_SHOWN = 6  # values in a message


class UndefinedModel(InputError):
    """The model gave no finite number at some point."""


class RunAway(Exception):
    """The states have left all bounds."""


class Motion(Protocol):
    """A model on its way."""

    def advance(self, u: Array, times: Array) -> Array:
        """Hold all of the model's inputs, and give its outputs at these rising times from now."""


@dataclass(frozen=True, eq=False)
class Equations:
    """A model's functions, with the names of its signals and the values from which a search may start."""

    name: str
    states: dict[str, float]
    inputs: dict[str, float]
    outputs: tuple[str, ...]
    f: Function
    g: Function
    time_unit: str = ""

    def derivative(self, t: float, x: Array, u: Array) -> Array:
        """x', checked."""
        return self._checked(self.f, "the derivative of", list(self.states), t, x, u)

    def output(self, t: float, x: Array, u: Array) -> Array:
        """y, checked."""
        return self._checked(self.g, "the output", self.outputs, t, x, u)

    def _checked(
        self, function: Function, what: str, names: Sequence[str], t: float, x: Array, u: Array
    ) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(function(t, x.copy(), u.copy())).ravel()
        except InputError:
            raise
        except (ArithmeticError, ValueError) as error:
            raise self._undefined(f"fails with '{error}'", t, x, u) from error
        if values.dtype.kind not in "fiuc" or len(values) != len(names):
            raise InputError(
                f"The model must return a number for {what} each of {printable(', '.join(names))}, and it "
                f"returns {len(values)} of type {values.dtype.name}. Check it, and {argument('state')}."
            )
        if values.dtype.kind == "c":  # Python's power of a negative number
            values = np.where(values.imag == 0, values.real, math.nan)
        if not np.isfinite(values).all():
            k = int(np.isfinite(values).argmin())
            found = "NaN" if math.isnan(values[k]) else "infinity"
            raise self._undefined(f"returns {found} for {what} {names[k]}", t, x, u)
        return values.astype(float)

    def _undefined(self, fault: str, t: float, x: Array, u: Array) -> UndefinedModel:
        when = f"time {t:.6g}, " if t else ""
        return UndefinedModel(
            printable(
                f"The model {fault} at {when}{listing(self.states, x)}, with {listing(self.inputs, u)}. Keep "
                "the signals within its domain, or guard its roots, logarithms and divisions."
            )
        )

    def motion(self, x: Array) -> Motion:
        """The model, starting from this state at time 0."""
        return _Integration(self, x)


class _Integration:
    def __init__(self, equations: Equations, x: Array) -> None:
        self.equations, self.x, self.time = equations, x, 0.0
        self.sizes = typical_sizes(x)

    def advance(self, u: Array, times: Array) -> Array:
        equations, times = self.equations, self.time + np.r_[0.0, times]
        states = np.zeros((len(times), 0))
        if len(self.x):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a failure is read from the report
                states, report = odeint(  # LSODA, which turns to a stiff method by itself
                    self._derivative,
                    self.x,
                    times,
                    args=(u,),
                    rtol=_TOLERANCE,
                    atol=_TOLERANCE * self.sizes,
                    tcrit=times[-1:],
                    mxstep=_MOST_SUBSTEPS,
                    tfirst=True,
                    full_output=True,
                )
            if "successful" not in report["message"]:
                raise UndefinedModel(
                    printable(
                        f"The model cannot be integrated from time {self.time:.6g}, at "
                        f"{listing(equations.states, self.x)}. Smooth any switch at which it chatters."
                    )
                )
        self.x, self.time = states[-1], times[-1]
        return np.array([equations.output(t, x, u) for t, x in zip(times[1:], states[1:], strict=True)])

    def _derivative(self, t: float, x: Array, u: Array) -> Array:
        if (np.abs(x) > _FAR_AWAY * np.maximum(self.sizes, 1.0)).any():
            raise RunAway
        return self.equations.derivative(t, x, u)


def typical_sizes(*points: Array) -> Array:
    """The size of each variable, from its values at some points; 1 where all are zero."""
    sizes = np.abs(points).max(axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def listing(names: Sequence[str] | Mapping[str, float], values: Array) -> str:
    """Names with their values, for a message."""
    pairs = [f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True)]
    return ", ".join(pairs if len(pairs) <= _MOST_SHOWN else [*pairs[:_MOST_SHOWN], "..."])


def is_fmu(model: object) -> bool:
    """Whether it is the path of an FMU."""
    return isinstance(model, str | os.PathLike) and Path(model).suffix.lower() == ".fmu"


def is_nonlinear(model: object) -> bool:
    """Whether it is a `ModelLike` that no linear plant is."""
    if library_of(model):
        return hasattr(model, "dynamics") and not hasattr(model, "A")
    if isinstance(model, tuple) and len(model) == 2:
        return all(callable(part) and not library_of(part) for part in model)
    return callable(model) or is_fmu(model)


def from_control(system: Any, parameters: Mapping[str, float]) -> Equations:
    """The equations of a system of python-control."""
    if system.isdtime(strict=True):
        raise InputError("The model is in discrete time. Give one in continuous time.")
    if system.nstates is None or not system.ninputs or not system.noutputs:
        raise InputError(
            "The model does not say how many signals it has. Give it inputs, outputs and states."
        )
    params = dict(parameters) or None
    return Equations(
        "" if system.name.startswith("sys[") else system.name,
        dict.fromkeys(system.state_labels, 0.0),
        dict.fromkeys(system.input_labels, 0.0),
        tuple(system.output_labels),
        lambda t, x, u: system.dynamics(t, x, u, params),
        lambda t, x, u: system.output(t, x, u, params),
    )


def from_functions(
    model: Any,
    states: dict[str, float],
    inputs: dict[str, float],
    output_names: Sequence[str],
    parameters: Mapping[str, float],
) -> Equations:
    """The equations of f, which returns x' or (x', y), or of the pair (f, g).

    Without a y of their own, the outputs are the states. `output_names` are taken if there is one for each.
    """
    f, *others = (_with_time(part, parameters) for part in (model if isinstance(model, tuple) else [model]))
    name = getattr(model[0] if isinstance(model, tuple) else model, "__name__", "").replace("<lambda>", "")
    x, u = np.array(list(states.values())), np.array(list(inputs.values()))
    try:
        with np.errstate(all="ignore"):
            returned = f(0.0, x, u)
            y: Any = others[0](0.0, x, u) if others else None
    except Exception as error:
        raise InputError(
            printable(
                f"The model fails with '{type(error).__name__}: {error}' at {listing(states, x)}, with "
                f"{listing(inputs, u)}. Give {argument('state')} and {argument('inputs')} a value for "
                "each of its signals, near the operating point."
            )
        ) from error

    if others:
        derivative, output = f, others[0]
    elif isinstance(returned, tuple) and len(returned) == 2 and np.size(returned[0]) == len(x):
        derivative, output, y = (lambda *at: f(*at)[0]), (lambda *at: f(*at)[1]), returned[1]
    else:
        renames = len(output_names) == len(x) and not set(output_names) & set(states)
        return Equations(
            name, states, inputs, tuple(output_names if renames else states), f, lambda t, x, u: x
        )
    if len(output_names) != np.size(y):
        output_names = [f"y{k + 1}" for k in range(np.size(y))]
    return Equations(name, states, inputs, tuple(output_names), derivative, output)


def _with_time(function: Callable[..., Any], parameters: Mapping[str, float]) -> Function:
    """The function as one of (t, x, u). It may take (x, u), (t, x, u) or (t, x, u, params)."""
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    positional = [x for x in inspect.signature(function).parameters.values() if x.kind in kinds]
    needed = sum(x.default is x.empty for x in positional)
    if needed == 4 or (needed == 3 and [x.name for x in positional[3:4]] == ["params"] and parameters):
        return lambda t, x, u: function(t, x, u, dict(parameters))
    if needed not in (2, 3):
        raise InputError(
            f"The model takes {needed} arguments. Write it as f(x, u), f(t, x, u) or f(t, x, u, params)."
        )
    try:
        inspect.signature(function).bind(*range(needed), **parameters)
    except TypeError:
        names = printable(", ".join(parameters))
        raise InputError(
            f"{argument('fixed')} names {names}, which the model does not all take. Check them."
        ) from None
    if needed == 2:
        return lambda t, x, u: function(x, u, **parameters)
    return lambda t, x, u: function(t, x, u, **parameters)
