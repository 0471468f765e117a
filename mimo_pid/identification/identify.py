"""From a logged plant test to a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

from ..errors import InputError, argument, choice, located
from ..files import ControllerLike, load_controller, load_pid
from ..files.tables.headings import ColumnChoice
from ..files.tables.logs import Log, LogSource, Moment, Stretches, read_logs
from ..models import Array, Controller
from ..options import (
    IntervalLike,
    NumberLike,
    NumbersLike,
    PerSignal,
    PerSignalIntervals,
    TimeLike,
    parse_integer,
    parse_numbers,
    parse_positive,
    parse_rate,
    parse_time,
    per_signal_intervals,
    start_deadline,
)
from .book_methods import METHODS, MethodSettings
from .candidates import Choices
from .control_law import LoggedFeedback, find_feedback
from .diagnosis import listed
from .doubts import assess
from .experiment import Experiment, ExperimentPlan
from .no_model import contradicts_controller, too_few_frequencies, unmoved_loops
from .plant_search import PlantSearch
from .records import through_controller, with_load_steps
from .result import Identification
from .screening import with_input_timing, without_clipping, without_stale_values
from .shapes import PROCESSES, ElementShape
from .summary import FitFindings, percent_ranges, summarize

_MODELS = {
    "auto": None,
    "fopdt": ElementShape(),
    "sopdt": ElementShape(order=2),
    "equal-lags": ElementShape(order=2, repeated=True),
}
_MOST_POLES = 8
_MOST_SIGNALS = 20
_MOST_DRIFT = 10

LogsLike: TypeAlias = (
    "LogSource | Experiment | ExperimentPlan | Sequence[LogSource | Experiment | ExperimentPlan]"
)
"""One log or several: files, bundled names, frames, dicts of columns, matrices or experiments."""


def identify(
    data: LogsLike,
    *,
    time: ColumnChoice | None = None,
    inputs: ColumnChoice | None = None,
    outputs: ColumnChoice | None = None,
    model: str = "auto",
    order: int | str | None = None,
    zeros: int | str | None = None,
    process: str = "auto",
    method: str = "auto",
    initial_state: str = "auto",
    drift: int | str | None = None,
    loads: ColumnChoice | None = None,
    load_time: NumbersLike | None = None,
    setpoints: ColumnChoice | None = None,
    controller: ControllerLike | None = None,
    validation: LogsLike | None = None,
    delay_range: IntervalLike | Sequence[Sequence[IntervalLike]] | None = None,
    alpha: NumbersLike | None = None,
    bandwidth: NumberLike | None = None,
    inputs_before: PerSignal | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    sample_time: TimeLike | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    time_limit: TimeLike | None = None,
    progress: Callable[[str], None] | None = None,
    noise_model: str = "auto",
    loop: str = "auto",
    input_range: PerSignalIntervals | None = None,
    output_range: PerSignalIntervals | None = None,
    exclude: Stretches | None = None,
    time_zone: str | None = None,
    layout: str | None = None,
    quality: str | None = None,
) -> Identification:
    """Fit a matrix of transfer functions with dead time to a logged test, in open or closed loop.

    Parameters
    ----------
    data, validation
        A text table or .xlsx file, the name of a bundled log, a pandas frame, a dict of columns, a matrix or
        an `Experiment`; or a list of such logs of the same signals. `validation` is only compared with the
        model. Only its offset, any drift and its initial state are fitted anew.
    time, inputs, outputs
        Columns by name or by number from 1. By default their values and headings tell. Numbers count from 0
        if a 0 is among them. A name matches in any letter case, with or without its unit.
    model, order, zeros
        "auto" chooses for each element. "fopdt", "sopdt" and "equal-lags" fix the form, and `order` and
        `zeros` the numbers of poles and zeros. An integrator or an unstable pole counts as a pole.
    process
        "auto", "stable", "integrating" or "unstable".
    method
        "auto" is a prediction-error fit. The books' methods are "derivatives", "frequency", "integral",
        "instrumental", "relay", "relay-peaks" and "relay-general". Settings that they need and are not given
        come from a rough output-error fit. In integral regression with several inputs, `order` is the degree
        of a row's common denominator.
    noise_model
        "auto" chooses it from the residuals. "white" is an output-error fit, and "colored" weights the fit by
        any color that is found, even where the unweighted fit simulates better.
    initial_state, drift
        "rest", "free" or "auto"; and the degree of a polynomial in time that takes up a slow disturbance.
        By default a ramp or one load step is fitted only where that explains the misfit.
    loads, load_time
        Columns of measured disturbances, and the times of unlogged load steps. Each gives a column of `Gd`.
    loop
        "auto" looks for feedback in the log. "open" and "closed" say whether there was any.
    setpoints
        The set-point columns of a closed loop. By default their headings tell.
    controller
        The controller that runs the plant today. The model is checked for stability under it. With
        `setpoints` and no `inputs`, it must be a PID, whose output is computed in place of a logged one.
    delay_range
        (low, high) for every delay, or such a pair for each element.
    input_range, output_range
        The limits of the actuators and the spans of the transmitters, for the plant file. By default 0 to 100
        for signals in per cent.
    alpha, bandwidth
        The damping of the Laplace transform, one value or several, and the highest frequency that is fitted.
    inputs_before
        The inputs' values before the first row, if the log starts after a step. Without them the first value
        held, or in a running test the mean. If an input is first logged later than the outputs, that entry
        may be its step, so what is earlier is then left out.
    start, end, exclude
        The part of the record to use, and stretches to leave out, in its own time or as time stamps.
    sample_time, time_unit, time_format, time_zone
        The interval between rows where no column has the time; the model's unit of time, to which a known
        unit is converted; "dmy", "mdy", "h:m" or "m:s" where the time stamps leave that open; and their zone.
    layout, quality, sheet, delimiter, decimal
        For a file that leaves them open.
    time_limit, progress
        Seconds after which the search for the structure stops, and a function that takes a line of news.

    Returns
    -------
    Identification
        The plant with its uncertainty and warnings, the fit, and the standard errors. Where the log cannot
        show the plant, `status` is "not_found" and `reason` names the test to make.

    Examples
    --------
    >>> result = identify("column_test", model="fopdt")
    >>> [round(x.gain) for x in result.estimates], min(result.fit) > 90
    ([13, -19, 7, -19], True)
    """
    deadline = start_deadline(time_limit)
    method, loop = choice("method", method, METHODS), choice("loop", loop, ("auto", "open", "closed"))
    form, kind = _form(model, order, zeros), choice("process", process, ("auto", *PROCESSES))
    settled = _three_way("initial_state", initial_state, yes="rest", no="free")
    colored = _three_way("noise_model", noise_model, yes="colored", no="white")
    degree = 0 if drift is None else parse_integer("drift", drift, at_most=_MOST_DRIFT)
    alphas = None if alpha is None else np.array(parse_numbers("alpha", alpha, parse_positive))

    reading: dict[str, Any] = {
        "time": time,
        "inputs": inputs,
        "outputs": outputs,
        "loads": loads,
        "setpoints": setpoints,
        "sample_time": sample_time,
        "time_unit": time_unit,
        "time_format": time_format,
        "time_zone": time_zone,
        "layout": layout,
        "quality": quality,
        "sheet": sheet,
        "delimiter": delimiter,
        "decimal": decimal,
    }
    excerpt = {"inputs_before": inputs_before, "start": start, "end": end, "exclude": exclude}
    logs, others = _read(data, validation, controller, reading, excerpt)
    log = logs[0]
    if load_time is not None:
        read_time = partial(parse_time, time_unit=log.time_unit, zero=True, negative=True)
        logs = with_load_steps(logs, parse_numbers("load_time", load_time, read_time))
    highest = None if bandwidth is None else parse_rate("bandwidth", bandwidth, log.time_unit)
    settings = MethodSettings(alphas, highest, ranged=delay_range is not None, shared=order is not None)
    choices = Choices(form, None if kind == "auto" else kind, settled, len(log.inputs), deadline, colored)
    ranges = _ranges(logs, input_range, output_range)
    today = None if controller is None else _controller_for(log, controller)

    with located(log.name), threadpool_limits(1):
        _check(logs, form, degree, method)
        feedback = _feedback(logs, loop)
        search = PlantSearch(choices, method, settings, delay_range, bool(feedback.closed), progress)
        reason = too_few_frequencies(logs) or unmoved_loops(log, feedback)
        if not reason:
            open_start, open_load = (
                inputs_before is None and settled is None,
                drift is None and load_time is None,
            )
            logs, models = search.run(logs, degree, open_start=open_start, open_load=open_load)
            doubts = assess(logs[0], models, today, thorough=not deadline.stopped)
            reason = "" if deadline.stopped else contradicts_controller(log, feedback, doubts.models)
        if reason:
            doubts = assess(logs[0], search.zero_models(logs, degree), None, thorough=False)
        findings = FitFindings(logs, others, doubts, method, feedback.closed, *ranges, reason)
        return summarize(findings, deadline)


def _three_way(name: str, value: str, yes: str, no: str) -> bool | None:
    return {"auto": None, yes: True, no: False}[choice(name, value, ("auto", yes, no))]


def _form(model: str, order: int | str | None, zeros: int | str | None) -> ElementShape | None:
    name = choice("model", model, _MODELS)
    form = _MODELS[name]
    if order is None and zeros is None:
        return form
    default = form or ElementShape(order=2)
    poles = default.order if order is None else parse_integer("order", order, at_least=1, at_most=_MOST_POLES)
    if form and not form.repeated and poles != form.order:
        raise InputError(
            f"{argument('model', name)} has order {form.order}. Leave out {argument('model')} or "
            f"{argument('order')}."
        )
    return replace(
        default, order=poles, zeros=0 if zeros is None else parse_integer("zeros", zeros, at_most=poles)
    )


def _read(
    data: LogsLike,
    validation: LogsLike | None,
    controller: ControllerLike | None,
    reading: dict[str, Any],
    excerpt: dict[str, Any],
) -> tuple[list[Log], list[Log]]:
    """The logs to fit, and those to validate on."""
    rebuilt = controller is not None and reading["setpoints"] is not None and reading["inputs"] is None
    if rebuilt:
        reading = reading | {"inputs": reading["setpoints"], "setpoints": None}
    data = _simulated(data)
    first = data[0] if isinstance(data, list | tuple) and data else data
    if isinstance(first, Experiment):
        named = {"inputs": first.plant.inputs, "outputs": first.plant.outputs}
        reading = reading | {role: names for role, names in named.items() if reading[role] is None}
    logs = read_logs(_columns(data), **reading, **excerpt)
    others = [] if validation is None else _validation(_columns(_simulated(validation)), logs[0], reading)
    logs, others = (
        [with_input_timing(without_stale_values(without_clipping(log))) for log in group]
        for group in (logs, others)
    )
    if controller is not None and rebuilt:
        K = load_pid(controller, needed_by="identify")
        logs, others = ([through_controller(log, K) for log in group] for group in (logs, others))
    return logs, others


def _simulated(data: LogsLike) -> Any:
    """The data, with each plan's simulation in its place."""
    if isinstance(data, list | tuple) and any(isinstance(source, ExperimentPlan) for source in data):
        return [_simulated(source) for source in data]
    if not isinstance(data, ExperimentPlan):
        return data
    if data.simulation is None:
        raise InputError(
            "The plan has no simulation, since it was made without a model. Run it, and give its log."
        )
    return data.simulation


def _columns(data: LogsLike) -> Any:
    if isinstance(data, list | tuple) and any(isinstance(source, Experiment) for source in data):
        return [_columns(source) for source in data]
    return data.columns if isinstance(data, Experiment) else data


def _validation(source: LogSource, log: Log, reading: dict[str, Any]) -> list[Log]:
    """Other logs with the same signals, which are looked up by name where the first had headings."""
    reading = reading | {"time_unit": reading["time_unit"] or log.time_unit or None}
    named: dict[str, Any] = {
        role: reading[role] or list(getattr(log, role)) for role in ("inputs", "outputs")
    }
    try:
        others = read_logs(source, **reading | named)
    except InputError:
        others = read_logs(source, **reading)
    if (others[0].u.shape[1], len(others[0].outputs)) != (log.u.shape[1], len(log.outputs)):
        raise InputError(
            f"{others[0].name}: Its signals differ from the fitted ones. "
            f"Give {argument('inputs')} and {argument('outputs')}."
        )
    return others


def _controller_for(log: Log, source: ControllerLike) -> Controller:
    controller, shape = load_controller(source), (len(log.inputs), len(log.outputs))
    if controller.shape != shape:
        raise InputError(
            f"The controller drives {controller.shape[0]} inputs from {controller.shape[1]} outputs, and the "
            f"log has {shape[0]} and {shape[1]}. Choose its signals, in its order, with {argument('inputs')} "
            f"and {argument('outputs')}."
        )
    return controller


