"""What a vendor's block makes of a design: which terms it has, and its law after rounding.

Where the block can hold the free optimum, that is only rounded. Otherwise the search goes on in the block's
own parameters, with a filter for each loop. If coarse rounding breaks a bound, the search repeats with more
room.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, argument, verb
from ..files.documents import folded
from ..files.target_files import TargetLike, block_units, load_target, target_names
from ..models import PID, Array, Plant
from ..models.discrete_loop import as_sampled
from ..models.targets import Accepted, Target, TypedController, accepted_by, type_into
from ..results import printable

_ALL_DIGITS = 15
_FEEDBACK = ("gain", "integral", "derivative")


@dataclass(frozen=True, eq=False)
class BlockFit:
    """A block on a plant.

    A *law* is what the block computes. The search works on its *image*, the PID that Tustin's rule would
    run in the same way. Without a sample time the two are one. `scale` and `time` are those of `type_into`,
    and `stored` is how a saved design names the block.
    """

    target: Target
    stored: str | dict[str, Any]
    plant: Plant
    scale: Array
    time: float
    knows_ranges: bool
    sample_time: float | None = None

    @classmethod
    def of(cls, source: TargetLike, plant: Plant) -> BlockFit:
        """The block for this plant. One of the user's own is stored whole, so that a result stands alone."""
        target = load_target(source)
        scale, time = block_units(target, plant)
        bundled = [
            name for name in target_names() if isinstance(source, str) and folded(name) == folded(source)
        ]
        stored = bundled[0] if bundled else target.to_dict()
        if np.isnan(scale).any():  # then nothing is known of the gain that is typed
            return cls(_unlimited(target, ("gain",)), stored, plant, np.ones(scale.shape), time, False)
        return cls(target, stored, plant, scale, time, True)

    @cached_property
    def accepted(self) -> Accepted:
        """Its limits in the plant's units."""
        return accepted_by(self.target, self.scale, self.time)

    @property
    def method(self) -> str:
        """Its rule of discretization."""
        return self.target.discretization or "tustin"

    @property
    def has_filter(self) -> bool:
        """Whether its derivative has one."""
        return self.accepted.filter_ratio[1] > 0

    def terms(self, asked: str, is_sampled: bool) -> str:
        """The terms that were asked for, less a derivative that the block lacks or leaves unfiltered."""
        has_derivative = "d" in self.accepted.terms and (self.has_filter or is_sampled)
        terms = asked if has_derivative else asked.replace("d", "")
        gains = {f"k{letter}": np.eye(*self.scale.shape) for letter in terms}
        try:
            self.exact_settings(PID(**gains, tf=0.1))
        except InputError as error:
            cause = str(error).partition(": ")[2].partition(". ")[0]
            raise InputError(
                f"{printable(self.target.name)} cannot hold {argument('terms', asked)}. {cause}. Choose "
                "other terms."
            ) from None
        return terms

    def image(self, law: PID) -> PID:
        """The controller that stands for a law in the search and its checks."""
        return law if self.sample_time is None else as_sampled(law, self.sample_time, self.method)

    def law(self, image: PID) -> PID:
        """The inverse of `image`."""
        if self.sample_time is None or self.method == "tustin":
            return image
        half = self.sample_time / 2
        kp = np.where(image.kp * (image.kp - image.ki * half) > 0, image.kp - image.ki * half, 0.0)
        return dataclasses.replace(image, kp=kp, tf=np.maximum(image.tf - half, 0.0))

    def rounded(self, law: PID) -> PID | None:
        """The nearest law that can be typed in, or None if the block refuses a gain or a time."""
        try:
            K = self._typed(self.target, law).controller
        except InputError:
            return None
        # An entry without a block takes its output's weights, so that those can be shown as one row.
        first = K.used.argmax(axis=0)[None]
        b, c = (np.where(K.used, x, np.take_along_axis(x, first, 0)) for x in (K.setpoint_p, K.setpoint_d))
        return dataclasses.replace(K, setpoint_p=b, setpoint_d=c)

    def exact_settings(self, law: PID) -> TypedController:
        """What would be typed if the gains and times had no limits, and any number of digits."""
        return self._typed(dataclasses.replace(_unlimited(self.target, _FEEDBACK), digits=_ALL_DIGITS), law)

    @cached_property
    def without_limits(self) -> Target:
        """The block, taking any number for each gain, time and filter."""
        return _unlimited(self.target, (*_FEEDBACK, "filter_time", "filter_ratio"))

    def _typed(self, target: Target, law: PID) -> TypedController:
        names = self.plant.inputs, self.plant.outputs
        return type_into(target, law, *names, self.scale, self.time, self.sample_time)

    def advice(self, law: PID, asked_terms: str) -> tuple[str, ...]:
        """What the block has decided, and the next step."""
        name = printable(self.target.name)
        said = [
            f"The gains are those that {name} computes from rounded values. {verb('export')} prints them."
        ]
        if not self.knows_ranges:
            said.append(
                "The block's gain is in per cent of span, and the plant lacks a range. The export will ask "
                "for it, round that gain and check it again."
            )
        highest = self.accepted.filter_ratio[1]
        if "d" in asked_terms and "d" in self.accepted.terms and not law.kd.any():
            if not self.has_filter and self.sample_time is None:
                said.append(f"The block's derivative has no filter, so it needs {argument('sample_time')}.")
            elif self.has_filter and not self.accepted.filter_is_free:
                said.append(
                    f"With the block's fixed filter a derivative multiplies noise by {1 + 1 / highest:.0f}. "
                    f"A higher {argument('mq')} makes room for one."
                )
        return (" ".join(said),)


def same_feedback(K: PID, other: PID, tolerance: float) -> bool:
    """Whether the gains and the filters in use agree to this share."""
    mine, theirs = ([x.kp, x.ki, x.kd, np.where(x.kd != 0, x.tf, 0.0)] for x in (K, other))
    return bool(np.allclose(mine, theirs, tolerance, 0.0))


def _unlimited(target: Target, quantities: tuple[str, ...]) -> Target:
    parameters = [
        dataclasses.replace(x, low=-math.inf, high=math.inf, decimals=None) if x.sets in quantities else x
        for x in target.parameters
    ]
    return dataclasses.replace(target, parameters=tuple(parameters))
