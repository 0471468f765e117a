"""The two optima of a cost that favors set points.

A PI whose zero cancels a slow lag follows set points without a tail, but rejects loads slowly. With more
integral action, the set-point IAE at first rises in proportion to ki, and the load IAE falls in that
proportion. So the cancellation is a local optimum just when the weight on loads is below one half, and there
may be a second one at a much higher ki. Either can be the better.
"""

from __future__ import annotations

import dataclasses

from ...models import PID
from ..specification import EVEN_WEIGHT
from .gain_layout import TunedLayout
from .workbench import Workbench

_SLOWER = 0.02  # on ki: below the cancellation, or else so near that the search still finds it


def from_either_side(bench: Workbench, found: TunedLayout, tried_slow: bool) -> list[TunedLayout]:
    """The optima from strong integral action, and from weak unless that was `tried_slow` already."""
    spec, K = bench.spec, found.controller
    if spec.load_weight >= EVEN_WEIGHT or not (bench.frame.settles and K.ki.any()) or bench.deadline.expired:
        return []
    bench.spec = dataclasses.replace(spec, load_weight=EVEN_WEIGHT)
    try:
        even = bench.improve(found.layout, K)
    finally:
        bench.spec = spec
    starts = [] if even is None else [even.controller]
    slow = PID(K.kp, _SLOWER * K.ki, K.kd, K.tf)
    if not tried_slow and bench.is_stable(slow):
        starts.append(slow)
    others = [bench.improve(found.layout, start) for start in starts]
    return [other.counting_as_moved() for other in others if other is not None]
