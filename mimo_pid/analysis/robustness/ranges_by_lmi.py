"""A box of gains by the polytope LMIs on a rational model, cut back to what holds on the exact plant."""

from __future__ import annotations

import numpy as np

from lmi import Deadline
from margins.boxes import Box, ExactProver, grow_box, scaled_path
from margins.family import LoopFamily
from margins.reach import reach
from margins.statespace import Realization
from margins.sweep import Sweep

from ...errors import InputError
from ...models import Array
from .named_gains import StaticForm
from .shared import PADE_ORDER


def box_by_lmi(
    form: StaticForm,
    family: LoopFamily,
    relaxation: str,
    held: Array,
    caps: Array,
    rates: Array,
    turns: list[int],
    deadline: Deadline,
) -> tuple[Box, str | None]:
    """The box, as from `grow_box`, and the relaxation that proved it if it took an LMI."""
    from margins.by_lmi import PolytopeProver, common_interval

    model, used, rational = family, None, form.system.rational(PADE_ORDER)
    closed = Realization.of(rational).closed(form.gain)
    if len(form.system.delays):
        model = LoopFamily(Sweep(rational, form.gain, deadline), family.directions)
        if np.linalg.eigvals(closed.W).real.max() >= 0:
            raise InputError(
                "The loop is not stable once its dead times are approximated. Use the method 'exact'."
            )
    if len(family) == 1 and relaxation == "auto" and not held.any() and closed.order:
        ends = np.abs(common_interval(closed, family.directions[0]))
        box = Box(np.minimum(ends[:, None] * (1 - 1e-6), caps), status="feasible")
    else:
        prover = PolytopeProver(model, relaxation, deadline)
        box, used = grow_box(prover, held, caps, rates, turns, deadline), prover.relaxation
    if model is not family:  # the losses of stability that were found are those of the approximation
        box.crossings = {}
    if (box.distance < held).any() or not box.distance.any():
        return box, used
    # The model was approximated and reduced, so shrink the box until the exact plant agrees.
    if held.any() and reach(family, scaled_path(held), 1.0).size < 1:
        return Box(0 * held, status="not_found"), used
    growth = box.distance - held
    size = reach(
        family, lambda t: (-held[0] - t * growth[0], held[1] + t * growth[1]), 1.0, tolerance=1e-7
    ).size
    if size < 1:
        box.distance, box.crossings = held + size * growth, {}
    exact = ExactProver(family)
    if len(family) == 1:
        for side in np.flatnonzero(box.distance[:, 0] < caps[:, 0]).tolist():
            beyond = exact.reach(
                scaled_path(box.distance * (np.arange(2) == side)[:, None]), 1.005, 1.0
            ).crossing
            box.crossings |= {(side, 0): beyond} if beyond else {}
        box.status = "optimal" if len(box.crossings) == (box.distance < caps).sum() else box.status
    if box.status == "optimal" and len(box.crossings) < (box.distance < caps).sum():
        box.status = "feasible"
    return box, used