def _ranges(
    logs: Sequence[Log], input_range: PerSignalIntervals | None, output_range: PerSignalIntervals | None
) -> tuple[Array | None, Array | None]:
    """The ranges for the plant file. How far a test went says nothing of how far a valve can."""
    log = logs[0]

    def read(
        name: str, given: PerSignalIntervals | None, signals: Sequence[str], values: Array
    ) -> Array | None:
        ranges = percent_ranges(signals, values, log)
        if given is None:
            return None if np.isnan(ranges).any() else ranges
        stated = per_signal_intervals(name, given, signals)
        ranges = np.where(np.isnan(stated), ranges, stated)
        for signal, (low, high), column in zip(signals, ranges, values.T, strict=True):
            if np.isnan(low):
                raise InputError(f"{argument(name)} has no range for {signal}. Give one for each signal.")
            if not low <= np.nanmedian(column) <= high:
                raise InputError(
                    f"{argument(name)} is {low:g} to {high:g} for {signal}, but the log runs from "
                    f"{np.nanmin(column):g} to {np.nanmax(column):g}. Give the range in the log's own values."
                )
        return ranges

    u, y = np.concatenate([x.u[:, : len(log.inputs)] for x in logs]), np.concatenate([x.y for x in logs])
    return read("input_range", input_range, log.inputs, u), read("output_range", output_range, log.outputs, y)


