"""From the outputs' fits to the plant's uncertainty and the warnings that go with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import argument, verb
from ..files.tables.logs import Log
from ..models import Controller, Element, Plant
from ..results import number
from .diagnosis import (
    collinear,
    copied_inputs,
    element_doubts,
    lack_of_evidence,
    listed,
    unseen_element,
    zero_doubt,
)
from .direction import ELEMENT_ERROR, SteadyDirections
from .ensemble import GAIN_FLOOR, Ensemble, Matrix, figures
from .fitting import Fit
from .noise import Noise
from .nonlinearity import LocalModels, Sides, local_models
from .outputs import OutputModel
from .precision import Covariance
from .single_modes import SingleMode, hold_to_one_state
from .tied_poles import joint, share_modes

_NONLINEAR = 0.2  # local models that differ by more than this get a warning
_KEPT = 0.3  # a local model must keep this share of det G(0), or its weak direction is only its own error
_SETTLES = 0.1  # of the record; a longer lag could be following a load
_PROOF_SECONDS = 20.0


@dataclass(eq=False)
class Doubts:
    """What is in doubt about a plant.

    `models` are the outputs' models, with shared modes tied. `by_element` has the reasons not to trust each
    element, and `alternatives` the whole models that a design must hold on.
    """

    models: list[OutputModel]
    covariances: Sequence[Covariance] = ()
    by_element: dict[tuple[int, int], list[str]] = field(default_factory=dict)
    alternatives: list[Matrix] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    sign_determined: bool | None = None
    stable_under_controller: bool | None = None


def assess(log: Log, models: list[OutputModel], controller: Controller | None, thorough: bool) -> Doubts:
    """The doubts about the models of a log's outputs. Unless `thorough`, no nonlinearity is looked for."""
    doubts, m = Doubts(models), len(log.inputs)
    fits = [model.fit for model in models if model.fit]
    unseen: dict[tuple[int, int], tuple[int, float]] = {}
    ensemble = None
    if fits and any(j < m for fit in fits for j in fit.used):
        own = [_covariance(fit, model.noise, thorough) for fit, model in zip(fits, models, strict=True)]
        doubts.covariances, modes = share_modes(joint(own), m)
        doubts.covariances, single = hold_to_one_state(doubts.covariances, modes, m)
        doubts.models = [model.refitted(c.fit) for model, c in zip(models, doubts.covariances, strict=True)]
        for mode in modes:
            places = listed([f"{log.inputs[pole.col]} to {log.outputs[pole.row]}" for pole in mode])
            value = mode[0].value if mode[0].value.imag else mode[0].value.real
            doubts.notes.append(f"The pole at {number(value, 3)} is one mode, shared by {places}.")
        weighted = [model.weighted for model in doubts.models]
        for i, (covariance, fit) in enumerate(zip(doubts.covariances, weighted, strict=True)):
            for j in set(range(m)) - set(fit.used):
                if found := unseen_element(covariance.fit, fit, j):
                    unseen[i, j] = found
        ensemble = Ensemble(doubts.covariances, modes, unseen, m, single, log.input_lateness or [0.0] * m)
        doubts.models = [
            replace(model, elements=[*row, *model.elements[m:]])
            for model, row in zip(doubts.models, ensemble.nominal, strict=True)
        ]
        doubts.notes += [_single_note(log, mode) for mode in single]
        doubts.alternatives = ensemble.models()
    _doubt_elements(doubts, log, unseen)
    if controller is not None:
        _check_controller(doubts, log, controller)
    if ensemble:
        moves = np.array([np.ptp(np.r_[0.0, np.cumsum(u.sizes)]) for u in fits[0].channel.inputs[:m]])
        weak = SteadyDirections(ensemble.nominal, np.where(moves > 0, moves, 1.0))
        if not ensemble.single:  # other forms would split its state
            _add_rivals(doubts, weak)
        if thorough and not ensemble.single:
            _add_local_models(doubts, log, weighted, weak)
        if weak.exists:
            _check_sign(doubts, log, ensemble, weak, controller)
        _check_copies(doubts, log, ensemble)
        if thorough:
            _check_evidence(doubts, weighted, weak.matrix)
    return doubts


def _single_note(log: Log, mode: SingleMode) -> str:
    what = f"unstable pole at {number(mode.pole, 3)}" if mode.pole else "integrator"
    inputs, outputs = listed([log.inputs[j] for j in mode.cols]), listed([log.outputs[i] for i in mode.rows])
    return f"The {what} is held to one state, which {inputs} drive and {outputs} show."


