"""From a Lur'e system to gains with a certified decay rate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

import lmi
import synchronization as engine
from lmi import Deadline
from synchronization import DecayCertificate, Model
from synchronization.model import Units

from ..errors import InputError, argument, choice
from ..files import ControllerLike, LureLike
from ..files.lure import load_lure, load_lure_controller
from ..models import PID, Array
from ..options import (
    NumberLike,
    TimeLike,
    parse_fraction,
    parse_integer,
    parse_nonnegative,
    parse_number,
    parse_positive,
    parse_time,
    start_deadline,
)
from ..results import Status
from .conversion import at_slopes, hidden_mode_warnings, independent_outputs, realized
from .result import FilterRate, Synchronization
from .runs import Scenario

_DEFAULT_LIMIT = 10.0  # in balanced states, and in units of the system's fastest mode
_SEARCH_SHARE = 0.7  # of a time limit; the rest is for the certificate


@dataclass(frozen=True)
class _Answer:
    status: Status
    controller: PID | None = None
    proof: DecayCertificate | None = None
    reason: str = ""
    deltas: tuple[float, float] | None = None


def synchronize(
    system: LureLike,
    *,
    terms: str | None = None,
    max_gain: NumberLike | None = None,
    tf: TimeLike | None = None,
    controller: ControllerLike | None = None,
    method: str = "auto",
    delta1: NumberLike | None = None,
    delta2: NumberLike | None = None,
    noise: NumberLike = 0.0,
    mismatch: NumberLike = 0.0,
    duration: TimeLike | None = None,
    seed: int | str = 0,
    time_limit: TimeLike | None = None,
    progress: Callable[[str], None] | None = None,
) -> Synchronization:
    """Gains that make a slave follow a master at the highest certified rate, or the rate of given gains.

    The slave is x' = Ax + B σ(Cx) + u with u = K(s)(y_master - y_slave) (Wang et al., chapter 8). The proof
    holds for every σ with slopes in the sector, and is rechecked by eigenvalues. The pair is then simulated.

    Parameters
    ----------
    system
        Anything that `load_lure` takes.
    terms
        "p", "pi", "pd" or "pid", which is the default.
    max_gain
        The largest size of any entry of kp, ki and kd. By default each entry has its own limit, ten times the
        size that the system's speed and units suggest.
    tf
        The derivative filter. By default "auto" picks one, "book" has none, and given gains keep their own.
    controller
        Gains to analyze in place of a design: anything that `load_controller` takes.
    method
        "auto" designs for the filter and for an ideal derivative at once. "book" solves Corollary 8.1 or
        eq. 8.27, and for given gains Theorem 8.1 or Corollary 8.2. "lemma" analyzes by Lemma 8.1.
    delta1, delta2
        The scalars of the method "book". Those left out are searched.
    noise, mismatch, duration, seed
        For the simulation: the largest size of the noise on y_master - y_slave, the largest relative error of
        each entry of the slave's A and B, the length, and the seed of the starts, noise and errors.
    time_limit
        Seconds after which the best checked result so far is returned, as it is on Ctrl-C in a design.
    progress
        Called with a line of text as the search advances.

    Returns
    -------
    Synchronization
        The gains with their `decay_rate` and a simulation, or the `reason` why there is no proof.

    Notes
    -----
    A nonlinearity whose slope leaves its sector anywhere that the simulation goes is refused. So are outputs
    that miss a mode which does not decay at a vertex or the center of the sector. Beyond eight
    nonlinearities, that test and `frozen_rate` use 256 of the vertices; the proof still covers the whole
    sector.

    The proof and the simulation of the best gains always run to their end, so they can pass a short
    `time_limit`. The noise is uniform, and held over each time step. With an ideal derivative each of its
    jumps is an impulse in u, which moves the slave but is not plotted.

    Examples
    --------
    >>> result = synchronize("chua_8_2", terms="p", max_gain=50)
    >>> result.status, result.decay_rate > 14, result.simulation.under_envelope
    ('optimal', True, True)
    """
    method = choice("method", method, ("auto", "book", "lemma"))
    deadline, lure = start_deadline(time_limit), load_lure(system)
    bound = None if max_gain is None else parse_positive("max_gain", max_gain)
    lag = None if tf is None else parse_time("tf", tf, lure.time_unit, zero=True)
    deltas = (
        None if delta1 is None else parse_number("delta1", delta1),
        None if delta2 is None else parse_number("delta2", delta2),
    )
    _check_options(controller is None, method, terms, bound, deltas)
    terms = choice("terms", terms or "pid", ("p", "pi", "pd", "pid"))
    scenario = Scenario(
        lure,
        parse_nonnegative("noise", noise),
        parse_fraction("mismatch", mismatch),
        None if duration is None else parse_time("duration", duration, lure.time_unit),
        parse_integer("seed", seed),
    )
    model, given = scenario.model, None if controller is None else load_lure_controller(controller)
    with threadpool_limits(1):  # threads only slow small matrices down
        warnings = hidden_mode_warnings(model)
        if scenario.free_run.escaped:  # this run also finds a wrong sector before the search
            warnings += ("The master grows without bound from its start, so simulations may end early.",)
        try:
            if given is None:
                tell = progress or (lambda _: None)
                found = _design(model, terms, bound, lag, method, deltas, deadline, tell)
            else:
                with deadline.enforced():
                    found = _analyze(
                        model, given if lag is None else replace(given, tf=np.array(lag)), method
                    )
        except lmi.TooLarge as error:
            raise InputError(str(error)) from None
        pid, proof, frozen, run = found.controller, found.proof, None, None
        others: tuple[FilterRate, ...] = ()
        if pid is not None:
            K = realized(pid, model.H)
            frozen, run = engine.frozen_rate(model, K)[0], scenario.simulate(K, proof)
            if proof and found.status != "interrupted":
                with deadline.enforced():
                    others = tuple(_other_filters(model, pid, proof))
            warnings += _fragility(model, pid)
            if run.under_envelope is False:
                warnings += ("A simulated error crossed the envelope. Do not rely on this result.",)
    return Synchronization(
        found.status,
        pid,
        proof.rate if proof else None,
        proof.overshoot if proof else None,
        frozen,
        others,
        method,
        bound,
        found.deltas,
        deadline.elapsed,
        found.reason,
        warnings,
        run,
        scenario.system,
        proof,
        scenario,
    )


def _check_options(
    designing: bool,
    method: str,
    terms: str | None,
    max_gain: float | None,
    deltas: tuple[float | None, float | None],
) -> None:
    if deltas != (None, None) and not (designing and method == "book"):
        both = f"{argument('delta1')} and {argument('delta2')}"
        raise InputError(f"{both} belong to a design by the method 'book'. Choose it, or drop them.")
    if designing and method == "lemma":
        raise InputError("The method 'lemma' analyzes given gains. Give them, or use 'auto' or 'book'.")
    if not designing and (terms is not None or max_gain is not None):
        both = f"{argument('terms')} and {argument('max_gain')}"
        raise InputError(f"{both} shape a design, but gains to analyze were given. Drop one or the other.")


def _design(
    model: Model,
    terms: str,
    max_gain: float | None,
    tf: float | None,
    method: str,
    deltas: tuple[float | None, float | None],
    deadline: Deadline,
    progress: Callable[[str], None],
) -> _Answer:
    kept = independent_outputs(model.H)
    if not kept:
        raise InputError("H is zero, so nothing is measured. Give it a row for each output.")
    reduced = replace(model, H=model.H[kept])
    usual = _DEFAULT_LIMIT * Units.of(reduced).gains
    limits = usual if max_gain is None else np.full(usual.shape, float(max_gain))
    if "d" not in terms or (tf is None and method == "book"):
        tf = 0.0
    elif tf is None:  # faster than the system, and than the loop that kp can close
        tf = float(f"{0.5 / max(5 * model.speed, np.diag(np.abs(reduced.H) @ limits[0]).max()):.3g}")
    with deadline.within(_SEARCH_SHARE * deadline.remaining).enforced():
        if method == "book":
            search = engine.book_design(reduced, terms, limits, deltas, progress)
        else:
            search = engine.maximize_rate(reduced, terms, limits, tf, progress)
    for gains in search.gains:
        padded = np.zeros((3, *model.H.T.shape))
        padded[:, :, kept] = gains
        pid = PID(padded[0], padded[1], padded[2], tf)
        if proof := engine.certify(model, realized(pid, model.H), tighten=not deadline.expired):
            return _Answer(Status(search.status), pid, proof, "", search.deltas)
    if search.status in ("time_limit", "interrupted"):
        return _Answer(
            Status(search.status), reason="No design: the search was stopped before any gains had a proof."
        )
    raised = argument("max_gain")
    if method != "book":
        mend = f"Raise {raised}, measure more states or narrow the sector"
    elif deltas == (None, None):
        mend = f"Use the method 'auto', or raise {raised}"
    else:
        mend = f"Use the method 'auto', raise {raised}, or leave the deltas out"
    bound = "the default limits" if max_gain is None else f"±{max_gain:g}"
    reason = f"No design: no {terms.upper()} gains within {bound} were found that have a proof. {mend}."
    return _Answer(Status.NOT_FOUND, reason=reason)


def _analyze(model: Model, pid: PID, method: str) -> _Answer:
    K = realized(pid, model.H)
    slowest, slopes = engine.frozen_rate(model, K)
    if slowest <= 0:
        reason = f"With {at_slopes(slopes)}, the error has a mode with real part {0 - slowest:.4g}."
        return _Answer(Status.UNSTABLE, pid, reason=f"These gains do not synchronize. {reason}")
    proof = (
        engine.certify(model, K) if method == "auto" else engine.book_certificate(model, K, method == "book")
    )
    if Deadline.current().expired:
        return _Answer(
            Status.TIME_LIMIT, pid, proof, "" if proof else "Time ran out before a proof was found."
        )
    if proof:
        return _Answer(Status.STABLE, pid, proof)
    return _Answer(
        Status.UNKNOWN,
        pid,
        reason="Cannot tell: the error decays at the constant slopes that were tried, but no "
        "proof was found for slopes that vary. Narrow the sector, or design new gains.",
    )


def _other_filters(model: Model, pid: PID, proof: DecayCertificate) -> Iterator[FilterRate]:
    """The rates with shorter and longer filters than the controller's, as far as time allows."""
    if not pid.kd.any():
        return
    own = float(pid.tf.max())
    trials = (
        own * np.array([0, 0.1, 2]) if own else np.array([0.001, 0.01, 0.1]) / max(model.speed, proof.rate)
    )
    for tf in (float(f"{tf:.3g}") for tf in trials):
        try:
            found = engine.certify(model, realized(replace(pid, tf=np.array(tf)), model.H), tighten=False)
        except InputError:  # not well posed without its filter
            found = None
        if Deadline.current().expired:
            return
        yield FilterRate(tf, found.rate if found else None)


def _fragility(model: Model, pid: PID) -> tuple[str, ...]:
    """A short filter tf puts poles near the eigenvalues of -(I + H kd)/tf."""
    loop: Array = np.eye(len(model.H)) + model.H @ pid.kd
    least = np.linalg.eigvals(loop).real.min()
    if least > 0:
        return ()
    return (
        f"I + H·kd has an eigenvalue with real part {least:.4g}, so a short derivative filter makes the loop "
        "unstable. A design by the method 'auto' avoids that.",
    )