def _check(logs: Sequence[Log], form: ElementShape | None, drift: int, method: str) -> None:
    log = logs[0]
    m, p, sources = len(log.inputs), len(log.outputs), log.u.shape[1]
    if max(sources, p) > _MOST_SIGNALS:
        raise InputError(
            f"There are {sources} inputs and {p} outputs, and the limit is {_MOST_SIGNALS} of each. "
            f"Choose some with {argument('inputs')} and {argument('outputs')}."
        )
    if all((part.u[:-1, :m] == part.before[:m]).all() for part in logs):
        raise InputError(
            f"No input moves ({listed(log.inputs)}), so there is nothing to fit. Check {argument('inputs')}. "
            f"If the log starts after the step, give the earlier value with {argument('inputs_before')}."
        )
    if len(logs) > 1 and method != "auto":
        raise InputError(f"The method '{method}' takes one unbroken log. Use {argument('method', 'auto')}.")
    needed = 2 * (sources * ((form.order + form.zeros if form else 1) + 2) + len(logs) * (1 + drift))
    for name, y in zip(log.outputs, np.concatenate([part.y for part in logs]).T, strict=True):
        if np.isfinite(y).sum() < needed:
            raise InputError(
                f"'{name}' has {np.isfinite(y).sum()} samples. This model needs at least {needed}."
            )
        if np.nanmax(y) == np.nanmin(y):
            raise InputError(f"The output '{name}' never changes. Leave it out of {argument('outputs')}.")


def _feedback(logs: Sequence[Log], loop: str) -> LoggedFeedback:
    if loop == "open":
        return LoggedFeedback([], [], {})
    found = find_feedback(logs)
    if loop == "closed" and not found.closed:
        return replace(found, closed=range(len(logs[0].inputs)))
    return found
