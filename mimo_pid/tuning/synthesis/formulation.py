"""From a plant and a request to a static output feedback task, refusing what no search could solve."""

from __future__ import annotations

from dataclasses import dataclass

from lmi.synthesis import OpenLoop, PIDForm, Task
from lmi.synthesis.bounds import hidden_pole

from ...errors import InputError
from ...models import PID, Array, Plant
from ...results import number
from .channel import Channel, open_loop
from .options import Request

MAX_STATES = 250
MAX_GAINS = 1000


@dataclass(frozen=True, eq=False)
class Formulation:
    """The task, and the plant that it came from before the PID's states were added."""

    task: Task
    form: PIDForm
    plant: OpenLoop

    def controller(self, K: Array) -> PID:
        """The PID of a static gain. The engine feeds back u = +K y, and we u = K(r - y)."""
        kp, ki, kd = 0.0 - self.form.gains(K)
        return PID(kp, ki, kd, self.form.tf)


def formulate(plant: Plant, channel: Channel, asked: Request, order: int) -> Formulation:
    """The task, with dead times as Padé approximants of this order."""
    states = channel.system.order + order * len(channel.system.delays)
    if states > MAX_STATES or asked.free.sum() > MAX_GAINS:
        raise InputError(
            f"The plant has {states} states with its weights and dead times, and the controller "
            f"{asked.free.sum()} free gains. The limits are {MAX_STATES} and {MAX_GAINS}: reduce the model, "
            "or use fewer terms or a diagonal structure."
        )
    weighted, bare = (open_loop(system, plant.shape, order) for system in (channel.system, plant.system))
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
    if asked.free[1].any() and hidden_pole(core):
        raise InputError(
            "The plant has a zero at the origin (its steady-state gain is singular), which cancels an "
            "integrator, so no controller with this integral action is stable. Use the terms p or pd, or a "
            "mask that integrates fewer outputs."
        )
    return Formulation(task, form, weighted)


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