def _covariance(fit: Fit, noise: Noise, thorough: bool) -> Covariance:
    if fit.noise.is_white and not noise.is_white:
        return Covariance.of(fit, noise)
    return Covariance.of(fit).profiled() if thorough else Covariance.of(fit)


def _add_rivals(doubts: Doubts, weak: SteadyDirections) -> None:
    """Add the whole model in which each output has the best form that its search passed over."""
    if not any(model.rivals for model in doubts.models):
        return
    matrix = [
        model.rivals[0].elements[: len(row)] if model.rivals else row
        for model, row in zip(doubts.models, weak.matrix, strict=True)
    ]
    stable = all((g.poles.real <= 0).all() for row in matrix for g in row)  # a rival shares no modes
    if stable and (not weak.svd[1][-1] or weak.determinant(matrix) > _KEPT):
        doubts.alternatives.append(matrix)


def _doubt_elements(doubts: Doubts, log: Log, unseen: dict[tuple[int, int], tuple[int, float]]) -> None:
    sources, models = [*log.inputs, *log.loads], doubts.models
    for i, model in enumerate(models):
        alike = {} if model.channel.closed else collinear(model.channel)
        for j, u in enumerate(model.channel.inputs):
            reasons = doubts.by_element[i, j] = []
            if (
                j >= len(log.inputs) and len(u.times) == 1 and u.moves
            ):  # one load step, which no one can repeat
                continue
            if not u.moves:
                reasons.append(
                    "the input never moves, so the element is unknown and set to zero. Step it too"
                )
            elif j in alike:
                others = listed([sources[k] for k in alike[j]])
                reasons.append(
                    f"the input is collinear with {others}, so their effects are mixed up. Move each on its "
                    "own"
                )
            elif all(other.elements[j].is_zero for other in models):
                reasons.append(
                    "the input is too weak to show in any output, so the element is set to zero. Move it "
                    "further"
                )
            elif model.fit and j in model.fit.used and doubts.covariances:
                reasons += element_doubts(doubts.covariances[i], model.plain or model.fit, j)
            elif model.fit and (i, j) in unseen and (reason := zero_doubt(model.fit, j, *unseen[i, j])):
                reasons.append(reason)


def _add_local_models(doubts: Doubts, log: Log, fits: Sequence[Fit], weak: SteadyDirections) -> None:
    """Add a whole model for each side of each kind of nonlinearity that the log shows."""
    found: dict[Sides, list[tuple[int, LocalModels]]] = {}
    for i, fit in enumerate(fits):
        if fit is not doubts.models[i].fit:
            fit = fit.refined(steps=10)
        for local in local_models(fit, len(log.inputs)):
            if local.spread > 2 * GAIN_FLOOR:
                found.setdefault(local.sides, []).append((i, local))
    warned = set()
    for splits in found.values():
        for side in (0, 1):
            matrix = [list(row) for row in weak.matrix]
            for i, local in splits:
                matrix[i][local.col] = local.elements[side]
            if not weak.exists or weak.determinant(matrix) > _KEPT:
                doubts.alternatives.append(matrix)
    every = [split for splits in found.values() for split in splits]
    for i, local in sorted(every, key=lambda split: -split[1].spread):
        if local.spread > _NONLINEAR and (i, local.col) not in warned:
            warned.add((i, local.col))
            first, second = (
                f"for {side} the gain is {number(figures(g)[0], 3)} and the lag {number(figures(g)[1], 3)}"
                for side, g in zip(local.sides, local.elements, strict=True)
            )
            doubts.by_element[i, local.col].append(
                f"the plant is nonlinear: {first}, and {second}. The uncertainty holds both. For a faster "
                "design, test with smaller steps around the working point"
            )


def _check_copies(doubts: Doubts, log: Log, ensemble: Ensemble) -> None:
    """If an input only repeats another, add the model in which its elements have the other sign.

    The forms alone then split the response between the two, and the other split fits as well.
    """
    fits, nominal = ensemble.fits, ensemble.nominal
    pairs = sorted({pair for fit in fits for pair in copied_inputs(fit, len(log.inputs))})
    if not pairs:
        return
    j, k = pairs[0]
    turned = {k} if len(nominal) > 1 else range(len(log.inputs))  # one output could do without input k
    doubts.alternatives.append(
        [[_opposite(g) if n in turned else g for n, g in enumerate(row)] for row in nominal]
    )
    doubts.sign_determined = False
    doubts.warnings.append(
        f"{log.inputs[k]} only repeats the moves of {log.inputs[j]}, so the log cannot tell their effects "
        "apart, and the sign of det G(0) is undetermined. Move each on its own."
    )


