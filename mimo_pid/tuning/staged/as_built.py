"""The loop that will really run, where the search sees another: a vendor's block, or a plant in z."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from lmi import Deadline

from ...analysis.sensitivity import Peaks
from ...errors import InputError, argument, located
from ...files.target_files import TargetLike
from ...models import PID, Plant
from ...models.discrete_loop import check_sample_time, reason_in_z, w_plane
from ...options import parse_time, structure_word
from ..block_fit import BlockFit
from ..checks import DesignCheck, check_controller
from ..problem import PlantCase
from ..specification import BALANCED, Specification, model_name
from ..specify import specify
from .gain_layout import GainLayout


def specify_as_built(
    models: Sequence[Plant], target: TargetLike | None, options: dict[str, Any]
) -> tuple[Plant, Specification]:
    """The first model as the search sees it, and the specification. `options` are those of `specify`."""
    options = dict(options)
    discrete: tuple[Plant, ...] = ()
    if any(model.discrete for model in models):
        options["sample_time"] = own_sample_time(models, options["sample_time"])
        if options["uncertainty"] not in (None, "none", False):
            dataclasses.replace(models[0], uncertainty=options["uncertainty"])  # refuses it
        discrete, models = tuple(models), [model.continuous() for model in models]
    fit = None if target is None else BlockFit.of(target, models[0])
    if fit is not None:
        for name in ("tf", "gain_limits", "signs"):
            if options[name] is not None:
                raise InputError(
                    f"With {argument('target')} the block's own limits apply, and its filter is tuned. Leave "
                    f"{argument(name)} out, or narrow the limits in a target file of your own."
                )
        options["terms"] = fit.terms(
            str(options["terms"]).strip().casefold(), options["sample_time"] is not None
        )
        if options["structure"] is None and models[0].shape != (1, 1):
            options["structure"] = "multiloop"
    spec = specify(models[0], models=models[1:], goal=BALANCED, **options)
    if fit is not None:
        is_multiloop = spec.structure == "diagonal" or GainLayout(spec.free, ()).is_multiloop
        if not (is_multiloop or fit.accepted.any_signs):
            given = structure_word(options["structure"]) or "a mask"
            raise InputError(
                f"Cross terms ({given}) need gains and times of either sign, which this block refuses. Leave "
                f"{argument('structure')} out for single loops, or leave {argument('target')} out and "
                "export code."
            )
        fit = dataclasses.replace(fit, sample_time=spec.sample_time)
        spec = dataclasses.replace(spec, target=fit.stored, block=fit)
    if discrete and spec.free[2].any():  # a faster filter runs as a plain difference
        spec = dataclasses.replace(spec, tf=max(spec.tf, (spec.sample_time or 0.0) / 2))
    return models[0], dataclasses.replace(spec, discrete=discrete)


def own_sample_time(models: Sequence[Plant], given: Any) -> float:
    """The one sample time of models in z."""
    dt = next(model.dt for model in models if model.dt)
    for k, model in enumerate(models):
        if model.dt is None or not np.isclose(model.dt, dt, 1e-9, 0):
            with located(model_name(model, k)):
                raise InputError(
                    f"It is not in discrete time with dt = {dt:g}, as another is. Sample all alike."
                )
    h = None if given is None else parse_time("sample_time", given, models[0].time_unit)
    return check_sample_time(models[0], h)


def check_in_z(K: PID, cases: Sequence[PlantCase], spec: Specification, deadline: Deadline) -> DesignCheck:
    """The exact check of the sampled loops, in place of the `cases` that stand for them in the search."""
    images, exact = map(w_plane, spec.discrete), list[PlantCase]()
    for case in cases:  # each model comes before its failures
        exact.append(dataclasses.replace(case, plant=next(images) if case.intact else exact[-1].plant))
    found, model = check_controller(K, exact, (), spec, deadline), spec.discrete[0].discrete
    assert model
    image = found.analysis
    analysis = dataclasses.replace(
        image,
        reason=reason_in_z(image.stable, image.reason, image.unstable_poles),
        peak_frequencies=Peaks(*map(model.frequency, dataclasses.astuple(image.peak_frequencies))),
    )
    trials = [
        dataclasses.replace(trial, at={name: model.frequency(w) for name, w in trial.at.items()})
        for trial in found.trials
    ]
    return dataclasses.replace(found, analysis=analysis, trials=tuple(trials))
