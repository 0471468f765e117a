"""From the end of a search for a specification to its result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...analysis import analyze
from ...analysis.commissioning import commission
from ...analysis.sampled import sampled_stability
from ...models import PID
from ...options import parse_number
from ...results import Status
from ..checks import GRACE, TOLERANCE
from ..specification import Specification
from .assembly import Assembly
from .ready import diagram_name
from .spec_file import as_stored
from .spec_job import SpecJob
from .spec_result import CheckedRequirement, SpecDesign
from .spec_search import SpecCheck, SpecSearch, total

TOUCHES = 0.99  # the share of its limit from which a requirement is at its bound
_PRESSED = 1e-3  # the price from which it binds there


def spec_result(
    job: SpecJob, table: dict[str, Any], search: SpecSearch, found: SpecCheck | None, is_pid: bool
) -> SpecDesign:
    """The design with its checks, or the reason why there is none."""
    stopped = job.deadline.stopped or ("time_limit" if search.searching.expired else None)
    fields: dict[str, Any] = dict.fromkeys(("controller", "stable", "peaks", "peak_frequencies", "objective"))
    fields["status"] = Status(stopped or "not_found")
    if found is None:
        fields["reason"] = (
            "no parameters were found that stabilize the loop. Give starts for them, or another diagram"
        )
        if stopped:
            fields["reason"] = "the search ended before any stable parameters were checked"
    else:
        fields["requirements"] = requirements = _checked(search, found)
        fields["parameters"] = search.assembly.diagram.space.values(found.tuned.x)
        fields["reason"] = _conflict(requirements)
    if found is not None and search.meets(found):
        fields |= _design_fields(job, search.assembly, found, is_pid, fields["requirements"])
        if fields["controller"] is not None:
            fields["status"] = Status(stopped or ("optimal" if found.tuned.converged else "feasible"))
    fields["warnings"] = (*job.plant.warnings, *job.warnings, *fields.get("warnings", ()))
    spec = as_stored({key: x for key, x in table.items() if not (is_pid and key in ("equations", "blocks"))})
    spec |= {"setpoint_weights": True} if is_pid and "W" in table["blocks"] else {}
    return SpecDesign(
        **fields,
        seconds=job.deadline.elapsed,
        method="auto",
        specification=_specification(job),
        plant=job.plant,
        spec=spec,
    )


def _design_fields(
    job: SpecJob,
    assembly: Assembly,
    found: SpecCheck,
    is_pid: bool,
    requirements: Sequence[CheckedRequirement],
) -> dict[str, Any]:
    late, values = job.deadline.extended(GRACE), assembly.diagram.space.values(found.tuned.x)
    K = _as_pid(values, job.plant.shape[::-1]) if is_pid else found.diagram
    claims = [claim for proof in found.proofs for claim in proof.claims]
    if job.sets:
        claims.append(
            "Sampled, not proved: the requirements over the uncertainty, on its corners and on "
            "seeded members."
        )
    if job.sample_time:
        if not all(sampled_stability(model, K, job.sample_time).stable for model in job.given):
            return {"reason": "the loop is not stable when sampled. Sample faster, or bound the noise gain"}
        claims.append(
            "The requirements count the sample time as a dead time of half a sample. Proved: the "
            "sampled loop is stable."
        )
    analysis = analyze(job.models[0], K, job.scales, late)
    if not analysis.stable:
        return {"reason": f"the parameters that were found did not pass the exact check: {analysis.reason}"}
    ms, mq = analysis.peaks.ms, analysis.peaks.mq
    table = commission(job.models[0], K, job.scales, ms=ms, mq=mq, sample_time=job.sample_time, deadline=late)
    binding = sorted((each for each in requirements if each.binds), key=lambda each: -each.price)
    advice = [f"The objective is limited by: {'; '.join(each.name for each in binding)}."] if binding else []
    if not assembly.goals:
        advice = ["Nothing is minimized, so this is the first design that was found. Add a [[minimize]]."]
    return {
        "controller": K,
        "stable": True,
        "peaks": analysis.peaks,
        "peak_frequencies": analysis.peak_frequencies,
        "objective": total(assembly.goals, found.readings, assembly.summed),
        "reason": analysis.reason,
        "warnings": analysis.warnings + table.concerns(),
        "commissioning": table,
        "proofs": found.proofs,
        "claims": tuple(claims),
        "limited_by": binding[0].name if binding else None,
        "advice": tuple(advice),
        "worst": dataclasses.asdict(analysis.peaks),
    }


def _specification(job: SpecJob) -> Specification:
    """The flags' side of the problem, for those who read a design's."""
    ms, mt, mq = (
        math.inf if job.options[key] is None else parse_number(key, job.options[key], infinite=True)
        for key in ("ms", "mt", "mq")
    )
    free = np.zeros((3, *job.plant.shape[::-1]), bool)
    return Specification(
        diagram_name(job.options["structure"]) or "specification",
        job.terms,
        ms,
        mt,
        mq,
        0.0,
        job.scaling,
        job.scales,
        free,
        (),
        goal="specification",
        models=tuple(job.given[1:]),
        uncertainty=job.given[0].uncertainty,
        sample_time=job.sample_time,
    )


def _checked(search: SpecSearch, found: SpecCheck) -> tuple[CheckedRequirement, ...]:
    goals, checked = len(search.assembly.goals), []
    for k, (each, reading) in enumerate(zip(search.requirements, found.readings, strict=True)):
        ratio, price = reading.size / each.limit, found.tuned.prices.get(str(k - goals), 0.0)
        met = each.bound is None or ratio <= 1 + TOLERANCE
        binds = each.bound is not None and price > _PRESSED and found.tuned.ratios[str(k - goals)] > TOUCHES
        checked.append(
            CheckedRequirement(
                each.name,
                each.kind,
                reading.value,
                each.bound,
                met,
                binds,
                price,
                each.sense,
                each.unit,
                reading,
            )
        )
    return tuple(checked)


def _conflict(requirements: Sequence[CheckedRequirement]) -> str:
    """Which hard requirements cannot be met together, and how near the search came."""
    involved = [each for each in requirements if not each.met or each.binds]
    figures = "; ".join(f"{each.name} reached {each.shown(each.value)} for {each.aim}" for each in involved)
    opening = "these requirements conflict" if len(involved) > 1 else "a requirement cannot be met"
    return f"{opening}: {figures}. Loosen {'one' if len(involved) > 1 else 'it'}, or free more parameters"


def _as_pid(values: Mapping[str, float], shape: tuple[int, ...]) -> PID:
    """The block C, and its weights W."""

    def matrix(name: str) -> list[list[float]]:
        entries = ([f"{name}[{i},{j}]" for j in range(shape[1])] for i in range(shape[0]))
        return [[values.get(key, values.get(name, 0.0)) for key in row] for row in entries]

    def weights(name: str) -> list[list[float]]:
        return [[values.get(f"{name}[{j}]", values.get(name, 1.0)) for j in range(shape[1])]]

    return PID(
        matrix("C.kp"),
        matrix("C.ki"),
        matrix("C.kd"),
        values.get("C.tf", 0.0),
        weights("W.b"),
        weights("W.c"),
    )