def _opposite(g: Element) -> Element:
    return Element(np.negative(g.num), g.den, g.delay)


def _reversing_rival(model: OutputModel, main: int) -> str | None:
    """The doubt, if a likelier form that settles within the record gives the main gain the other sign."""
    fit = model.weighted
    for rival in model.rivals:
        settles = rival.used[main].lag < _SETTLES * fit.channel.span
        likelier = rival.channel is fit.channel and rival.cost < fit.cost
        if settles and likelier and rival.linear[main][0] * fit.linear[main][0] < 0:
            return (
                "what shows may be only the start of an inverse response, whose slow part the loads hide, so "
                "even its sign is in doubt. Use larger steps, and hold them for longer"
            )
    return None


def _check_evidence(doubts: Doubts, fits: Sequence[Fit], nominal: Matrix) -> None:
    """For each output whose answer may be a coincidence, add a model with the opposite answer."""
    for i, (fit, model) in enumerate(zip(fits, doubts.models, strict=True)):
        main = max((j for j in fit.used if j < len(nominal[i])), key=fit.share, default=None)
        if main is None:
            continue
        if reason := lack_of_evidence(fit, model.plain or fit, len(nominal[i])) or _reversing_rival(
            model, main
        ):
            doubts.by_element[i, main].insert(0, reason)
            opposite = [_opposite(g) for g in nominal[i]]
            doubts.alternatives.append([*nominal[:i], opposite, *nominal[i + 1 :]])
            if doubts.sign_determined and len(nominal) <= len(opposite):
                doubts.sign_determined = False


def _check_controller(doubts: Doubts, log: Log, controller: Controller) -> None:
    plant = Plant([model.elements[: len(log.inputs)] for model in doubts.models])
    doubts.stable_under_controller = controller.stability(plant, _PROOF_SECONDS).stable
    if doubts.stable_under_controller:
        doubts.notes.append("The model is stable under the given controller.")
    elif doubts.stable_under_controller is False:
        doubts.warnings.append(
            "The model is unstable under the given controller. If that controller holds the real plant, the "
            "model is wrong: do not design on it. Check the controller's sign and units, and repeat the test "
            "with set-point steps under that controller."
        )


def _check_sign(
    doubts: Doubts, log: Log, ensemble: Ensemble, weak: SteadyDirections, controller: Controller | None
) -> None:
    """Decide whether the sign of det G(0) is known. If not, add a model of the other sign."""
    weakest, _ = ensemble.toward(weak.weights)
    doubts.alternatives.append(weakest)
    by_noise = any(weak.determinant(model) <= 0 for model in doubts.alternatives)
    by_curvature = not ensemble.single and weak.is_fragile and not weak.was_moved(ensemble.fits)
    doubts.sign_determined = not (by_noise or by_curvature)
    if doubts.sign_determined:
        return
    if controller is not None and doubts.stable_under_controller and _integrates_fully(controller, log):
        doubts.sign_determined = True
        doubts.alternatives = [model for model in doubts.alternatives if weak.determinant(model) > 0]
        doubts.notes.append("The log leaves the sign of det G(0) open, but the given controller settles it.")
        return
    if not by_noise:
        doubts.alternatives.append(weak.opposite())
    cause = "the noise in the log could change it"
    if by_curvature:
        cause = (
            f"errors of {100 * ELEMENT_ERROR:.0f} % in the elements could change it, and the log never moved "
            "the weak direction"
        )
    moves = [f"{name} by {move:+.3g}" for name, move in zip(log.inputs, weak.test_moves(), strict=True)]
    hold = number(4 * weak.lag(ensemble.fits[0].channel.span), 2)
    doubts.warnings.append(
        f"The sign of det G(0) is undetermined: {cause}. Integral action in that direction may run away, so "
        f"{verb('design')} refuses it. To settle it, move {listed(moves)} together, trim them so that the "
        f"outputs stay in range, hold for {f'{float(hold):g} {log.time_unit}'.strip()}, and fit both logs. "
        f"{verb('experiment')} with {argument('plan', 'steps')} plans such a test."
    )


def _integrates_fully(controller: Controller, log: Log) -> bool:
    """Whether a controller has integral action in every direction, so that its stability shows the sign."""
    slow = 1e-6 / log.time[-1]
    gains = [
        abs(np.linalg.svd(controller.response(np.array(1j * w)), compute_uv=False)) for w in (slow, 10 * slow)
    ]
    return bool((gains[0] > 5 * gains[1]).all())
