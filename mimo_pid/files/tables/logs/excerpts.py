"""The logs that are left of a record, once its tags are chosen and its cuts made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ....errors import InputError, argument
from ....models.arrays import Array
from ....options import PerSignal, per_signal
from ..headings import unit_of
from .log import Log
from .notices import Notices, counted
from .roles import Roles
from .samples import FEWEST_ROWS, Samples, sample
from .segments import Cut, Moment, Stretch, found_cuts, pieces, time_of, user_cut
from .tags import Record

_SLOWER = 1.5  # the ratio of two logging intervals that jitter does not explain


@dataclass(frozen=True, eq=False)
class LoggedTest:
    """The record of one test, with what its reading had to tell so far."""

    path: str
    record: Record
    first_number: int
    notices: Notices


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The part of each test to use. `used` collects the stretches of `exclude` that met a test."""

    inputs_before: PerSignal | None
    start: Moment | None
    end: Moment | None
    exclude: Sequence[Stretch]
    split: bool
    used: set[Stretch]


def segments_of(test: LoggedTest, roles: Roles, excerpt: Excerpt) -> list[Log]:
    """The unbroken parts of a test. The first holds all that there is to tell about them."""
    record, notices = test.record, test.notices
    samples = sample(record, roles, excerpt.inputs_before is not None, notices)
    if excerpt.inputs_before is not None:
        firsts = [samples.series[k].good.values[0] for k in roles.inputs]
        names = _names(record, roles.inputs, "u")
        before = per_signal("inputs_before", excerpt.inputs_before, names, default=firsts)
        for k, value in zip(roles.inputs, before, strict=True):
            if not record.wide or record.tags[k].is_sparse:
                samples.values[k][samples.time < samples.series[k].good.time[0]] = value
    window = _window(samples, record, excerpt)
    cuts = found_cuts(record, roles, samples, notices) + _user_cuts(test, samples, excerpt)
    parts = [window[rows] for rows in pieces(samples.time[window], cuts)]
    y = samples.matrix(roles.outputs)
    if not excerpt.split and parts:
        y[np.setdiff1d(window, np.concatenate(parts))] = np.nan
        parts = [window]
    parts = _long_enough(parts, samples.time, y, [record.title(k) for k in roles.outputs], notices)

    whole = _as_log(test, roles, samples, y)
    logs = [_part(whole, rows, continued=rows[0] > window[0]) for rows in parts]
    if excerpt.inputs_before is not None and not logs[0].continued:
        logs[0].before[: len(roles.inputs)] = before
    dropped = {reason: count for reason, count in notices.dropped.items() if count}
    warnings = [f"Dropped {counted(count, 'row')}: {reason}." for reason, count in dropped.items()]
    logs[0] = replace(logs[0], dropped=dropped, notes=notices.notes, warnings=warnings + notices.warnings)
    return logs


def _window(samples: Samples, record: Record, excerpt: Excerpt) -> np.ndarray:
    """The rows from `start` to `end`."""
    time, inside = samples.time, np.ones(len(samples.time), bool)
    if excerpt.start is not None:
        inside &= time >= time_of("start", excerpt.start, record.timeline, samples.zero)
    if excerpt.end is not None:
        inside &= time <= time_of("end", excerpt.end, record.timeline, samples.zero)
    if not len(time):
        raise InputError(
            "The inputs and outputs are not logged at the same times. Export all for one stretch."
        )
    if not inside.any():
        raise InputError(
            f"No row is between {argument('start')} and {argument('end')}. The time runs from {time[0]:g} to "
            f"{time[-1]:g}."
        )
    return np.flatnonzero(inside)


