"""From a plant and the user's options to a problem: the defaults, and the refusals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from ..errors import InputError, choice
from ..models import Array, Plant, Scaling, as_matrix, choose_scaling
from ..models.arrays import equilibrate
from .frequencies import log_spaced
from .problem import Problem

MAX_GAINS = 2000
_PEAK = 1.4
_EFFORT = 3.0  # the default mq, in units of the least possible


@dataclass(frozen=True, eq=False)
class Specification:
    """What a design has to meet. The bounds hold for the signals divided by `scales`.

    `free` marks the free gains of kp, ki and kd. `picked` names the settings that the user left open, and
    `relaxed` those of them whose default could not be met.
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

    @property
    def limits(self) -> dict[str, float]:
        """The three bounds by name."""
        return {"ms": self.ms, "mt": self.mt, "mq": self.mq}


def specify(
    plant: Plant, *, structure: Any = "full", terms: str = "pid", ms: float | None = None,
    mt: float | None = None, mq: float | None = None, tf: float | None = None, scaling: str = "auto",
) -> Specification:  # fmt: skip
    """Check the options against the plant, and pick those that are None."""
    terms, scaling = choice("terms", terms, ("pid", "pi", "i")), choice("scaling", scaling, ("auto", "none"))
    _check_plant(plant)
    structure, free = _free_gains(plant, structure, terms)
    scales = choose_scaling(plant, scaling)
    least = 1 / _least_gain(plant, scales)
    options = {"ms": ms, "mt": mt, "mq": mq, "tf": tf}
    picked = tuple(key for key, value in options.items() if value is None and (key != "tf" or free[2].any()))
    ms, mt, mq = _number("ms", ms, _PEAK), _number("mt", mt, _PEAK), _number("mq", mq, _EFFORT * least)
    tf = _number("tf", tf, 0.1 / _bandwidth(plant, scales))
    if not 1 < ms < math.inf:
        raise InputError(
            f"ms = {ms:g} cannot be used: S tends to I at high frequency, and pushing it down at low "
            "frequency lifts it elsewhere. Give a finite ms above 1; 1.2 to 2 is usual."
        )
    if mt < 1:
        raise InputError(
            f"Nothing meets mt = {mt:g}: integral action makes T(0) = I. Give 1 or more; 1.1 to 1.5 is usual."
        )
    if mq < least * (1 - 1e-9):
        hint = " For a bound in the plant's own units, set scaling to none." if scaling == "auto" else ""
        raise InputError(
            f"Nothing meets mq = {mq:g}: holding the set points takes ||KS(0)|| >= 1/σmin(G(0)) = "
            f"{least:.4g}. Give more than that, such as {_EFFORT * least:.3g}.{hint}"
        )
    if not 0 <= tf < math.inf:
        raise InputError(f"tf cannot be {tf:g}. Give a positive time, or leave it out to have it picked.")
    if not tf and free[2].any() and (mq < math.inf or plant.system.direct_paths().any()):
        raise InputError(
            "With tf = 0 the derivative is ideal, so KS grows without limit. Give tf > 0, or use PI terms, "
            "or for a plant with a lag in every element lift the bound with mq = inf."
        )
    tf = tf if free[2].any() else 0.0
    return Specification(structure, terms, ms, mt, mq, tf, scaling, scales, free, picked)


def formulate(plant: Plant, specification: Specification) -> Problem:
    """The problem that the methods work on."""
    scales = specification.scales
    gain = _least_gain(plant, scales)
    limits = specification.limits | {"mq": specification.mq * gain}
    # T and KS reach one at zero frequency whatever the gains, and the methods need a little room there.
    limits = {name: max(limit, 1.0001) for name, limit in limits.items() if limit < math.inf}
    scaling = Scaling(scales.inputs / gain, scales.outputs)
    return Problem(plant, scaling, _bandwidth(plant, scales), specification.tf, specification.free, limits)


def _number(name: str, value: Any, default: float) -> float:
    try:
        result = default if value is None else float(value)
    except (TypeError, ValueError):
        result = math.nan
    if math.isnan(result):
        raise InputError(f"{name} cannot be '{value}'. Give a number, or leave it out to have it picked.")
    return result


def _least_gain(plant: Plant, scales: Scaling) -> float:
    return float(np.linalg.svd(scales.plant(plant.response(0.0).real), compute_uv=False)[-1])


