"""`design` for a specification file or a ready diagram."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from threadpoolctl import threadpool_limits

from ..errors import InputError, argument, choice
from ..files import PathLike, PlantLike, load_pairing
from ..models import Plant
from ..options import (
    NumberLike,
    start_deadline,
)
from .diagrams.ready import DIAGRAMS, diagram_name
from .diagrams.spec_flags import BOUNDS, OPTIONS
from .diagrams.spec_job import SpecJob
from .given_models import load_models
from .result import Design

SpecLike: TypeAlias = PathLike | Mapping[str, Any] | Design
"""A specification file, a dict of its keys, or the result of tuning one."""


def spec_design(
    models: list[Plant],
    spec: SpecLike | None,
    options: dict[str, Any],
    time_limit: NumberLike | None,
    progress: Callable[[str], None] | None,
) -> Design:
    """The design for `spec`, or for the diagram that the structure names. `options` are those of `design`."""
    from .diagrams.spec_design import design_for_spec  # it loads pydantic

    job = _spec_job(models, options, time_limit, progress)
    with threadpool_limits(1):
        return design_for_spec(job, spec)


def structure_spec(plant: PlantLike | Sequence[PlantLike], structure: str, **options: Any) -> dict[str, Any]:
    """A ready diagram as a specification, to edit and give to `design` as `spec`.

    Parameters
    ----------
    plant
        As in `design`. The diagram is tuned once with PI blocks, which sets its bound on noise and its
        scales.
    structure
        "cascade", "feedforward", "decoupler", "lead-lag-decoupler" or "smith".
    options
        Those of `design` that shape it: `terms`, `pairing`, `ms`, `mq`, `tf`, `scaling`, `uncertainty`,
        `sample_time` and `time_limit`.

    Returns
    -------
    dict
        The keys of a specification file.

    Examples
    --------
    >>> structure_spec("exp(-5 s) / (s + 1)", "smith", terms="pi")["equations"]
    ['e = r - y + Gm u - Gf u', 'u = C e + W r']
    """
    from .diagrams.spec_design import ready_diagram  # it loads pydantic

    name = diagram_name(structure) or choice("structure", structure, DIAGRAMS)
    time_limit, models = options.pop("time_limit", None), load_models(plant)
    options = {"terms": "pid", "scaling": "auto"} | options | {"structure": name}
    options["pairing"] = load_pairing(options.get("pairing"), models[0])
    with threadpool_limits(1):
        return ready_diagram(_spec_job(models, options, time_limit, None), name)


def _spec_job(
    models: list[Plant],
    options: dict[str, Any],
    time_limit: NumberLike | None,
    progress: Callable[[str], None] | None,
) -> SpecJob:

    for key, value in options.items():
        if key not in (*OPTIONS, *BOUNDS) and value is not None and value is not False:
            raise InputError(
                f"{argument(key)} does not go with a specification or a ready diagram. State it as a "
                "requirement, a bound or a start there."
            )
    taken = {key: options.get(key) for key in (*OPTIONS, *BOUNDS)}
    return SpecJob(models, taken, start_deadline(time_limit), progress or (lambda _: None))
