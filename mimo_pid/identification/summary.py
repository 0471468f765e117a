"""The result of an identification, put together from the outputs' models."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lmi import Deadline

from ..errors import argument
from ..files.tables.logs import Log
from ..models import Array, Element, Plant
from ..results import Status
from .charts import LogComparison, simulation_fit
from .cycles import measure, ultimate
from .diagnosis import listed, load_hint
from .doubts import Doubts
from .ensemble import as_table, figures, gaps
from .estimator import has_busy_inputs
from .outputs import OutputModel
from .records import advanced, channels, delay_ranges, segment_starts
from .result import Estimate, Identification
from .screening import is_interpolated
from .shapes import ElementShape

_POOR = 70.0  # a fit, in per cent
_VALIDATION_LOSS = 20.0  # points of fit
_FEWEST_AT_REST = 5  # samples that the operating point is averaged over
_PER_CENT = re.compile(r"%|(?:^|[\W_])OP$")  # a heading with that unit, or a controller's output by its tag


@dataclass(frozen=True, eq=False)
class FitFindings:
    """All that a result is made of. A `reason` says why the models are no plant."""

    logs: Sequence[Log]
    validation: Sequence[Log]
    doubts: Doubts
    method: str
    closed: Sequence[int]
    input_range: Array | None
    output_range: Array | None
    reason: str = ""


def summarize(findings: FitFindings, deadline: Deadline) -> Identification:
    """The result, with its plant, its estimates and its warnings."""
    logs, doubts = findings.logs, findings.doubts
    log, models, m = logs[0], doubts.models, len(logs[0].inputs)
    comparisons = _compared("Data and model", logs, models, own_start=True)
    validations = _compared("Validation data and model", findings.validation, models, own_start=False)
    fit, validation_fit = simulation_fit(comparisons), simulation_fit(validations) if validations else None
    reason = findings.reason
    if not reason and all(g.is_zero for model in models for g in model.elements[:m]):
        reason = (
            "No input has an effect on any output that stands out from the noise. Use larger steps, and more."
        )
    warnings = [reason] if reason else []
    warnings += [warning for part in logs for warning in part.warnings]
    if not findings.reason:
        warnings += _warnings(findings, fit, validation_fit, searched=not deadline.stopped)
    if deadline.stopped:
        warnings.append("The search was cut short, so a better model may exist.")
    innovations = [_innovation(model) for model in models]
    estimates = tuple(_estimate(doubts, i, j, m) for i, j in doubts.by_element)
    plant = _plant(findings, estimates, innovations, warnings)
    status = Status(deadline.stopped or ("optimal" if findings.method == "auto" else "feasible"))
    test = measure(models[0].channel) if plant.shape == (1, 1) and len(logs) == 1 else None
    return Identification(
        status=Status.NOT_FOUND if reason else status,
        method=findings.method,
        plant=plant,
        fit=fit,
        validation_fit=validation_fit,
        estimates=estimates,
        settled=tuple(model.settled for model in models),
        ultimate=tuple(ultimate(model.elements[0], plant.rates) for model in models if m == 1),
        cycle=test.cycle if test else None,
        rows=sum(int(np.isfinite(part.y).any(axis=1).sum()) for part in logs),
        dropped=dict(sum((Counter(part.dropped) for part in logs), Counter[str]())),
        warnings=tuple(warnings),
        notes=tuple(_notes(findings)),
        seconds=deadline.elapsed,
        comparisons=[*comparisons, *validations],
        reason=reason,
        noise_models=tuple(str(model.noise) for model in models),
        closed_loop=tuple(log.inputs[j] for j in findings.closed),
        sign_determined=doubts.sign_determined,
        stable_under_controller=doubts.stable_under_controller,
        validations=validations,
        innovations=innovations,
        alternatives=doubts.alternatives,
    )


def _plant(
    findings: FitFindings,
    estimates: Sequence[Estimate],
    innovations: Sequence[Array],
    warnings: Sequence[str],
) -> Plant:
    log, doubts = findings.logs[0], findings.doubts
    m, name = len(log.inputs), ", ".join(dict.fromkeys(part.name for part in findings.logs))
    G = [list(model.elements[:m]) for model in doubts.models]
    input_point, output_point = _operating_point(log, doubts.models)
    u = np.concatenate([part.u[:, :m] for part in findings.logs])
    tested = [
        f"{x} from {low:.4g} to {high:.4g}"
        for x, low, high in zip(log.inputs, u.min(0), u.max(0), strict=True)
    ]
    loads = [f"d{k + 1} is {load}." for k, load in enumerate(log.loads)]
    errors = [
        [x.gain_error or 0.0, x.lag_error or 0.0, x.delay_error or 0.0] for x in estimates if not x.load
    ]
    return Plant(
        G,
        name=f"Model from {name}",
        inputs=log.inputs,
        outputs=log.outputs,
        time_unit=log.time_unit,
        Gd=[model.elements[m:] for model in doubts.models] if log.loads else None,
        source=f"Identified from {name}, method {findings.method}",
        note=" ".join([*loads, f"The test moved {listed(tested)}."]),
        uncertainty=as_table(G, doubts.alternatives, np.reshape(errors, (len(G), m, 3)))
        if doubts.alternatives
        else None,
        input_point=input_point,
        output_point=output_point,
        input_range=findings.input_range,
        output_range=findings.output_range,
        noise=[float(f"{np.std(innovation):.3g}") for innovation in innovations],
        warnings=warnings,
    )


def percent_ranges(names: Sequence[str], values: Array, log: Log) -> Array:
    """0 to 100 for each signal that is in per cent and keeps within that, and NaN for the others."""
    ranges = np.full((len(names), 2), np.nan)
    for row, name, column in zip(ranges, names, values.T, strict=True):
        in_percent = _PER_CENT.search(name) or log.units.get(name) == "%"
        if in_percent and np.nanmin(column) >= 0 and np.nanmax(column) <= 100:
            row[:] = 0.0, 100.0
    return ranges


def _operating_point(log: Log, models: Sequence[OutputModel]) -> tuple[Array, Array]:
    """A steady state: the one that the log starts from, or else the model's at the mean inputs."""
    m, at_rest = len(log.inputs), all(model.settled for model in models) and not log.continued
    if not at_rest:
        return log.u[:, :m].mean(axis=0), np.array(
            [_steady_output(log, i, model) for i, model in enumerate(models)]
        )
    outputs = []
    for model in models:
        channel = model.channel
        first_move = min((u.times[0] for u in channel.inputs if u.moves), default=channel.span)
        count = max(int(np.searchsorted(channel.t, first_move)), _FEWEST_AT_REST)
        if count == _FEWEST_AT_REST and model.fit and has_busy_inputs(model.fit):
            count = int(np.searchsorted(channel.t, log.time[-1], "right"))  # a running test has no rest
        unstable = any((g.poles.real > 0).any() for g in model.elements)
        forced = np.zeros(len(channel.t)) if unstable else _forced(model)
        outputs.append(float(np.mean((channel.y - forced)[: 1 if unstable else count])))
    return log.before[:m], np.array(outputs)


