"""What a design has to meet."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from ..errors import argument
from ..models import Array, Plant, Scaling, Uncertainty
from ..results import NOT_SAVED
from .block_fit import BlockFit
from .free_gains import Pairs

BALANCED = "balanced"
GOALS = ("setpoint", "load", "gd")
"""The goals that are linear in the gains."""

TERMS = ("pid", "pi", "i", "p", "pd")

EVEN_WEIGHT = 0.5  # the default load_weight: set points and loads count alike
DEFAULT_PEAK = 1.4  # the default bound on S and T


def without_uncertainty() -> str:
    """The mend where the plant file's own uncertainty is in the way."""
    return (
        "That uncertainty is the plant file's. Narrow it with a better test, replace it as in "
        f"{argument('uncertainty', 'gain=5%,delay=10%')}, or design for the model alone with "
        f"{argument('uncertainty', 'none')}."
    )


@dataclass(frozen=True, eq=False)
class Specification:
    """What a design has to meet. The bounds hold for the signals divided by `scales`.

    Attributes
    ----------
    structure, terms, free
        The kind of controller, and the mask of the free gains of kp, ki and kd.
    ms, mt, mq, input_ms
        The bounds on S, T, KS and the sensitivity at the inputs.
    picked, relaxed
        The settings that the user left open, and those of them whose default could not be met.
    pairing, integrated
        The input of each output, and the outputs that follow set points if not all do.
    models, uncertainty
        The models beyond the first, each with the uncertainty in use, and that of the first.
    failures, failure_ms
        Up to so many loops of the `pairing` may be in manual, with S of the others within this bound.
    held_ms
        The bound on each other loop's sensitivity while any one input is held.
    model_ms
        A tighter bound on S at both sides for the models themselves, where `ms` is for the doubts of a fit.
    input_noise
        The share of its range by which an input may jitter.
    response_time
        The time constant of the fastest loop that is wanted.
    gain_limits
        The lowest and highest [kp, ki, kd].
    load_weight
        The share of the cost's logarithm that is for loads; the rest is for set points.
    target
        The vendor's block that holds the gains: the name of a bundled one, or the keys of the user's own.
    """

    structure: str
    terms: str
    ms: float
    mt: float
    mq: float
    tf: float
    scaling: str
    scales: Scaling
    free: Array
    picked: tuple[str, ...]
    relaxed: tuple[str, ...] = ()
    _: KW_ONLY
    goal: str = "setpoint"
    pairing: Pairs | None = None
    models: tuple[Plant, ...] = ()
    uncertainty: Uncertainty | None = None
    failures: int = 0
    failure_ms: float = math.inf
    coupling: float = math.inf
    disk_margin: float = 0.0
    gain_limits: Array | None = None
    sample_time: float | None = None
    overshoot: float = math.inf
    input_ms: float = math.inf
    held_ms: float = math.inf
    model_ms: float = math.inf
    input_noise: float = math.inf
    response_time: float | None = None
    integrated: tuple[int, ...] | None = None
    load_weight: float = EVEN_WEIGHT
    target: str | Mapping[str, object] | None = None
    least_mq: float = field(default=0.0, metadata=NOT_SAVED)
    block: BlockFit | None = field(default=None, metadata=NOT_SAVED)
    discrete: tuple[Plant, ...] = field(default=(), metadata=NOT_SAVED)

    @property
    def limits(self) -> dict[str, float]:
        """The bounds on S, T and KS by name."""
        return {"ms": self.ms, "mt": self.mt, "mq": self.mq}

    @property
    def all_limits(self) -> dict[str, float]:
        """Every bound that the exact check tries, by name. That of a disk margin is its inverse."""
        disk = 1 / self.disk_margin if self.disk_margin else math.inf
        further = {"coupling": self.coupling, "disk": disk, "failure_ms": self.failure_ms}
        return self.limits | further | {"input_ms": self.input_ms}


def model_name(model: Plant, index: int) -> str:
    """Such as "model 2 (high load)"."""
    return f"model {index + 1} ({model.name})" if model.name else f"model {index + 1}"


def errors_settle_under_loads(plant: Plant) -> bool:
    """Whether the plant has a load model whose steps integral action can reject."""
    if plant.load_model is None or all(g.is_zero for row in plant.Gd for g in row):
        return False
    s = plant.rates[0] * np.array([1e-6, 1e-4])
    needed = np.linalg.norm(np.linalg.pinv(plant.response(s)) @ plant.load_model.response(s), axis=(1, 2))
    shared = (np.isclose(pole, plant.poles, 1e-6, 0).any() for pole in plant.load_model.lasting_poles if pole)
    # A load that integrates where the plant does not needs an ever larger input toward zero frequency.
    return bool(needed[0] <= 10 * needed[1]) and all(shared)
