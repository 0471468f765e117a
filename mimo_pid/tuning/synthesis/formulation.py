"""From a plant and a request to a static output feedback task, refusing what no search could solve."""

from __future__ import annotations

from dataclasses import dataclass

from lmi import Deadline
from lmi.synthesis import OpenLoop, PIDForm, Task
from lmi.synthesis.obstacles import hidden_pole
from margins.effort import affordable

from ...errors import InputError, argument, verb
from ...models import PID, Array, Plant
from ...results import number
from .channel import PerformanceChannel, open_loop
from .options import SynthesisRequest

MAX_STATES = 1100  # a plant of a thousand, with its weights
LARGE = 60  # states, above which the search works on a reduced model
_MAX_KEPT = 250  # states of that model, with the modes that cannot be dropped
_SOLVES_FOR_A_ROUND = 50  # what one reduction and one check cost, in inverses of the plant's order
MAX_GAINS = 1000
_CANCELLED_INTEGRATOR = (
    "The plant has a zero at the origin (its steady-state gain is singular), which cancels an integrator, so "
    "no controller with this integral action is stable. Use the terms p or pd, or a mask that integrates "
    "fewer outputs."
)


@dataclass(frozen=True, eq=False)
class Formulation:
    """The task, and the plant that it came from before the PID's states were added."""

    task: Task
    form: PIDForm
    plant: OpenLoop

    @property
    def is_large(self) -> bool:
        """Whether the search needs a reduced model."""
        return len(self.task.plant.A) > LARGE

    def controller(self, K: Array) -> PID:
        """The PID of a static gain. The engine feeds back u = +K y, and we u = K(r - y)."""
        kp, ki, kd = 0.0 - self.form.gains(K)
        return PID(kp, ki, kd, self.form.tf)


def refuse_size(plant: Plant, deadline: Deadline) -> None:
    """Refuse a plant that is too large, before any work that grows with its size."""
    if plant.measured:
        raise InputError(f"The plant is a measured response, which has no states. Use {verb('design')}.")
    states = len(plant.poles) if plant.elements else len(plant.model.A)
    size = states + 2 * len(plant.delays)  # a dead time takes two states or more
    if not 0 < size <= MAX_STATES:
        raise InputError(
            f"The plant has {states} states and {len(plant.delays)} dead times, which makes {size} states or "
            f"more. Give a model with 1 to {MAX_STATES}, or use {verb('design')}, which needs no states."
        )
    if not affordable(size, _SOLVES_FOR_A_ROUND, deadline):
        raise InputError(
            f"The time limit is too short to check a loop of {size} states. Raise {argument('time_limit')}."
        )


def formulate(plant: Plant, channel: PerformanceChannel, asked: SynthesisRequest, order: int) -> Formulation:
    """The task, with dead times as Padé approximants of this order."""
    states = channel.system.order + order * len(channel.system.delays)
    if states > MAX_STATES or asked.free.sum() > MAX_GAINS:
        raise InputError(
            f"The plant has {states} states with its weights and dead times, and the controller "
            f"{asked.free.sum()} free gains. The limits are {MAX_STATES} and {MAX_GAINS}: reduce the model, "
            "or use fewer terms or a diagonal structure."
        )
    weighted, bare = (open_loop(system, plant.shape, order) for system in (channel.system, plant.system))
    if states <= LARGE:
        _refuse_hidden_modes(bare)
    try:
        form = PIDForm(asked.free, asked.tf)
        full, core = form.augment(weighted), form.augment(bare)
    except ValueError as error:
        raise InputError(str(error)) from None
    decay = asked.decay * (1.01 if len(plant.delays) else 1.0)  # room for the approximation
    free, limit = form.static(asked.free), form.static(asked.max_gain)
    task = Task(full, core, free, limit, asked.norm, asked.gamma, decay, channel.uncertain)
    if asked.norm == "h2":
        _refuse_feedthrough(task)
    if len(full.A) <= LARGE and asked.free[1].any() and hidden_pole(core):
        raise InputError(_CANCELLED_INTEGRATOR)
    return Formulation(task, form, weighted)


def refuse_unsolvable(reduced: Task, asked: SynthesisRequest) -> None:
    """The refusals of `formulate` for a large plant, made on a model that has kept its slow modes."""
    if len(reduced.plant.A) > _MAX_KEPT:
        raise InputError(
            f"The model keeps {len(reduced.plant.A)} states, since none can go that is unstable or "
            f"slower than twice the decay rate. The limit is {_MAX_KEPT}: ask for less decay, or reduce it."
        )
    if asked.free[1].any() and (found := hidden_pole(reduced.core)) and not found[0]:
        raise InputError(_CANCELLED_INTEGRATOR)
    _refuse_hidden_modes(reduced.core)


def _refuse_hidden_modes(plant: OpenLoop) -> None:
    if found := hidden_pole(plant):
        pole, side = found
        fault = {
            "inputs": "not stabilizable: no input moves it. Add an input that does",
            "outputs": "not detectable: no output sees it. Add an output that does",
        }
        raise InputError(
            f"The plant's mode at s = {number(pole)} does not decay, and is {fault[side]}; if it belongs to "
            "a weight or is cancelled by a zero, move it into the left half-plane or remove it."
        )


def _refuse_feedthrough(task: Task) -> None:
    G = task.plant
    if G.D11.any():
        raise InputError(
            "The plant's D11 is not zero, so w reaches z directly and the H2 norm is infinite. Remove that "
            "feedthrough or put a lag in it, or use the norm hinf."
        )
    paths = task.free
    for _ in range(len(paths)):
        paths = paths | paths @ (G.D22 != 0) @ task.free
    if ((G.D12 != 0) @ paths @ (G.D21 != 0)).any():
        raise InputError(
            "In this plant w reaches the controller directly (through D21, or C·B1 under an ideal "
            "derivative), and from there z (through D12). That feedthrough makes the H2 norm infinite. Put a "
            "lag in one of the two paths, mask the gains that join them, or use the norm hinf."
        )
