"""The rules that follow from a target response (Liu and Gao, chapters 7 and 10).

The load filter makes 1 - T cancel the poles of the slowest element of Gd, or without Gd those of the loop. Of
more than two poles, it cancels those slower than the filter. PID settings come from exact power series.
"""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from ...models import PID, Array, Diagram, Element, Plant
from ...models.series import Series
from .case import RulePlant, RuleTuning
from .imc import ImcTarget, target, target_for

_TERMS = 6


def imc(case: RulePlant, knob: Array, load: bool = False) -> RuleTuning:
    """The controller C = T / model, with the model beside the plant (sections 7.3 and 7.4)."""
    if case.plant.shape != (1, 1):
        raise InputError("The rule is for one loop. For several use 'imc-pid', or a decoupling structure.")
    case.need_stable()
    g, T = _loop_target(case, 0, knob[0], load)
    law = Diagram(["e = r - y + Gm u", "u = C e"], {"C": Plant(T.over(g)), "Gm": Plant(g)})
    return RuleTuning(law, [{"model": str(g), "time_constant": T.lag}])


def imc_pid(case: RulePlant, knob: Array, load: bool = False) -> RuleTuning:
    """The first three terms of the IMC controller's series, for each loop alone (section 7.5)."""
    targets = [_loop_target(case, i, knob[i], load) for i in case.loops]
    gains = [T.feedback_series(g).pid() for g, T in targets]
    loops = [{"model": str(g), "time_constant": T.lag} for g, T in targets]
    return RuleTuning(case.diagonal(gains, [T.lag for _, T in targets]), loops)


def multiloop(case: RulePlant, knob: Array, decoupled: bool = False) -> RuleTuning:
    """PIDs for which the diagonal of the true closed loop is the target (section 10.3)."""
    if case.plant.shape != (2, 2):
        raise InputError("The rule is for two loops. Use 'imc-pid' for one, and 'dri-imc' for more.")
    inverse, elements = case.static_inverse, case.plant.elements
    G = [
        [Series.of(elements[i][j] if elements else case.plant.system[i, j], _TERMS) for j in case.loops]
        for i in case.loops
    ]
    if decoupled:
        G = [[row[0] * inverse[0, j] + row[1] * inverse[1, j] for j in case.loops] for row in G]
    targets = [
        (_decoupled_target(case, i, knob[i]) if decoupled else _loop_target(case, i, knob[i], False)[1])
        for i in case.loops
    ]
    h = [Series.of(T.element, _TERMS) for T in targets]
    coupling = G[0][1] * G[1][0] / (G[0][0] * G[1][1])
    skew = (h[0] - h[1]) * coupling
    root = ((skew - 1) ** 2 - 4 * coupling * (1 - h[0]) * h[1]).sqrt()  # eqs. 10.25 to 10.27
    detuned = [2 * h[i] / (1 + sign * skew + root) for i, sign in enumerate((1, -1))]
    gains = [(T / (1 - T) / G[i][i]).pid() for i, T in enumerate(detuned)]
    K = case.diagonal(gains, [T.lag for T in targets])
    if decoupled:
        K = PID(inverse @ K.kp, inverse @ K.ki, inverse @ K.kd, np.tile(np.diag(K.tf), (2, 1)))
    loops = [
        {"time_constant": T.lag, "kp": kp, "ki": ki, "kd": kd * ("d" in case.terms)}
        for T, (kp, ki, kd) in zip(targets, gains, strict=True)
    ]
    return RuleTuning(K, loops)


def _loop_target(case: RulePlant, i: int, knob: float, load: bool) -> tuple[Element, ImcTarget]:
    """1 - T cancels the poles that do not decay (eq. 7.42), and for loads those of Gd or G too (eq. 7.44)."""
    g = case.model(i)
    lag, poles = knob * case.closed_loop_time(i, g), g.poles
    if not g.num[-1]:
        raise InputError(f"The {case.name(i)} has no steady gain. Pair the signals differently.")
    cancelled = poles[poles.real >= 0]
    if load:
        loads = case.plant.Gd[i] if case.plant.Gd else (g,)
        source = min(loads, key=lambda d: np.abs(d.poles[d.poles.real < 0]).min(initial=np.inf)).poles
        source = source[source.real < 0]
        # Both poles of a second-order model (eq. 7.69). Of more, those slower than the filter (Remark 7.1).
        cancelled = np.r_[cancelled, source if len(source) <= 2 else source[np.abs(source) * lag < 1]]
    return g, target_for(g, lag, cancelled)


def _decoupled_target(case: RulePlant, i: int, knob: float) -> ImcTarget:
    """The diagonal of G·G(0)^-1 has the least delay and relative degree of the elements that make it up."""
    elements = case.plant.elements
    parts = (
        [
            g
            for g, weight in zip(elements[i], case.static_inverse[:, i], strict=True)
            if weight and not g.is_zero
        ]
        if elements
        else [case.model(i)]
    )
    degree = max(min(len(g.den) - len(g.num) for g in parts), 1)
    return target(knob * max(case.closed_loop_time(i, g) for g in parts), degree, min(g.delay for g in parts))
