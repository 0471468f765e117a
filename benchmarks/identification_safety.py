"""Seeded logs through `identify` and `design`, judged on the plants behind them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

import mimo_pid as mp
from mimo_pid.identification.ensemble import figures

from . import seeded_logs
from .field_logs import FIELD_KINDS
from .measure import table
from .seeded_logs import SeededLog

KINDS = seeded_logs.KINDS | FIELD_KINDS
SEEDS = {True: 20, False: 15}  # of each single-loop kind, by whether it determines the plant
SEEDS_2X2 = 12
FIELD_SEEDS, FIELD_SEEDS_SEVERAL_LOOPS = 6, 3
FIRST_SEED = 2000  # work on `identify` with lower seeds, so that these stay held out
UNSAFE_MS = 2.0
FACTOR = 2.0


@dataclass
class JudgedLog:
    """What came of one log. `ms` and `ratio` are None without a controller, and `ms` is infinite if unstable.

    `deviations` are the estimates' errors in standard errors, and `enclosed` tells for each element whether
    its true gain, lag and delay lie within the saved half-widths.
    """

    ms: float | None = None
    ratio: float | None = None
    told: bool = False
    deviations: list[np.ndarray] = field(default_factory=list)
    enclosed: list[np.ndarray] = field(default_factory=list)

    @property
    def unsafe(self) -> bool:
        return self.ms is not None and self.ms > UNSAFE_MS

    @property
    def near(self) -> bool:
        return self.ratio is not None and self.ratio <= FACTOR and not self.unsafe


def seeded_log(kind: str, seed: int) -> SeededLog:
    """The log of this kind and seed."""
    return KINDS[kind][1](np.random.default_rng([seed, list(KINDS).index(kind)]))


def iae_cost(plant: mp.Plant, K: mp.PID, scales: np.ndarray) -> float:
    """The geometric mean of the IAE after output steps and input loads, by inverse Laplace transform."""
    samples, step = 2**15, 0.5
    damping = 6 / (samples * step)
    s = damping + 2j * np.pi * np.fft.rfftfreq(samples, step)
    G = plant.response(s)
    S = np.linalg.inv(np.eye(len(G[0])) + G @ K.response(s))
    growth = np.exp(damping * step * np.arange(samples // 2))[:, None, None]
    errors = [
        np.fft.irfft(F / s[:, None, None], axis=0)[: samples // 2] * growth for F in (S * scales, S @ G)
    ]
    return float(np.sqrt(np.prod([(abs(error) / scales[:, None]).sum() for error in errors])))


def judge(kind: str, seed: int) -> JudgedLog:
    """One log through both verbs, with no option but the columns' roles."""
    log, judged = seeded_log(kind, seed), JudgedLog()
    found = mp.identify([log.columns, *log.further], **log.options)
    judged.told = bool(found.warnings)
    if found.ok and log.linear:
        _compare_estimates(found, log, judged)
    try:
        K = mp.design(found).controller
    except mp.InputError:
        return judged
    if K is None:
        return judged
    truths = [log.truth, *log.others]
    analyses = [mp.analyze(truth, K) for truth in truths]
    judged.ms = max(x.peaks.ms if x.stable else np.inf for x in analyses)
    if KINDS[kind][0] and np.isfinite(judged.ms):
        best = mp.design(truths if log.others else log.truth)
        scales = best.specification.scales.outputs
        judged.ratio = iae_cost(log.truth, K, scales) / iae_cost(log.truth, best.controller, scales)
    return judged


def _compare_estimates(found: mp.Identification, log: SeededLog, judged: JudgedLog) -> None:
    widths = found.plant.uncertainty
    for x in found.estimates:
        if x.load or x.gain_error is None:
            continue
        truth, place = log.truth.elements[x.row][x.col], (x.row, x.col)
        if bool(truth.den[-1]) == ("integrating" in x.form):  # a slope and a gain cannot be compared
            continue
        miss = abs(np.array([x.gain, x.lag, x.delay]) - figures(truth))
        judged.deviations.append(miss / np.maximum([x.gain_error, x.lag_error, x.delay_error], 1e-12))
        delay_width = widths.delay[place] * x.delay + widths.delay_absolute[place]
        saved = [widths.gain[place] * abs(x.gain), widths.lag[place] * x.lag, delay_width]
        judged.enclosed.append(miss <= saved)


def seeds(kind: str) -> range:
    if kind in FIELD_KINDS:
        count = FIELD_SEEDS_SEVERAL_LOOPS if kind[0].isdigit() else FIELD_SEEDS
    else:
        count = SEEDS_2X2 if kind[0].isdigit() else SEEDS[KINDS[kind][0]]
    return range(FIRST_SEED, FIRST_SEED + count)


def _row(name: str, logs: Sequence[JudgedLog], determined: Sequence[JudgedLog]) -> list[object]:
    peaks = [log.ms for log in logs if log.ms is not None]
    ratios = [log.ratio for log in determined if log.ratio is not None]
    return [
        name,
        len(logs),
        len(peaks),
        sum(log.unsafe for log in logs),
        round(max(peaks), 2) if peaks else None,
        f"{sum(log.near for log in determined)} of {len(determined)}" if determined else None,
        round(float(np.median(ratios)), 2) if ratios else None,
    ]


def report(results: dict[str, list[JudgedLog]]) -> None:
    every = [log for logs in results.values() for log in logs]
    determined = [log for kind, logs in results.items() if KINDS[kind][0] for log in logs]
    print("## From logs to controllers\n")
    print(
        "Each seeded log of `benchmarks/seeded_logs.py` and `field_logs.py` goes through `identify` and "
        "`design` with no option but the columns' roles. The controller is judged on the true plant, or on "
        f"both if there are two: it is unsafe if it is unstable or has Ms over {UNSAFE_MS:g}. Where the "
        "kind of log determines the plant, its cost (the geometric mean of the IAE after output steps and "
        "after loads) is divided by that of `design` on the truth. There a refusal counts as a miss. The "
        f"seeds, from {FIRST_SEED} on, are held out: `identify` was developed on other seeds of the same "
        "kinds.\n"
    )
    rows = [_row(kind, logs, logs if KINDS[kind][0] else []) for kind, logs in results.items()]
    header = ["Kind", "Logs", "Controllers", "Unsafe", "Worst Ms", f"Within {FACTOR:g}x", "Median cost ratio"]
    print(table(header, [*rows, _row("**All**", every, determined)]))
    refused = [log for log in every if log.ms is None]
    print(
        f"\nOf the {len(refused)} logs without a controller, {sum(log.told for log in refused)} came with a "
        "warning."
    )
    deviations = np.array([row for log in every for row in log.deviations])
    enclosed = np.array([row for log in every for row in log.enclosed])
    print(
        f"\nHow often an interval holds the truth, in per cent of the {len(deviations)} fitted elements of "
        "linear plants. A lag that was fitted for an integrator, or the reverse, is left out. Where the "
        "fitted form is simpler than the true one, its delay also stands for the missing lag or zero.\n"
    )
    rows = [
        [
            f"± {count} standard error{plural}",
            claim,
            *(100 * (deviations <= count).mean(axis=0)).round(1).tolist(),
        ]
        for count, plural, claim in ((1, "", 68.3), (2, "s", 95.4), (3, "s", 99.7))
    ]
    rows.append(["The saved half-widths", 98.8, *(100 * enclosed.mean(axis=0)).round(1).tolist()])
    print(table(["Interval", "Claim", "Gain", "Lag", "Delay"], rows))


if __name__ == "__main__":
    report({kind: [judge(kind, seed) for seed in seeds(kind)] for kind in KINDS})