def _steady_output(log: Log, i: int, model: OutputModel) -> float:
    """The output at the mean inputs, from the later half of the log, where its start has faded most."""
    channel = model.channel
    later = (channel.t > log.time[-1] / 2) & (channel.t <= log.time[-1])
    if not later.any() or any((g.poles.real >= 0).any() for g in model.elements):
        return float(np.nanmean(log.y[:, i]))
    gains = np.array([g.num[-1] / g.den[-1] for g in model.elements])
    return float(np.mean((channel.y - _forced(model))[later]) + gains @ (log.u.mean(axis=0) - log.before))


def _forced(model: OutputModel) -> Array:
    channel = model.channel
    parts = [
        channel.respond(u, g) for u, g in zip(channel.inputs, model.elements, strict=True) if not g.is_zero
    ]
    return sum(parts, np.zeros(len(channel.t)))


def _innovation(model: OutputModel) -> Array:
    """What neither the model nor the noise's own past explains."""
    if not model.fit:
        return model.channel.y - model.channel.simulate(model.elements, model.settled)
    if model.fit.noise.is_white and not model.noise.is_white:
        return model.fit.with_noise(model.noise).innovation
    return model.fit.innovation


def _notes(findings: FitFindings) -> Iterator[str]:
    log = findings.logs[0]
    yield from dict.fromkeys(note for part in findings.logs for note in part.notes)
    if findings.closed:
        yield f"A controller made {listed([log.inputs[j] for j in findings.closed])}: the loop was closed."
    for name, model in zip(log.outputs, findings.doubts.models, strict=True):
        if not model.settled:
            yield f"{name} does not start at rest, so its initial state was fitted."
        if model.noise_ratios:
            ratios = " : ".join(f"{ratio:.2g}" for ratio in model.noise_ratios)
            yield f"The noise of {name} in the logs is as {ratios}, and they are weighted accordingly."
    yield from findings.doubts.notes


