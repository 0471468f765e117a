"""In plain words: what limits a design's speed, what the plant ruled out, and which demands conflict."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ...analysis.commissioning import USUAL_OVERSHOOT, Commissioning
from ...errors import argument
from ...models import Plant
from ...models.stability import hidden_mode
from ...options.signals import listed
from ...results import number
from ..optimizer.rounds import BOUNDS, FEASIBLE, Tuned
from ..specification import BALANCED, Specification, without_uncertainty
from .gain_layout import TunedLayout
from .relaxation import conflict_shares
from .speed import FASTER
from .workbench import Workbench

_ROBUSTNESS = ("ms", "model_ms", "input_ms", "mt")
_SLIGHT = 0.02  # a saving that is not worth a sentence
_TOUCHES = 0.99  # the share of its limit from which a demand counts as reached
_NEAREST_ROOM = 1.05  # over the least value found, so that a new search meets it too
_FRAGILE = 4.0  # a peak of S


def limiting_demand(tuning: TunedLayout, spec: Specification, plant: Plant) -> tuple[str, str]:
    """The name of the demand that limits the speed most, and a few sentences on it and the next."""
    prices = dict(tuning.tuned.prices)
    speed = sum(prices.pop(name) for name in list(prices) if name.startswith("speed"))
    robustness = {name: prices.pop(name, 0.0) for name in _ROBUSTNESS}
    # The savings of steps that a user might take: a tenth more of a peak, or twice as much of anything else.
    savings = {name: 1 - 2**-price for name, price in prices.items() if name != "signs"}
    savings["speed"] = 1 - 2**-speed
    savings[max(robustness, key=robustness.__getitem__)] = 1 - 1.1 ** -sum(robustness.values())
    ranked = [name for name in sorted(savings, key=lambda name: -savings[name]) if savings[name] > _SLIGHT]
    if not ranked:
        if spec.gain_limits is not None:
            return "gain_limits", f"The limits on the gains set the speed. See {argument('gain_limits')}."
        return "", "No bound limits the speed: higher gains would not lower the errors."
    sentences: list[str] = []
    for name in ranked[:2]:
        what, change = _demand_in_words(name, spec, tuning.tuned, plant)
        opening = "Next comes" if sentences else "The speed is limited by"
        saved = "" if name == "speed" else f" would cut the cost by about {100 * savings[name]:.0f} %"
        sentences.append(f"{opening} {what}: {change}{saved}.")
    return "ms" if ranked[0] == "model_ms" else ranked[0], " ".join(sentences)


def _demand_in_words(name: str, spec: Specification, tuned: Tuned, plant: Plant) -> tuple[str, str]:
    """What a demand is, and the option that loosens it."""
    if name in _ROBUSTNESS:
        bound = [key for key in _ROBUSTNESS if tuned.ratios.get(key, 0.0) > _TOUCHES] or [name]
        if "input_ms" in spec.picked and spec.input_ms == spec.ms:  # it follows ms
            bound = list(dict.fromkeys("ms" if key == "input_ms" else key for key in bound))
        if spec.model_ms < spec.ms and {"ms", "mt"} <= set(spec.picked) - set(spec.relaxed):
            bound = ["model_ms"]  # the others follow it
        options = [argument(key, _short(1.1 * getattr(spec, key))) for key in bound]
        where = " over the uncertainty" if spec.uncertainty else ""
        return f"robustness{where}", " with ".join(options)
    if name == "mq":
        return "the noise gain", f"{argument('goal', BALANCED)} with {argument('mq', _short(2 * spec.mq))}"
    if name == "input_noise":
        return "the jitter of the inputs", argument(name, f"{_short(200 * spec.input_noise)}%")
    if name == "response_time":
        return "the response time that you chose", argument(name, _short((spec.response_time or 0.0) / 2))
    if name == "speed":
        return (
            "a default, since nothing in the model limits it",
            f"choose it with {argument('response_time')}",
        )
    if name == "coupling":
        return "the bound on the coupling", argument(name, _short(2 * spec.coupling))
    if name == "disk":
        return "the disk margin", argument("disk_margin", _short(spec.disk_margin / 2))
    if name == "overshoot":
        return "the overshoot", f"a higher {argument('overshoot')}"
    if name == "failure_ms":
        return "the demand for integrity", "leaving that out"
    return "stability with an input held", "another pairing, or cross terms,"


def remarks(tuning: TunedLayout, spec: Specification, plant: Plant, table: Commissioning) -> tuple[str, ...]:
    """Warnings on what the model leaves open, and on each default demand that the plant rules out."""
    said = []
    if any(name.startswith("speed") and ratio > _TOUCHES for name, ratio in tuning.tuned.ratios.items()):
        said.append(
            f"Nothing in the model limits the speed of some loops, so they were made about {FASTER:g} "
            "times as fast as its fastest lag. The real plant has a limit: choose the speed with "
            f"{argument('response_time')}, or add the dead time and the actuators' lags to the model."
        )
    said += _held_remarks(tuning, plant, table)
    if table.lock_up:
        mend = (
            "Cross terms can avoid that."
            if tuning.layout.is_multiloop
            else "Keep set points well within reach."
        )
        said.append(
            "The inputs can lock against their limits, short of a set point that they could reach: with "
            f"these loops, a steady gain changes its sign when others are held. {mend}"
        )
    highest = max((x for x in table.overshoot if not math.isnan(x)), default=0.0)
    if spec.overshoot == math.inf and highest > USUAL_OVERSHOOT + 0.5 and "i" in spec.terms:
        said.append(
            f"Set-point weights bring the overshoot down to {highest:.3g} % only. "
            f"{argument('overshoot', f'{USUAL_OVERSHOOT:g}%')} slows the loop until it is met."
        )
    if spec.uncertainty and set(spec.relaxed) & set(_ROBUSTNESS) and plant.uncertainty is spec.uncertainty:
        said.append(f"The design allows for {spec.uncertainty}. {without_uncertainty()}")
    return tuple(said)


def _held_remarks(tuning: TunedLayout, plant: Plant, table: Commissioning) -> list[str]:
    def names(behavior: str) -> str:
        return listed(plant.inputs, [held.input for held in table.held if held.behavior == behavior], "or")

    said = []
    if len(table.held) > 1 and names("drifts"):
        said.append(
            f"With {names('drifts')} in manual or on a limit, an output drifts: the plant integrates, and "
            "the remaining loops cannot hold that too."
        )
    unstable = [held.input for held in table.held if held.behavior == "unstable"]
    by_cause: dict[str, list[int]] = {}
    for j in unstable:
        by_cause.setdefault(_why_unstable(plant, j), []).append(j)
    for why, inputs in by_cause.items():
        said.append(
            f"The loop is unstable while {listed(plant.inputs, inputs, 'or')} is in manual or on a limit: "
            f"{why}."
        )
    dragging = [held.input for held in table.held if held.others_return is False]
    if dragging:
        why = "no pairing both spares the other outputs and rules out a lock-up"
        if plant.shape[1] > plant.shape[0]:
            why = "the inputs share the outputs"
        said.append(
            f"With {listed(plant.inputs, dragging, 'or')} held, several outputs keep an error: {why}."
        )
    return said


def _why_unstable(plant: Plant, held: int) -> str:
    if not len(plant.lasting_poles):
        return "in every pairing that was tried, a steady gain of the other loops then has the wrong sign"
    pole: complex | None = plant.lasting_poles[plant.lasting_poles.real.argmax()]
    rest = np.delete(np.arange(plant.shape[1]), held)
    if len(rest):
        pole = None if plant.measured else hidden_mode(plant.system[:, rest])
    if pole is None:
        return "the plant is not stable by itself, and no gains were found that do without this input"
    return f"no other input reaches the plant's pole at s = {number(pole)}, so no controller can avoid that"


def relaxations(asked: Specification, used: Specification) -> tuple[str, ...]:
    """Which defaults gave way."""
    if not used.relaxed:
        return ()
    changes = ", ".join(
        f"{key} from {getattr(asked, key):.4g} to {getattr(used, key):.4g}" for key in used.relaxed
    )
    text = (
        f"No gains were found within the default bounds, so they were relaxed: {changes}. "
        "That is a little above the least that this plant and structure were found to allow."
    )
    if "input_ms" in used.relaxed and "ms" not in used.relaxed:
        text += " The peak at the inputs is the higher one, so errors in the actuators matter most."
    if not used.free.all():
        text += " More free gains, or other pairs of signals, may meet the defaults."
    if "ms" in used.relaxed and used.ms > _FRAGILE:
        text += f" This loop is fragile: an error of {100 / used.ms:.2g} % in the model can destabilize it."
    return (text,)


def conflict(bench: Workbench, closest: TunedLayout) -> str:
    """The given demands that cannot be met together, and the nearest that can."""
    tuned, spec = closest.tuned, bench.spec
    if BOUNDS in tuned.ratios:
        if spec.gain_limits is None:
            return (
                "the only stabilizing gains that were found have a negative Ti or Td. Allow cross terms "
                "or more terms"
            )
        return (
            f"no stabilizing gains were found within the limits on the gains. Widen {argument('gain_limits')}"
        )
    missed = {name: x for name, x in tuned.ratios.items() if x > 1 + FEASIBLE and _setting(name, spec, x)}
    if not missed:
        return (
            "no gains were found that keep the loop stable with an input held. Try another pairing or "
            "structure"
        )
    involved = [name for name in missed if name in conflict_shares(tuned)] or list(missed)
    asked = [_setting(name, spec, 1.0) for name in involved]
    if spec.gain_limits is not None:
        asked.append("the limits on the gains")
    problem = f"the demands {' and '.join(asked)} conflict" if len(asked) > 1 else f"no gains meet {asked[0]}"
    least = {name: _least_ratio(bench, closest, name) for name in involved if not bench.deadline.expired}
    each = [_setting(name, spec, _NEAREST_ROOM * ratio) for name, ratio in least.items() if ratio]
    together = " with ".join(_setting(name, spec, _NEAREST_ROOM * ratio) for name, ratio in missed.items())
    return f"{problem} on this plant. The nearest that can be met is {', or else '.join(each) or together}"


def _least_ratio(bench: Workbench, closest: TunedLayout, name: str) -> float | None:
    """How much looser one demand must be. A response time takes rounds, as it shapes its own bound."""
    spec, total = bench.spec, 1.0
    for _ in range(4):
        ratio = bench.least_ratio(closest, name)
        if ratio is None or name != "response_time" or ratio < _NEAREST_ROOM**0.25:
            break
        total *= ratio
        bench.spec = dataclasses.replace(spec, response_time=(spec.response_time or 0.0) / total)
    bench.spec = spec
    return None if ratio is None else total * ratio


def _setting(name: str, spec: Specification, ratio: float) -> str:
    """A demand as an option, `ratio` times looser than it was given. Empty if no option sets it."""
    if name in ("ms", "mt", "mq", "input_ms", "model_ms", "coupling"):
        return argument(name, _short(getattr(spec, name) * ratio, 4))
    if name == "disk":
        return argument("disk_margin", _short(spec.disk_margin / ratio))
    if name == "response_time" and spec.response_time:
        return argument(name, _short(spec.response_time / ratio))
    if name == "input_noise":
        return argument(name, f"{_short(100 * spec.input_noise * ratio)}%")
    if name == "overshoot":
        return argument(name, f"{_short((100 + spec.overshoot) * ratio - 100)}%")
    return ""


def _short(value: float, digits: int = 3) -> float | int:
    rounded = float(f"{value:.{digits}g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded
