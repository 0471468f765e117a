"""Dominant pole placement, for one loop or through a decoupler (Wang et al., chapter 6).

Approximate placement matches one loop at zero frequency and at its phase crossover. Several loops are placed
on first-order fits of the decoupled plant. Each entry of decoupler times controller is then fitted by a PID
up to twice the pair's frequency, with its integral gain kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...errors import InputError
from ...models import PID, Array, Diagram, Element, Plant
from ...models.reduction import reduce_order
from .case import FILTER_RATIO, Gains, NoSettings, RulePlant, RuleTuning, phase_crossover
from .guaranteed import Family

_DAMPING, _DOMINANCE = 0.7, 3.0
_MATCH = 0.1  # the gains of C(s) and C(z) agree at s = _MATCH / L


def approximate(case: RulePlant, knob: Array) -> RuleTuning:
    """Place three poles of the model sampled at its dead time, and map the PID back (section 6.2.2)."""
    models = _with_delay(case, _models(case, 1))
    poles = [_desired(case, i, g, knob[i]) for i, g in enumerate(models)]
    gains = [_discrete_pid(g, pole) for g, pole in zip(models, poles, strict=True)]
    K = case.diagonal(gains, [g.delay for g in models])
    return _assembled(case, K, models, poles, [{} for _ in models])


def positive(case: RulePlant, knob: Array) -> RuleTuning:
    """A PI that cancels the lag, times (s + beta)/(s + alpha): a series PID (section 6.2.5)."""
    models = _with_delay(case, _models(case, 1))
    poles = [_desired(case, i, g, knob[i]) for i, g in enumerate(models)]
    gain, beta, alpha = np.array([_lead_lag(g, pole) for g, pole in zip(models, poles, strict=True)]).T
    ti = np.array([g.den[0] for g in models])
    K = PID.from_series(*(np.diag(x) for x in (gain * ti * beta / alpha, ti, 1 / beta, 1 / alpha)))
    figures = [{"kp": gain[i] * ti[i], "beta": beta[i], "alpha": alpha[i]} for i in case.loops]
    return _assembled(case, K, models, poles, figures)


def oscillatory(case: RulePlant, knob: Array) -> RuleTuning:
    """A PID that cancels a pair of complex poles, times (s + beta)/(s + alpha) (section 6.2.6)."""
    if case.plant.shape != (1, 1):
        raise InputError("The rule is for one loop. For several use 'pole-placement'.")
    (g,) = _with_delay(case, _models(case, 2))
    if not g.poles.imag.any():
        raise InputError("The plant does not oscillate. Use 'pole-placement' or 'pole-placement-positive'.")
    pole = _desired(case, 0, g, knob[0])
    (gain, beta, alpha), (a, b, _) = _lead_lag(g, pole), g.den
    tf = min(a / b, g.delay) / FILTER_RATIO if case.tf is None else case.tf
    if not tf:
        raise InputError("This controller is improper with tf = 0. Give a positive tf, or leave it out.")
    K = Element(gain * np.polymul(g.den, [1, beta]), np.polymul([tf, 1, 0], [1, alpha]))
    figures = {"kp": gain * b, "ti": b, "td": a / b, "beta": beta, "alpha": alpha, "tf": tf}
    law = Diagram(["e = r - y", "u = K e"], {"K": Plant(K)})
    return RuleTuning(law, [{"model": str(g), "pole": pole} | figures], [pole])


def guaranteed(case: RulePlant, knob: Array) -> RuleTuning:
    """Place a pair exactly, with a Kp for which all other poles are further left (section 6.3)."""
    single = case.plant.shape == (1, 1)
    if single and case.settling_time is not None:
        models: Sequence[Element | None] = [None]
    else:
        models = _models(case, 1)
        if single and _models(case, 2)[0].poles.imag.max(initial=0.0) > -_models(case, 2)[0].poles.real.sum():
            models = _models(case, 2)
    poles = [_desired(case, i, g, knob[i]) for i, g in enumerate(models)]
    gains, filters, figures = [], [], []
    for i, (g, pole) in enumerate(zip(models, poles, strict=True)):
        loop = case.plant if single or g is None else Plant(g)
        if single and case.models:
            loop = Plant(case.models[0])
        ratio = _DOMINANCE if case.dominance is None else case.dominance[i]
        tf = min([1 / abs(ratio * pole), *loop.delays]) / FILTER_RATIO if case.tf is None else case.tf
        family = Family(loop, pole, ratio, tf)
        intervals = family.intervals()
        if not intervals:
            raise NoSettings(
                f"no kp of the {case.name(i)} keeps the other poles {ratio:g} times as far left as the pair "
                f"at {pole.real:.4g} ± {pole.imag:.4g}j. Change the knob, or lower dominance"
            )
        low, high, kp = max(intervals, key=lambda x: x[1] - x[0])
        if case.kp is not None:
            kp = case.kp[i]
            holding = [x for x in intervals if x[0] < kp < x[1]]
            if not holding:
                raise NoSettings(f"kp = {kp:g} loses dominance. Give one between {low:.4g} and {high:.4g}")
            low, high, _ = holding[0]
        gains.append(family.gains(kp))
        filters.append(tf)
        figures.append({"kp": kp, "kp_low": low, "kp_high": high})
    K = PID(*(np.diag(x) for x in (*np.array(gains).T, filters)))
    return _assembled(case, K, [None] if single else models, poles, figures)


def _desired(case: RulePlant, i: int, g: Element | None, knob: float) -> complex:
    """The upper pole of the pair, from the damping and the settling time of eq. 6.1 or 6.22."""
    if "d" not in case.terms:
        raise InputError("The rule needs all three terms. Give terms 'pid', or use another rule.")
    damping = _DAMPING if case.damping is None else case.damping[i]
    if case.settling_time is not None or g is None:
        assert case.settling_time is not None
        settling = case.settling_time[i]
    else:
        lag = -1 / g.poles.real.max() if len(g.poles) else 0.0
        usual = lag + 15 * g.delay if g.poles.imag.any() else 4.5 * lag + 7.5 * g.delay
        settling = usual * (0.35 / damping + 0.5)
    if not settling:
        raise InputError(f"The {case.name(i)} has no dead time or lag to set its pace. Give settling_time.")
    return complex(-1, np.sqrt(1 - damping**2) / damping) * 4 / float(settling * knob)


def _sampled_polynomial(pole: complex, delay: float, ratio: float = 10.0) -> Array:
    """p1, p2 and p3 of eq. 6.9: the pair, and a third pole `ratio` times as far left."""
    return np.poly(np.exp(delay * np.array([pole, pole.conjugate(), ratio * pole.real]))).real[1:]


def _discrete_pid(g: Element, pole: complex) -> Gains:
    L, (p1, p2, p3) = g.delay, _sampled_polynomial(pole, g.delay)
    decay = np.exp(-L / g.den[0])
    k = np.array([p1 + 1 + decay, p2 - decay, p3]) / (g.num[0] * (1 - decay))
    zeros = np.roots(k).astype(complex)
    # A negative real zero has no image in s. Dropping it leaves a PI, whose gain is matched all the same.
    shape = np.atleast_1d(np.poly(np.log(zeros[(zeros.imag != 0) | (zeros.real > 0)]) / L)).real
    at = _matching_point(zeros)
    gain = np.polyval(k, np.exp(at)) / np.expm1(at) * (at / L) / np.polyval(shape, at / L)
    kd, kp, ki = gain * np.pad(shape, (3 - len(shape), 0))
    return kp, ki, kd


def _lead_lag(g: Element, pole: complex) -> tuple[float, float, float]:
    """c, beta and alpha of the controller c · den(s)/s · (s + beta)/(s + alpha) (eqs. 6.15 to 6.20)."""
    # With a short dead time the book's third pole would make alpha negative, so it moves further left.
    L, choices = g.delay, (_sampled_polynomial(pole, g.delay, 10 * 1.5**k) for k in range(60))
    p1, p2, p3 = next((p for p in choices if p[0] > -2), np.zeros(3))
    k1, k2, k3 = p1 + p2 + 1, p3, p1 + 1
    if not (0 < -k3 < 1 and 0 < -k2 < k1):
        raise NoSettings("the lead-lag has no positive settings for these poles. Raise the knob")
    beta, alpha, at = -np.log(-k2 / k1) / L, -np.log(-k3) / L, _matching_point(np.array([-k3, -k2 / k1]))
    z, s = np.exp(at), at / L
    return (k1 * z + k2) / ((z - 1) * (z + k3)) * s * (s + alpha) / (s + beta) / g.num[0], beta, alpha


def _matching_point(avoided: Array) -> float:
    return next(x for x in _MATCH * np.arange(1, 4) if (np.abs(avoided - np.exp(x)) > 1e-6).all())


def _with_delay(case: RulePlant, models: Sequence[Element]) -> Sequence[Element]:
    for i, g in enumerate(models):
        if not g.delay or len(g.den) < 2:
            raise InputError(
                f"The rule needs a lag and a dead time, and the {case.name(i)} reduces to {g}. "
                "Use 'pole-placement-guaranteed'."
            )
    return models


@lru_cache(maxsize=4)
def _models(case: RulePlant, order: int) -> list[Element]:
    """What each loop sees through the decoupler, reduced, with a denominator that ends in one."""
    case.static_inverse  # noqa: B018 (refuses a plant that does not settle, or cannot be decoupled)
    if case.models or case.plant.shape == (1, 1):
        models = [_single_model(case, i, order) for i in case.loops]
    else:
        models = [reduce_order(partial(_decoupled, case, i), order) for i in case.loops]
    return [Element(g.num[0] / g.den[-1], np.divide(g.den, g.den[-1]), g.delay) for g in models]


def _single_model(case: RulePlant, i: int, order: int) -> Element:
    """First order matches the response at zero and at the phase crossover (eqs. 6.10 to 6.12)."""
    response = case.response(i)
    model = case.model(i) if case.models or case.plant.elements else None
    exact = model is not None and len(model.num) == 1 and len(model.den) <= order + 1
    point = None if exact or order > 1 else phase_crossover(response, case.frequencies)
    gain = float(response(np.zeros(1))[0].real)
    if point is None or gain * point[1] <= 1:
        return reduce_order(model or response, order)
    lag = np.sqrt((gain * point[1]) ** 2 - 1) / point[0]
    return Element(gain, [lag, 1], (np.pi - np.arctan(point[0] * lag)) / point[0])


@lru_cache(maxsize=2)
def _decoupler_delays(case: RulePlant) -> Array:
    """The least delay of each d_ii for which its column of the decoupler does not predict."""
    elements, n = case.plant.elements, len(case.loops)
    if not elements:
        space = case.plant.state_space
        return space.input_delay.max() - space.input_delay if space else np.zeros(n)
    delays = np.array([[1e300 if g.is_zero else g.delay for g in row] for row in elements])
    least = np.zeros((n, n))
    for i, j in np.ndindex(n, n):
        minor = np.delete(np.delete(delays, i, 0), j, 1)
        least[i, j] = minor[linear_sum_assignment(minor)].sum()
    return np.diag(least) - least.min(axis=1)


def _decoupler_column(case: RulePlant, i: int, s: Array) -> tuple[Array, Array]:
    """Column i of D in eq. 6.33, and the one entry that G·D has in that column."""
    G, others = case.plant.response(s), [k for k in case.loops if k != i]
    column = np.ones((len(s), len(case.loops)), complex)
    try:
        column[:, others] = -np.linalg.solve(G[:, others][:, :, others], G[:, others, i, None])[..., 0]
    except np.linalg.LinAlgError:
        raise InputError(f"The decoupler has no solution for the {case.name(i)}. Pair differently.") from None
    column *= np.exp(-s * _decoupler_delays(case)[i])[:, None]
    return column, (G[:, i] * column).sum(axis=1)


def _decoupled(case: RulePlant, i: int, s: Array) -> Array:
    return _decoupler_column(case, i, s)[1]


def _assembled(
    case: RulePlant,
    K: PID,
    models: Sequence[Element | None],
    poles: Sequence[complex],
    figures: list[dict[str, Any]],
) -> RuleTuning:
    """The PID matrix nearest to D·K up to twice each pair's frequency, with exactly its integral gains."""
    loops = [
        ({"model": str(g)} if g else {}) | {"pole": pole} | more
        for g, pole, more in zip(models, poles, figures, strict=True)
    ]
    if len(loops) == 1:
        return RuleTuning(K, loops, poles)
    kp, ki, kd = np.zeros((3, *K.shape))
    for j, pole in enumerate(poles):
        s = 2j * abs(pole) * np.linspace(0, 1, 41)
        D = _decoupler_column(case, j, s)[0]
        ki[:, j], s = D[0].real * K.ki[j, j], s[1:]
        rest = D[1:] * K.response(s)[:, j, j, None] - ki[:, j] / s[:, None]
        basis = np.column_stack([np.ones_like(s), s / (K.tf[j, j] * s + 1) / abs(pole)])
        fit = np.linalg.lstsq(np.r_[basis.real, basis.imag], np.r_[rest.real, rest.imag], rcond=None)[0]
        kp[:, j], kd[:, j] = fit[0], fit[1] / abs(pole) * (K.kd[j, j] != 0)
    return RuleTuning(PID(kp, ki, kd, np.tile(np.diag(K.tf), (len(loops), 1))), loops, poles)