def _warnings(
    findings: FitFindings, fit: Sequence[float], validation_fit: Sequence[float] | None, searched: bool
) -> Iterator[str]:
    log, doubts = findings.logs[0], findings.doubts
    sources = [*log.inputs, *log.loads]
    yield from doubts.warnings
    for (i, j), reasons in doubts.by_element.items():
        yield from (f"{sources[j]} to {log.outputs[i]}: {reason}." for reason in reasons)
    for name, model, own in zip(log.outputs, doubts.models, fit, strict=True):
        if warning := _misfit_warning(model, own, log, searched):
            yield f"{name}: {warning}"
        if model.fit and not model.fit.exact and is_interpolated(model.channel.y):
            yield (
                f"{name} is straight lines between a few points, as after a historian's compression. That "
                "hides its noise, and blurs the delay. Export the raw values."
            )
        if model.upsets:
            first = _logged_time(findings.logs, model.upsets[0])
            yield (
                f"{name} has outliers or jumps far beyond its noise ({len(model.upsets):,}, the first at the "
                f"time {first:g}): set aside in its fit."
            )
        passing = [x for x, g in zip(sources, model.elements, strict=True) if _jumps_at_once(g)]
        if passing:
            yield (
                f"{name} jumps in the same row as {listed(passing)}, by more than its lag explains: fitted "
                "as feedthrough. Sample faster to see the lag and delay that it must have."
            )
        if model.early:
            yield (
                f"{name} moves in the same row as {listed([sources[j] for j in model.early])}, so the steps "
                "are taken to come just after the row before. The delay may be too long by up to "
                f"{log.step:.3g}."
            )
    yield from (f"{other.name}: {text}" for other in findings.validation for text in other.warnings)
    for name, own, new in zip(log.outputs, fit, validation_fit or fit, strict=True):
        if new < own - _VALIDATION_LOSS:
            yield (
                f"{name}: the fit falls from {own:.0f} % to {new:.0f} % on the validation data. The plant "
                "may be nonlinear or disturbed; trust the model only near the conditions of its own test."
            )
    growths = {
        f"{pole.real:.9g}"
        for model in doubts.models
        for g in model.elements
        for pole in g.poles
        if pole.real > 0
    }
    if len(growths) > 1:
        yield (
            "The elements have different unstable poles. If the plant has only one, give them the same pole "
            "before you design: no controller stabilizes near copies of one."
        )


def _logged_time(logs: Sequence[Log], when: float) -> float:
    """A time of the logs laid end to end, on the clock of its own log."""
    starts = segment_starts(logs)
    k = int(np.searchsorted(starts, when, "right")) - 1
    return logs[k].origin + when - starts[k]


def _jumps_at_once(g: Element) -> bool:
    return len(g.num) == len(g.den) > 1 and not g.delay


def _misfit_warning(model: OutputModel, fit: float, log: Log, searched: bool) -> str | None:
    onset = load_hint(model.fit) if model.fit and searched else None
    if onset is not None:
        return (
            f"a load step near the time {log.origin + onset:.4g} would explain most of the misfit. "
            f"If there was one, give a time just before it with {argument('load_time')}."
        )
    if fit >= _POOR:
        return None
    lead = f"the fit is only {fit:.0f} %."
    if model.fit and model.fit.white:
        return f"{lead} What is left looks like noise; larger steps would lessen it."
    if not model.noise.is_white:
        return (
            f"{lead} What is left was modeled as a wandering load, and the standard errors allow for that. "
            "Look at the residuals for a missing input or a nonlinearity."
        )
    return (
        f"{lead} Look at the plot for a missing input, a disturbance ({argument('drift')}, "
        f"{argument('load_time')}), an unsteady start ({argument('initial_state', 'free')}) or a "
        "nonlinearity."
    )


def _estimate(doubts: Doubts, i: int, j: int, m: int) -> Estimate:
    model = doubts.models[i]
    g, term = model.elements[j], model.fit.terms[j] if model.fit else None
    errors: Sequence[float | None] = (None, None, None)
    if term and doubts.covariances:
        # Two standard errors also reach each form that the data like nearly as well.
        reaches = [gaps(g, rival.elements[j]) / 2 for rival in model.rivals]
        errors = np.vstack([doubts.covariances[i].errors(j), *reaches]).max(axis=0).tolist()
    form = "zero" if g.is_zero else str(term.shape if term else _shape_of(g))
    col, determined = j if j < m else j - m, not doubts.by_element[i, j]
    return Estimate(i, col, j >= m, form, *figures(g), errors[0], errors[1], errors[2], determined)


def _shape_of(g: Element) -> ElementShape:
    process = "stable" if g.den[-1] else "integrating"
    if (g.poles.real > 0).any():
        process = "unstable"
    return ElementShape(process, len(g.den) - 1, len(g.num) - 1)


def _compared(
    title: str, logs: Sequence[Log], models: Sequence[OutputModel], own_start: bool
) -> list[LogComparison]:
    """Each log beside the models. Unless it has the fit's `own_start`, its initial state is fitted anew."""
    comparisons = []
    for log in logs:
        simulated = np.full(log.y.shape, np.nan)
        for i, channel in enumerate(channels(log, delay_ranges(None, log), models[0].channel.drift)):
            if len(channel.t):
                elements, settled = models[i].elements[: log.u.shape[1]], own_start and models[i].settled
                simulated[np.isfinite(log.y[:, i]), i] = advanced(channel, models[i].early).simulate(
                    elements, settled
                )
        comparisons.append(LogComparison(title if len(logs) == 1 else f"{title}: {log.name}", log, simulated))
    return comparisons
