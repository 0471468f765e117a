"""When one fit is better than another: a Bayesian information criterion with surcharges."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .fitting import EXACT, Fit

_FEWEST = 30  # independent samples that any longer record is credited with
_RIVAL_PRICE, _RIVAL_MARGIN = 4.0, 2.0  # of a parameter, and of a near miss, in twice the log-likelihood
# Surcharges, in parameters, on what is rare but can mimic a nonlinearity or a load.
_FREE_START, _UNSTABLE, _DELAY_OF_A_RECORD, _DELAY_CHOICE, _RINGING = 2.0, 8.0, 10.0, 0.25, 1.0
_NEAR_INTEGRATOR = 4.0  # on a very slow lag beside an integrator, which it most likely is too


@dataclass(frozen=True)
class Criterion:
    """Inputs from `controlled` on are loads. An `expected` unstable pole has no surcharge."""

    controlled: int
    expected: bool

    def goal(self, new: Fit, old: Fit, judge: Fit) -> float:
        """The cost below which `new` beats `old`.

        Samples count by the innovation of `judge`: a colored one means that few are independent.
        """
        samples = len(old.channel.t)
        n = max(samples / judge.memory, min(samples, _FEWEST))
        extra = self.complexity(new) - self.complexity(old)
        if any(term.shape.process == "integrating" for term in old.used.values()):
            extra += _NEAR_INTEGRATOR * (self._very_slow(new) - self._very_slow(old))
        if not judge.white:  # little of a slow effect shows in such noise, which must not erase a coupling
            extra -= 2 * (len(new.used) - len(old.used))
        floor = EXACT * old.channel.spread
        price = extra * (np.log(n) + 2) * samples / max(samples - max(new.size, old.size), 1) or 0.5
        return (old.cost + floor) * np.exp(min(-price / n + _hindsight(old) - _hindsight(new), 50)) - floor

    def complexity(self, fit: Fit) -> float:
        """The number of parameters with the surcharges. Those of the noise harm nothing, and count half."""
        total, channel = fit.size - len(fit.noise.x) / 2, fit.channel
        if not fit.settled:
            total += _FREE_START
        if not self.expected and any(term.shape.process == "unstable" for term in fit.used.values()):
            total += _UNSTABLE
        for j, term in fit.used.items():
            if j < self.controlled:
                # A long delay was picked from many, so its fit may be a coincidence.
                places = term.delay / (min(term.lag, channel.span / 20) + channel.step)
                total += _DELAY_OF_A_RECORD * term.delay / channel.span + _DELAY_CHOICE * np.log1p(places)
            if term.shape.lags > 1 and (term.x[~term.shape.is_time] > 0).any():  # damping below 0.5
                total += _RINGING
        return total

    def _very_slow(self, fit: Fit) -> int:
        return sum(j < self.controlled and term.lag > fit.channel.span / 2 for j, term in fit.used.items())

    def is_close(self, rival: Fit, best: Fit) -> bool:
        """Whether the data favor the best fit only slightly over another."""
        if rival.channel is not best.channel or best.exact or rival.noise.spares_low_frequencies:
            return False
        deficit = len(best.innovation) * np.log(rival.cost / best.cost)
        return bool(deficit + _RIVAL_PRICE * (self.complexity(rival) - self.complexity(best)) < _RIVAL_MARGIN)


def _hindsight(fit: Fit) -> float:
    """The logarithm of the factor by which a true prediction error would cost more than the fit's.

    An unstable mode is simulated backward from later inputs, which under feedback have seen the noise. The
    causal error is the same through an all-pass filter, whose gain is the mode's growth in a sample.
    """
    rates = [1 / term.lag for term in fit.used.values() if term.shape.process == "unstable"]
    return 2 * fit.channel.step * max(rates, default=0.0)


def evidence(old: Fit, new: Fit) -> float:
    """Twice the logarithm of the likelihood ratio of two fits to the same samples."""
    floor = EXACT * old.channel.spread
    return float(len(old.innovation) / new.memory * np.log((old.cost + floor) / (new.cost + floor)))