def _user_cuts(test: LoggedTest, samples: Samples, excerpt: Excerpt) -> list[Cut]:
    cuts = []
    for stretch in excerpt.exclude:
        if stretch.file not in ("", test.path, Path(test.path).name, Path(test.path).stem):
            continue
        cut = user_cut(stretch, test.record.timeline, samples.zero)
        if cut.start <= samples.time[-1] and cut.end >= samples.time[0]:
            excerpt.used.add(stretch)
            cuts.append(cut)
            start, end = max(cut.start, samples.time[0]), min(cut.end, samples.time[-1])
            test.notices.notes.append(f"Left out the times from {start:g} to {end:g}.")
    return cuts


def _long_enough(
    parts: list[np.ndarray], time: Array, y: Array, titles: list[str], notices: Notices
) -> list[np.ndarray]:
    """The parts in which every output has enough samples to fit."""
    if not parts:
        raise InputError(f"{argument('exclude')} leaves nothing of the log. Give a shorter stretch.")
    counts = np.array([[len(np.unique(time[rows][np.isfinite(own)])) for own in y[rows].T] for rows in parts])
    enough = counts.min(axis=1) >= FEWEST_ROWS
    if not enough.any():
        best = counts[counts.min(axis=1).argmax()]
        raise InputError(
            f"{titles[best.argmin()]} has {counted(int(best.min()), 'usable sample')}"
            f"{' between cuts' if len(parts) > 1 else ''}. Give at least {FEWEST_ROWS}."
        )
    for rows, usable in zip(parts, enough, strict=True):
        if not usable:
            notices.dropped["too few are left between two cuts"] += len(rows)
    return [rows for rows, usable in zip(parts, enough, strict=True) if usable]


def _names(record: Record, tags: Sequence[int], letter: str) -> list[str]:
    """Distinct names: the heading, with the column's number if it repeats, or else u1, u2 and so on."""
    headings, names = record.names, []
    for number, k in enumerate(tags, 1):
        if not headings[k]:
            names.append(f"{letter}{number}")
        elif headings.count(headings[k]) > 1:
            names.append(f"{headings[k]} {k + 1}")
        else:
            names.append(headings[k])
    return names


def _as_log(test: LoggedTest, roles: Roles, samples: Samples, y: Array) -> Log:
    record = test.record
    tags = {"u": roles.inputs, "y": roles.outputs, "d": roles.loads, "r": roles.setpoints}
    names = {letter: _names(record, own, letter) for letter, own in tags.items()}
    units = {
        name: unit
        for letter, own in tags.items()
        for name, k in zip(names[letter], own, strict=True)
        if (unit := unit_of(record.labels[k]))
    }
    u = samples.matrix(roles.inputs + roles.loads)
    return Log(
        Path(test.path).name,
        samples.time,
        u,
        y,
        names["u"],
        names["y"],
        u[0],
        names["d"],
        record.timeline.unit,
        r=samples.matrix(roles.setpoints) if roles.setpoints else None,
        setpoints=names["r"],
        setpoint_outputs=roles.setpoint_outputs,
        automatic=samples.matrix(roles.modes).max(axis=1) > 0 if roles.modes else None,
        units=units,
        input_lateness=[_lateness(samples, roles, k) for k in roles.inputs],
    )


def _lateness(samples: Samples, roles: Roles, tag: int) -> float:
    """How much longer an input that is logged on a clock waits for its next sample than the outputs do."""
    own, outputs = samples.series[tag], min(samples.series[k].interval for k in roles.outputs)
    on_change = bool(np.diff(own.values).all())
    if on_change or not own.is_periodic or own.interval < _SLOWER * outputs:
        return 0.0
    return own.interval - outputs


def _part(log: Log, rows: np.ndarray, continued: bool) -> Log:
    origin = float(log.time[rows[0]])
    return replace(
        log,
        name=f"{log.name} from {origin:g}" if continued else log.name,
        time=log.time[rows] - origin,
        u=log.u[rows],
        y=log.y[rows],
        before=log.u[rows[0]].copy(),
        origin=origin,
        r=None if log.r is None else log.r[rows],
        automatic=None if log.automatic is None else log.automatic[rows],
        continued=bool(continued),
    )
