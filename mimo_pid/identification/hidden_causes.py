"""Causes that a log does not show: a step in its first row, a drift, or a step of a load."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..errors import argument
from ..files.tables.logs import Log
from .criterion import evidence
from .diagnosis import hidden_load_onset, may_drift
from .estimator import FEW_MOVES
from .fitting import Fit
from .log_channel import LogChannel
from .outputs import OutputModel
from .records import advanced, with_load_steps

Refit = Callable[[Sequence[Log], int, Sequence[int]], list[OutputModel]]
"""Fits some outputs of logs, with a drift of some degree."""


def with_hidden_causes(
    logs: list[Log], models: list[OutputModel], refit: Refit, *, start: bool, disturbance: bool
) -> tuple[list[Log], list[OutputModel]]:
    """The fit with a cause that the log does not show, where that explains a misfit.

    The causes are a step from zero in the first row, if the `start` is open, and a ramp or a load step, if
    the `disturbance` is.
    """
    trials = _start_trials(logs, models) if start else []
    if disturbance:
        trials += _disturbance_trials(logs, models)
    for other, degree, suspects, warning in trials:
        new = dict(zip(suspects, refit(other, degree, suspects), strict=True))
        if not all(_cures(new[i], models[i]) for i in suspects):
            continue
        rest = [i for i in range(len(models)) if i not in new]
        new |= dict(zip(rest, refit(other, degree, rest), strict=True))
        if other[0].before[0] != logs[0].before[0] and not all(model.settled for model in new.values()):
            continue
        warned = replace(other[0], warnings=[*other[0].warnings, warning])
        return [warned, *other[1:]], [new[i] for i in sorted(new)]
    return logs, models


def rests_at_first_row(sources: Sequence[LogChannel], models: Sequence[OutputModel]) -> bool:
    """Whether models that needed a free initial state do as well from rest on the channels `sources`."""
    moving = [(source, model) for source, model in zip(sources, models, strict=True) if not model.settled]
    for source, model in moving:
        if not model.fit:
            return False
        free = model.weighted
        rest = Fit(advanced(source, model.early), free.terms, True, free.noise).refined(steps=8)
        if evidence(rest, free) > (free.size - rest.size + 1) * np.log(len(source.t)):
            return False
    return bool(moving)


_Trial = tuple[list[Log], int, list[int], str]  # the logs, the drift, the outputs to cure, and the warning


def _start_trials(logs: list[Log], models: list[OutputModel]) -> list[_Trial]:
    log, m = logs[0], len(logs[0].inputs)
    moving = [
        i for i, model in enumerate(models) if model.plain and not (model.settled and model.plain.settled)
    ]
    steps = all(len(u.times) <= FEW_MOVES for u in models[0].channel.inputs)
    if not (moving and steps and log.before[:m].any() and (log.u[:, :m] >= 0).all()) or log.continued:
        return []
    warning = (
        "The log seems to start on a step: it is fitted as if every input had been 0 before the first row. "
        f"If they were not, give their values with {argument('inputs_before')}."
    )
    return [([replace(log, before=np.r_[np.zeros(m), log.before[m:]]), *logs[1:]], 0, moving, warning)]


def _disturbance_trials(logs: list[Log], models: list[OutputModel]) -> list[_Trial]:
    drifting = [i for i, model in enumerate(models) if model.plain and may_drift(model.plain)]
    onsets = {}
    for i, model in enumerate(models):
        if len(logs) == 1 and model.fit and model.plain:
            onset = hidden_load_onset(model.plain, model.fit)
            if onset is not None:
                onsets[i] = onset
    suspects, trials = sorted({*drifting, *onsets}), []
    mend = f"and counts in the fit. {argument('drift', 0)} leaves it out."
    if drifting:
        trials.append((logs, 1, suspects, f"A steady drift was found and fitted beside the model, {mend}"))
    if onsets:
        log = logs[0]
        early = max(min(onsets.values()) - 0.03 * log.time[-1], 0.0)
        when = log.origin + log.time[np.searchsorted(log.time, early, "right") - 1]
        found = f"An unlogged load step after the time {when:g} was found and fitted as Gd, {mend}"
        trials.append((with_load_steps(logs, [when]), 0, sorted(onsets), found))
    return trials


def _cures(new: OutputModel, old: OutputModel) -> bool:
    """Whether a fit with a further cause leaves only noise and is no worse, or is far more likely."""
    if not (new.fit and old.fit and new.plain):
        return False
    after, before = (
        fit if model.noise.is_white or not fit.noise.is_white else fit.with_noise(model.noise)
        for fit, model in ((new.fit, new), (old.fit, old))
    )
    samples = len(after.innovation)
    surplus = evidence(before, after) - (after.size - before.size) * (np.log(samples) + 2)
    started = new.settled and not old.settled and after.size < before.size
    if started or (new.fit.white and new.noise.is_white):
        return bool(surplus > -3)
    return bool(surplus > 0 and after.cost < 0.6 * before.cost)
