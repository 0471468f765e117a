"""`design` by a published tuning rule."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from ..analysis.commissioning import commission
from ..analysis.robustness.nominal_only import unstable_member_warnings
from ..errors import InputError, choice
from ..models import Plant, with_uncertainty
from ..options import (
    NumberLike,
    start_deadline,
    structure_word,
)
from .checks import GRACE
from .result import Design
from .rules import design_by_rule

_RULE_OPTIONS = ("time_constant", "models", "damping", "settling_time", "dominance", "kp")


def rule_settings(given: Mapping[str, object] | Sequence[str] | str | None) -> dict[str, object]:
    """From a dict, or from texts such as "time_constant=2.5,6"."""
    if not isinstance(given, Mapping):
        texts = [given] if isinstance(given, str) else given or ()
        given = {key: values for key, _, values in (text.partition("=") for text in texts)}
    return {
        choice("A rule's option", key.strip().replace("-", "_"), _RULE_OPTIONS): x for key, x in given.items()
    }


def rule_design(
    plant: Plant, method: str, options: dict[str, Any], refused: dict[str, Any], time_limit: NumberLike | None
) -> Design:
    """The rule's design with its commissioning table. No rule can allow for the `refused` options."""
    ignores_uncertainty = refused["uncertainty"] is not None and str(refused["uncertainty"]).casefold() in (
        "none",
        "false",
    )
    warns = bool(plant.uncertainty) and refused["uncertainty"] is None
    for key, value in refused.items():
        if value is not None and value is not False and not (key == "uncertainty" and ignores_uncertainty):
            raise InputError(f"The rule '{method}' cannot allow for {key}. Use the method 'auto'.")
    given = options["structure"]
    if given is not None and structure_word(given) == "multiloop" and method != "davison":
        options["structure"] = None  # so that it pairs by itself
    deadline = start_deadline(time_limit)
    model = with_uncertainty(plant, "none") if ignores_uncertainty else plant
    result = design_by_rule(
        model, method, time_limit=None if time_limit is None else deadline.remaining, **options
    )
    warnings, table = [*plant.warnings, *result.warnings], None
    if warns:
        warnings.append(
            "A rule tunes for the model alone. The method 'auto' allows for the plant's uncertainty."
        )
    if result.ok and result.controller is not None and result.peaks is not None:
        scales, peaks = result.specification.scales, result.peaks
        table = commission(
            plant, result.controller, scales, ms=peaks.ms, mq=peaks.mq, deadline=deadline.extended(GRACE)
        )
        warnings += table.concerns()
        warnings += unstable_member_warnings(model, result.controller, deadline)
    return dataclasses.replace(result, warnings=tuple(dict.fromkeys(warnings)), commissioning=table)
