"""The checked inputs of one call of `design` for a specification."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from lmi import Deadline

from ...errors import InputError, choice
from ...models import Plant, choose_scaling, with_uncertainty
from ...models.members import delayed
from ...models.plant_set import PlantSet
from ...options import parse_time
from ..defaults import speed_and_gain
from ..refusals import check_alike, check_modes
from ..specification import TERMS


class SpecJob:
    """The plants and options of one call. `options` has the keys of `OPTIONS` and `BOUNDS`."""

    def __init__(
        self,
        models: Sequence[Plant],
        options: Mapping[str, Any],
        deadline: Deadline,
        progress: Callable[[str], None],
    ) -> None:
        self.plant, self.options, self.deadline, self.progress = models[0], options, deadline, progress
        for model in models:
            if model.measured:
                raise InputError(
                    "A specification is checked in time and by its poles, which a measured response "
                    "lacks. Give a model."
                )
            check_modes(model)
            check_alike(self.plant, model)
        self.given = [with_uncertainty(model, options["uncertainty"]) for model in models]
        h = options["sample_time"]
        self.sample_time = None if h is None else parse_time("sample_time", h, self.plant.time_unit)
        late = (self.sample_time or 0.0) / 2
        certain = [dataclasses.replace(model, uncertainty=None) for model in models]
        self.models = [delayed(model, late) for model in certain] if late else certain
        self.sets = [PlantSet(model, further_delay=late) for model in self.given if model.uncertainty]
        self.scaling = choice("scaling", options["scaling"], ("auto", "none"))
        self.terms = choice("terms", options["terms"], TERMS)
        self.scales = choose_scaling(self.plant, self.scaling)
        self.rate = speed_and_gain(self.models[0], self.scales)[0]
        self.warnings: list[str] = []
