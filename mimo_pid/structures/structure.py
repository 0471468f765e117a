"""Design a control structure, or read a saved one."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from lmi import Deadline

from ..errors import InputError, argument, choice, located, suggestion, verb
from ..files import PathLike, PlantLike, load_controller, load_pid, load_plant, read_document
from ..files.documents import without_format
from ..models import Diagram, Plant
from ..options import (
    NumberLike,
    NumbersLike,
    TimeLike,
    parse_integer,
    parse_number,
    parse_time,
    parse_time_limit,
)
from ..results import printable
from .batch import OPTIONS, BatchOption
from .decoupling import decoupling
from .factored import Factored, Matrix, as_plant, factored, nondecaying, without
from .inverse import MOST_ORDER
from .learning import Learning, learning
from .request import TITLES, StructureRequest, parse_lags
from .result import Structure
from .robust_tests import relative_error
from .single import cascade, two_dof

KINDS = tuple(TITLES)
_MOST_DETUNE = 1e3
_MOST_CANCELLED = 3  # each lag adds a zero and a pole to the load target
_VERDICT_SHARE = 0.25  # of the time limit, which the final stability test gets even if the design took all
_REDUCTIONS = ("auto", "none", "pade", "factor", "refit", "pid")
_BATCH = ("learning_gain", *OPTIONS)
_REDUCED = ("lambda_f", "reduction", "order", "cancel", "ramp", "tf")
_TAKES = {
    "two-dof": _REDUCED,
    "cascade": ("lambda_f",),
    "cascade-overall": ("lambda_f",),
    "cascade-three-dof": _REDUCED,
    "imc": ("reduction", "order"),
    "decoupler": ("reduction", "order"),
    "decoupler-two-dof": ("lambda_f", "reduction", "order"),
    "learning": ("lambda_f", *_BATCH),
}


def structure(
    kind: str,
    plant: PlantLike,
    *,
    actual: PlantLike | None = None,
    lambda_c: NumbersLike | None = None,
    lambda_f: NumbersLike | None = None,
    detune: NumberLike = 1.0,
    reduction: str = "auto",
    order: int | str | None = None,
    cancel: NumbersLike | None = None,
    ramp: bool = False,
    tf: TimeLike | None = None,
    input_uncertainty: PlantLike | None = None,
    output_uncertainty: PlantLike | None = None,
    margins: bool = False,
    time_limit: TimeLike | None = 60.0,
    **batch: BatchOption,
) -> Structure:
    """Design a control structure that is more than one PID (Liu and Gao, chapters 8, 9, 11 and 12).

    Parameters
    ----------
    kind
        "two-dof" for one loop; "cascade", "cascade-overall" or "cascade-three-dof" for one input with an
        intermediate and a final output; "imc", "decoupler" or "decoupler-two-dof" for a stable square plant;
        "learning" for a batch process.
    plant, actual
        The model to design for, and a different plant to check the design on, as `load_plant` takes them.
    lambda_c, lambda_f
        The time constants of the set-point response and of the load response: one number, or one a loop. In a
        cascade lambda_f is that of the inner loop, followed by the outer one if there are three degrees of
        freedom. For "learning" they belong to the first run and to the later ones. The default lambda_c is
        the dead time (twice that in a decoupler), but at least a tenth of the plant's lags and half of its
        inverse response. It is doubled while a decoupler's fits are too rough. lambda_f has the same default,
        but where the load controller is reduced it is the first of a few that keeps the peak of S to 2, or
        near its least.
    detune
        A factor on every lambda, given or default. Above 1 is slower.
    reduction, order
        How a controller that cannot run exactly is made rational. "pade" fits all of it, "factor" only its
        irrational factor, "refit" improves a decoupler's "pade" by least squares, and "pid" gives the load
        controller as a PID with the filter `tf`. "none" insists on the exact one, and "auto" takes it where
        it exists. `order` is the degree of the fit's denominator; by default the best stable fit is taken.
        The integrator counts toward it. `tf` is by default a twentieth of Td or of lambda_f, whichever is
        less.
    cancel, ramp
        The time constants of slow lags, in the plant or in a load, to keep out of the load response; and
        whether ramp loads must leave no offset.
    input_uncertainty, output_uncertainty
        Multiplicative errors for the robust-stability tests, such as "(s + 0.2)/(s + 1)", or one a signal.
    margins
        Whether the tables and the JSON show the margins too. The attribute `margins` always has them.
    time_limit
        Seconds after which a stability test says that it cannot tell. It bounds the design, the verdict and
        the simulation each, so a large decoupler can take several times that.
    **batch
        For "learning": `learning_gain` (kc), `runs`, `duration`, `trajectory` (pairs of time and value,
        joined by lines), `smoothing` (lags on it), `load` (pairs of time and size, through Gd or else at the
        input), `limits` of the input, `noise` (standard deviation), `cutoff` (the frequency above which
        nothing is learned; infinite for none), `delay_range` (each run's dead time is drawn from it), `seed`.

    Returns
    -------
    Structure
        Or a `Learning`, for that kind. Its `controller` serves `analyze`, `loop_margins`, `simulate` and
        `compare`.

    Notes
    -----
    A model is a transfer matrix, or A, B, C with up to 20 states. In a cascade, `Gd = [["1"], ["P2"]]` adds a
    load on the intermediate output.

    If det G has endless right-half-plane zeros, a 2x2 target keeps them all as a fitted all-pass factor (case
    4 of Table 11.1). Where that fails, and in larger plants, it keeps the dominant ones. The verdict does not
    depend on finding every zero. If the exact load controller is unstable itself, as in Example 8.2 with a
    lambda_f of 2 or less, no stable fit follows it, and a warning says so.

    The runs of "learning" aim at the trajectory delayed by the model's dead time, and with the model's
    inverse response. With `delay_range`, `stable` still refers to the plant's own dead time.

    Examples
    --------
    >>> result = structure("imc", "wood_berry", lambda_c=[2, 4])
    >>> result.stable, result.target[0].elements[1][1].delay
    (True, 3.0)
    >>> structure("two-dof", "exp(-5s)/s", lambda_f=3, reduction="pid").pid.kp.round(4).tolist()
    [[0.2576]]
    """
    kind = choice("kind", str(kind).replace("_", "-"), KINDS)
    reduction = choice("reduction", reduction, _REDUCTIONS)
    batch = {name: value for name, value in batch.items() if value is not None}
    options = {"lambda_f": lambda_f, "order": order, "cancel": cancel, "tf": tf, "ramp": ramp or None}
    _check_options(kind, options | {"reduction": None if reduction == "auto" else reduction} | batch)
    if (tf is not None and reduction != "pid") or (order is not None and reduction in ("pid", "none")):
        raise InputError(
            f"{argument('tf')} goes with {argument('reduction', 'pid')}, and {argument('order')} with 'pade' "
            "or 'factor'. Change or drop it."
        )
    model, seconds = load_plant(plant), parse_time_limit(time_limit) or math.inf
    model.require_continuous()
    request = StructureRequest(
        kind,
        model,
        _minimal(model),
        lambda_c,
        lambda_f,
        parse_number("detune", detune, at_least=1 / _MOST_DETUNE, at_most=_MOST_DETUNE),
        reduction,
        None if order is None else parse_integer("order", order, at_least=1, at_most=MOST_ORDER),
        () if cancel is None or not np.size(cancel) else tuple(parse_lags("cancel", cancel, model)),
        bool(ramp),
        None if tf is None else parse_time("tf", tf, model.time_unit),
        Deadline(seconds),
    )
    if len(request.cancel) > _MOST_CANCELLED:
        raise InputError(f"{argument('cancel')} takes up to {_MOST_CANCELLED} lags. Give fewer.")
    if kind == "learning":
        made = learning(request, batch)
    elif kind == "two-dof":
        made = two_dof(request)
    elif kind.startswith("cascade"):
        made = cascade(request)
    else:
        made = decoupling(request)
    notes = [*model.warnings, *made.notes]
    if model.uncertainty:
        notes.append(f"The plant's own uncertainty is not allowed for. Test it with {verb('analyze')}.")
    result = (Learning if kind == "learning" else Structure)(
        kind,
        made.settings,
        tuple(map(tuple, made.zeros)),
        tuple(notes),
        made.pid,
        made.controller,
        tuple(map(as_plant, made.target)),
        _errors(model, input_uncertainty, output_uncertainty),
        model,
        model,
        max(request.deadline.remaining, _VERDICT_SHARE * seconds),
        bool(margins),
    )
    return result if actual is None else result.on(actual)


def load_structure(
    source: Structure | PathLike | Mapping[str, Any],
    *,
    actual: PlantLike | None = None,
    input_uncertainty: PlantLike | None = None,
    output_uncertainty: PlantLike | None = None,
    margins: bool = False,
    time_limit: TimeLike | None = 60.0,
) -> Structure:
    """A saved structure, with its blocks as stored. Its verdict and findings are computed anew.

    Parameters
    ----------
    source
        The path of a saved `structure` result, or its dict.
    actual, input_uncertainty, output_uncertainty, margins, time_limit
        As in `structure`. By default the plant and the errors are the saved ones.

    Returns
    -------
    Structure
        Or a `Learning`, for that kind.

    Examples
    --------
    >>> saved = structure("two-dof", "exp(-s)/(5s+1)").to_dict()
    >>> load_structure(saved).stable, load_structure(saved, actual="4 exp(-3s)/(5s+1)").stable
    (True, False)
    """
    if isinstance(source, str | os.PathLike):
        data = read_document(source)
        with located(printable(str(source))):
            result = _restored(data)
    else:
        result = source if isinstance(source, Structure) else _restored(source)
    errors = {**result.uncertainty, **_errors(result.model, input_uncertainty, output_uncertainty)}
    result = dataclasses.replace(
        result,
        uncertainty=errors,
        time_limit=parse_time_limit(time_limit) or math.inf,
        show_margins=bool(margins),
    )
    return result if actual is None else result.on(actual)


def _check_options(kind: str, given: Mapping[str, Any]) -> None:
    for name, value in given.items():
        if value is not None and name not in _TAKES[kind]:
            others = [other for other, names in _TAKES.items() if name in names]
            if not others:
                known = ["actual", "lambda_c", "detune", "time_limit", *_TAKES[kind]]
                raise InputError(f"There is no option '{name}'. {suggestion(name, known)}")
            raise InputError(
                f"{kind} takes no {argument(name)}. Drop it, or use the structure {' or '.join(others)}."
            )


def _minimal(model: Plant) -> Matrix:
    """The elements without the stable factors that they cancel."""
    G = factored(model)
    for g in (g for row in G for g in row):
        if len(without(nondecaying(g.poles), g.zeros)) < len(nondecaying(g.poles)):
            raise InputError(
                f"The plant's element {g.element} cancels a pole that does not decay, so no controller can "
                "reach it. If the process has no such mode, remove the common factor."
            )
    return [[g * Factored() for g in row] for row in G]


def _errors(model: Plant, at_input: Any, at_output: Any) -> dict[str, Plant]:
    given = zip(("output", "input"), (at_output, at_input), model.shape, strict=True)
    return {side: relative_error(f"{side}_uncertainty", x, size) for side, x, size in given if x is not None}


def _restored(data: Any) -> Structure:
    from ..files.schema import validate
    from .stored import Stored

    is_structure = isinstance(data, Mapping) and {"kind", "controller"} <= data.keys()
    law = load_controller(data) if is_structure else None
    if not isinstance(law, Diagram):
        raise InputError(
            f"This is not a saved structure. Give a result of {verb('structure')}; any other controller is "
            f"checked by {verb('analyze')}."
        )
    stored = validate(Stored, {k: x for k, x in without_format(data).items() if k not in Stored.FINDINGS})

    def plant(key: str, value: Any) -> Plant:
        with located(key):
            return load_plant(value)

    kind, model = choice("kind", stored.kind, KINDS), plant("model", stored.model)
    target, m = tuple(plant("target", part) for part in stored.target), model.shape[1]
    if law.shape != model.shape[::-1] or len(stored.zeros) != m or {x.shape for x in target} != {(m, m)}:
        raise InputError("The controller, the target and the zeros do not fit the model. Design it again.")
    with located("pid"):
        pid = None if stored.pid is None else load_pid(stored.pid, needed_by="the key pid")
    errors = _errors(model, stored.uncertainty.get("input"), stored.uncertainty.get("output"))
    zeros = tuple(tuple(complex(*z) for z in kept) for kept in stored.zeros)
    result = (Learning if kind == "learning" else Structure)(
        kind, stored.settings, zeros, tuple(stored.warnings), pid, law, target, errors, model, model
    )
    return result.on(plant("plant", stored.plant))
