"""From a plant to a checked PID of least H-infinity norm, H2 norm or peak output."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack

from threadpoolctl import threadpool_limits

import lmi

from ...errors import InputError, argument, choice, verb
from ...files import PathLike, PlantLike, load_pairing, load_plant
from ...models import MatrixLike
from ...options import (
    NumberLike,
    PairingLike,
    StructureLike,
    TimeLike,
    is_element_uncertainty,
    one_spelling,
    parse_integer,
    parse_positive,
    parse_rate,
    start_deadline,
)
from .channel import choose_channel, likely_bandwidth
from .formulation import refuse_size
from .job import SynthesisJob
from .options import pick_method, request
from .result import Synthesis

_DEFAULT_SECONDS = 60.0


def synthesize(
    plant: PlantLike,
    *,
    norm: str = "hinf",
    terms: str = "pid",
    structure: StructureLike | None = None,
    method: str = "auto",
    gamma: NumberLike | None = None,
    decay: NumberLike = 0.0,
    max_gain: str | MatrixLike | Mapping[str, MatrixLike] | None = None,
    tf: TimeLike | None = None,
    bandwidth: NumberLike | None = None,
    ws: PlantLike | float | None = None,
    wu: PlantLike | float | None = None,
    wt: PlantLike | float | None = None,
    scaling: str = "auto",
    uncertainty: PathLike | Mapping[str, MatrixLike] | None = None,
    lower_bound: bool = False,
    solver: str | None = None,
    seed: int | str = 0,
    effort: NumberLike = 1.0,
    time_limit: TimeLike | None = "auto",
    progress: Callable[[str], None] | None = None,
    pairing: PairingLike | None = None,
    norm_bounded_uncertainty: PathLike | Mapping[str, MatrixLike] | None = None,
) -> Synthesis:
    """The PID matrix that stabilizes a plant and minimizes a norm from w to z (Wang et al., chapter 7).

    Parameters
    ----------
    plant
        Anything that `load_plant` takes, stable or not. Without B1 and C1, or when a weight or a bandwidth
        is given, the channel is mixed sensitivity.
    norm
        "hinf", "h2", "peak" (a bound on |z(t)| for |w(t)| <= 1), or "none" to stabilize only.
    terms
        "p", "pi", "pd" or "pid".
    structure, pairing
        "full" (the default), "multiloop" (on `pairing`, or else the best one), "identity" (input i serves
        output i; its older name is "diagonal"), a mask (inputs x outputs) with 1 for each free entry, or a
        dict of masks with the keys "kp", "ki" and "kd".
    method
        "auto" (multi-start non-smooth descent), "ilmi" (iterated LMIs with convex-concave steps), or one of
        the book's algorithms: "book", "alternating", "descriptor" or "robust".
    gamma
        A level to reach. Without it the norm is minimized.
    decay
        Every mode of the loop must decay faster than exp(-decay t).
    max_gain
        A bound on the size of each gain: a number, a matrix, or a dict of them by "kp", "ki" and "kd".
    tf
        The time constant of the derivative filter; by default from the plant. 0 is an ideal derivative. The
        default is 0.05 / bandwidth, and 0 needs D = D21 = 0.
    bandwidth, ws, wu, wt, scaling
        For mixed sensitivity: the bandwidth of the default weights, and formulas for the weights on S, KS and
        T. They act on signals of even size, or with `scaling` "none" on the plant's own.
    norm_bounded_uncertainty, uncertainty
        A dict or file with M and any of Ne, N1, N2, N3, for [δE δA δB δB1] = M Δ [Ne N1 N2 N3], ||Δ|| <= 1.
        The second is the older name.
    lower_bound
        Whether to find a level below which no controller of any order can go.
    solver
        Any installed CVXPY solver for LMIs. The default is Clarabel.
    seed, effort
        The seed of the random starts, and a factor on the amount of search.
    time_limit
        Seconds after which the best checked controller so far is returned, as it is on Ctrl-C. If the
        method "auto" ends before a limit that is given, it searches again from new starts, until those agree
        or the time is used. "auto" is a limit without such repeats: 60 s, or that of an enclosing
        `lmi.using`. None is no limit.
    progress
        Called with a line of text as the search advances.

    Returns
    -------
    Synthesis
        The controller with its norm and certificate, or the `reason` why there is none.

    Notes
    -----
    A mode that cannot be stabilized or detected, a zero at the origin under integral action, and an H2
    channel with feedthrough are refused before the search. The status "infeasible" is proved by a fixed mode,
    a sum of poles that no gain changes, the root locus of a single gain, or a lower bound above `gamma`.

    Dead times become Padé approximants, of a higher order in a second search if the first result is off by 1
    % on the exact plant. For mixed sensitivity in the H2 norm, w first passes a lag at three times the
    bandwidth. With more integrated outputs than inputs, the integrators bring ki (r - y) to zero, and not
    every error. Above 100 states the H-infinity norm comes from frequencies that resolve every pole, and not
    from the Hamiltonian test.

    Work is counted, not timed, so a run repeats exactly unless the time limit ends it. A solver's iteration
    and a factorization run to their end. A time limit too short for one check of a large loop is refused, and
    the certificate is left out if it would pass the limit. Clarabel may print a panic on standard error; that
    solve counts as failed, and the search goes on.

    Examples
    --------
    >>> integrator = {"A": 0, "B": 1, "C": 1, "B1": 1, "C1": [[2], [0]], "D12": [[0], [1]]}
    >>> result = synthesize(integrator, norm="h2", terms="p")
    >>> result.status, result.controller.kp.round(2).tolist(), round(result.norm, 3)
    ('optimal', [[2.0]], 1.414)
    """
    model, scaling = load_plant(plant), choice("scaling", scaling, ("auto", "none"))
    model.require_continuous()
    deadline, uses_time = _deadline(time_limit)
    if is_element_uncertainty(uncertainty):
        raise InputError(
            f"Widths of the elements are for {verb('design')} and {verb('analyze')}. Here, give "
            f"{argument('norm_bounded_uncertainty')}, with M and N1, N2, N3 or Ne."
        )
    uncertainty = one_spelling(norm_bounded_uncertainty=norm_bounded_uncertainty, uncertainty=uncertainty)
    speed = None if bandwidth is None else parse_rate("bandwidth", bandwidth, model.time_unit)
    seed, effort = parse_integer("seed", seed), parse_positive("effort", effort)
    refuse_size(model, deadline)
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))  # threads only slow small matrices down
        stack.enter_context(deadline.enforced())
        attempts = stack.enter_context(lmi.recording())
        try:
            stack.enter_context(lmi.using(solver))
        except ValueError as error:
            raise InputError(str(error)) from None
        asked = request(
            model,
            norm=norm,
            terms=terms,
            structure=structure,
            pairing=load_pairing(pairing, model),
            tf=tf,
            gamma=gamma,
            decay=decay,
            max_gain=max_gain,
            speed=speed or likely_bandwidth(model),
        )
        method = pick_method(method, asked.norm, uncertainty is not None)
        if lower_bound and asked.norm not in ("hinf", "h2"):
            raise InputError("There is a lower bound only for the norms hinf and h2. Choose one, or drop it.")
        channel = choose_channel(model, asked, speed, {"ws": ws, "wu": wu, "wt": wt}, scaling, uncertainty)
        job = SynthesisJob(
            model, channel, asked, method, seed, effort, deadline, progress or (lambda _: None), uses_time
        )
        found = job.run(lower_bound)
    solves: dict[str, dict[str, int]] = {}
    for (name, status), count in Counter((x.solver, x.status) for x in attempts).items():
        solves.setdefault(name, {})[status] = count
    return Synthesis(
        **found,
        method=method,
        history=tuple(job.history),
        solves=solves,
        seconds=deadline.elapsed,
        warnings=tuple(job.warnings),
        specification=asked,
        channel=channel,
        plant=model,
    )


def _deadline(time_limit: TimeLike | None) -> tuple[lmi.Deadline, bool]:
    """When the search must end, and whether the time until then is there to be used."""
    if isinstance(time_limit, str) and time_limit.strip().casefold() == "auto":
        enclosing = lmi.Deadline.current().remaining
        return lmi.Deadline(enclosing if enclosing < math.inf else _DEFAULT_SECONDS), False
    deadline = start_deadline(time_limit)
    return deadline, deadline.remaining < math.inf
