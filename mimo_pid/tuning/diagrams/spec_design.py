"""The search for a specification, and the specification of a ready diagram."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from lmi import Deadline

from ...analysis import best_pairing
from ...errors import InputError, argument, located
from ...files.documents import folded
from ...options import parse_number, parse_pairing, parse_time
from ...results import printable
from ..specification import DEFAULT_PEAK
from ..staged.stages import NOISE_OVER_PI
from .assembly import assemble
from .ready import NOISE, diagram_name, ready_spec, rounded, scale_goals
from .spec_file import read_spec
from .spec_findings import TOUCHES, spec_result
from .spec_flags import completed, flag_bounds
from .spec_job import SpecJob
from .spec_result import SpecDesign
from .spec_search import SpecSearch


def design_for_spec(job: SpecJob, spec: object) -> SpecDesign:
    """The design for a specification, or else for the ready diagram that the structure names."""
    name = diagram_name(job.options["structure"])
    if spec is not None and name:
        raise InputError(
            f"The structure '{name}' is a specification of its own. Print it with "
            f"{argument('print_spec', True)} and edit that, or leave one out."
        )
    table = ready_diagram(job, name) if name else {folded(key): x for key, x in read_spec(spec).items()}
    is_file = isinstance(spec, str | os.PathLike)
    with located(printable(str(spec))) if is_file else nullcontext():
        table, is_pid = completed(table, job.plant, job.options, is_ready=bool(name))
        search = _search(
            job, table, flag_bounds(table, job.plant, job.options, skip=("ms", "mq") if name else ())
        )
        return spec_result(job, table, search, search.run(), is_pid)


def ready_diagram(job: SpecJob, name: str) -> dict[str, Any]:
    """A ready diagram's specification.

    The same diagram with PI blocks sets its noise bound and scales.
    """
    plant, options = job.models[0], job.options
    if "i" not in job.terms:
        raise InputError(
            f"The structure '{name}' has integral action. Print it with "
            f"{argument('print_spec', True)}, and edit its blocks."
        )
    pairing = None
    if name != "cascade" and plant.shape[0] == plant.shape[1] > 1:
        pairing = (
            best_pairing(plant) if options["pairing"] is None else parse_pairing(options["pairing"], plant)
        )
    ms = DEFAULT_PEAK if options["ms"] is None else parse_number("ms", options["ms"], above=1)
    spec, with_pi = (
        ready_spec(name, job.plant, job.scales, terms, pairing, ms)
        for terms in (job.terms, job.terms.replace("d", ""))
    )
    spec["scaling"] = with_pi["scaling"] = job.scaling
    noise = next(entry for entry in spec["require"] if entry.get("name") == NOISE)
    with_pi["combine"] = "geometric"
    if name == "feedforward":  # the goals are then ratios to feedback alone
        with_pi["parameters"] = {
            key: {"fixed": 0 if key[0] == "k" else entry["start"]}
            for key, entry in with_pi["parameters"].items()
        }
    job.progress("the same diagram with PI blocks")
    search = _search(job, with_pi, [], job.deadline.within(job.deadline.remaining / 3))
    found = search.run(starts=2)
    if found is None:
        spec["combine"] = "geometric"
    else:
        scale_goals(spec, [reading.value for reading in found.readings[: len(spec["minimize"])]])
        reached = next(
            x.value for each, x in zip(search.requirements, found.readings, strict=True) if each.name == NOISE
        )
        if reached > TOUCHES * noise["max"] and options["mq"] is None:
            job.warnings.append(
                "Nothing in the model limits the speed, so a default bound on the noise gain does. "
                f"Choose it with {argument('mq')}."
            )
        elif search.meets(found):
            noise["max"] = rounded(NOISE_OVER_PI * reached)
    if options["mq"] is not None:
        noise["max"] = parse_number("mq", options["mq"], above=0)
    if options["overshoot"] is not None:
        spec["require"] = [entry for entry in spec["require"] if entry["kind"] != "overshoot"]
    for block in spec["blocks"].values():
        if options["tf"] is not None and isinstance(block, dict) and block.get("type") == "pid":
            block["tf"] = parse_time("tf", options["tf"], plant.time_unit)
    return spec


def _search(
    job: SpecJob, table: Mapping[str, Any], further: list[dict[str, Any]], deadline: Deadline | None = None
) -> SpecSearch:
    assembly = assemble(table, job.plant, job.scales, job.rate, job.sample_time, further)
    return SpecSearch(
        assembly, job.models, job.sets, job.scales, job.rate, deadline or job.deadline, job.progress
    )