def _bandwidth(plant: Plant, scales: Scaling) -> float:
    """About the fastest crossover: where an output's strong elements lag by 135° or fall to a tenth."""
    w = log_spaced(plant.rates[0] / 30, plant.rates[-1] * 30, 30)
    G = scales.plant(plant.response(1j * np.r_[0, w]))
    size = np.abs(G[1:])
    lag = np.abs(np.unwrap(np.angle(G[1:] / np.where(G[1] == 0, 1, G[1])), axis=0))
    usable = (np.maximum.accumulate(lag) < 0.75 * np.pi) & (size > 0.1 * np.abs(G[0]).max(axis=1)[:, None])
    reach = (usable * w[:, None, None]).max(axis=(0, 2))
    limited = reach[(reach > 0) & (reach < w[-1])]
    return float(limited.max() if len(limited) else plant.rates[-1])


def _check_plant(plant: Plant) -> None:
    p, m = plant.shape
    if m < p:
        raise InputError(
            f"The plant has {p} outputs but only {m} input{'s' * (m > 1)}, so integral action cannot hold "
            "every output at its set point. Drop an output or add an input."
        )
    poles = plant.poles
    floor = 0.0 if plant.elements else 1e-13 * np.abs(poles).max(initial=0.0)
    unsettled = poles[poles.real >= -np.maximum(floor, 1e-10 * np.abs(poles))]
    if len(unsettled):
        worst = unsettled[np.argmax(unsettled.real)]
        place = f"{worst.real + 0.0:.4g}" + (f" ± {abs(worst.imag):.4g}j" if worst.imag else "")
        raise InputError(
            f"The plant has a pole at s = {place}, and design needs a stable plant. Check the signs in the "
            "denominators, or close a stabilizing inner loop first."
        )
    G0 = plant.response(0.0).real
    # Scaled by the gains near the plant's own frequencies, so that rounding in G(0) is not taken for a gain.
    rows, columns = equilibrate(np.maximum(np.abs(G0), np.abs(plant.response(0.1j * plant.rates[0]))), 8)
    U, values, Vt = np.linalg.svd(G0 / np.outer(rows, columns))
    lost = values <= 1e-8 * max(values[0], 1.0)
    if lost.any():
        outputs, inputs = _involved(U[:, lost], plant.outputs), _involved(Vt[:p][lost].T, plant.inputs)
        cause = "cannot be moved independently" if len(outputs) > lost.sum() else "cannot be moved"
        effect = "have dependent effects" if len(inputs) > lost.sum() else "has no effect"
        also = f", and {', '.join(inputs)} {effect}" if m == p else ""
        raise InputError(
            f"G(0) is singular: at steady state {', '.join(outputs)} {cause}{also}. Integral action cannot "
            "hold every set point. Check these gains, drop one of these outputs, or add an input."
        )


def _involved(directions: Array, names: Sequence[str]) -> list[str]:
    return [f"'{name}'" for name, row in zip(names, directions, strict=True) if np.linalg.norm(row) > 1e-4]


def _free_gains(plant: Plant, structure: Any, terms: str) -> tuple[str, Array]:
    p, m = plant.shape
    if isinstance(structure, str):
        name = choice("structure", structure, ("full", "diagonal"))
        masks = [np.ones((m, p)) if name == "full" else np.eye(m, p)] * 3
    else:
        name = "mask"
        by_term = structure if isinstance(structure, dict) else dict.fromkeys(("kp", "ki", "kd"), structure)
        by_term = {choice("A key of the mask", key, ("kp", "ki", "kd")): v for key, v in by_term.items()}
        masks = [
            as_matrix("The mask (inputs x outputs)", by_term.get(key, np.zeros((m, p))), m, p)
            for key in ("kp", "ki", "kd")
        ]
        if not np.isin(masks, (0, 1)).all():
            raise InputError("The mask must hold only 1 for a free gain and 0 for a gain that stays zero.")
    free = np.array([(mask != 0) & (term in terms) for term, mask in zip("pid", masks, strict=True)])
    matched = maximum_bipartite_matching(csr_array(free[1]), perm_type="row")
    if (matched < 0).any():
        raise InputError(
            f"The mask leaves '{plant.outputs[int(np.argmin(matched))]}' without an input of its own for "
            "integral action. Free a gain in its column, in a row that no other output needs."
        )
    if free.sum() > MAX_GAINS:
        raise InputError(
            f"The controller has {free.sum()} free gains, above the limit of {MAX_GAINS}. "
            "Use a diagonal structure, a mask or fewer terms."
        )
    return name, free
