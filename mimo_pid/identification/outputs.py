"""The model of one output: its search, and the searches that the first fits call for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..models import Element
from .book_methods import MethodSettings, book_starts, estimate
from .candidates import Choices
from .criterion import Criterion, evidence
from .estimator import best_estimator, has_busy_inputs, leaves_dynamics, unweighted_if_credible
from .fitting import Fit, choose_noise
from .log_channel import LogChannel
from .noise import WHITE, Noise
from .records import advanced
from .screening import is_interpolated
from .selection import StructureSearch
from .shapes import ElementShape, ElementTerm
from .upsets import equalized, noise_ratios, without_upsets

_PROMPT = 0.05  # a delay below this many samples may really be an answer within the row


@dataclass(frozen=True, eq=False)
class OutputModel:
    """One output's row of elements, and the `fit` behind it unless a book's method gave it.

    `noise` is the color of the residual, whether or not the fit was weighted by it. `early` lists the inputs
    whose steps are taken to come a row before they were logged. `plain` is the best fit with white noise,
    and `rivals` are fits of other forms that the data like nearly as well. `upsets` are the times of
    the outliers and jumps that were set aside, and `noise_ratios` what each log was divided by, if any was.
    """

    channel: LogChannel
    elements: Sequence[Element]
    settled: bool
    fit: Fit | None = None
    noise: Noise = WHITE
    early: Sequence[int] = ()
    plain: Fit | None = None
    rivals: Sequence[Fit] = ()
    upsets: Sequence[float] = ()
    noise_ratios: Sequence[float] = ()

    @property
    def weighted(self) -> Fit:
        """The fit under the true color of its residual."""
        assert self.fit
        if self.noise.is_white or not self.fit.noise.is_white:
            return self.fit
        return self.fit.with_noise(self.noise)

    def refitted(self, fit: Fit) -> OutputModel:
        """The model with another fit."""
        return replace(self, channel=fit.channel, elements=fit.elements, fit=fit)


def fit_output(channel: LogChannel, choices: Choices) -> OutputModel:
    """The default fit. If the deadline cuts it short, it is the best so far."""
    if choices.colored is None and not channel.closed and is_interpolated(channel.y):
        choices = replace(choices, colored=False)  # a noise model would put all weight on the corners
    search, model = StructureSearch(channel, choices), None
    with choices.deadline.keep_best():
        search.run(book_starts(search.best))
        early = _same_row_inputs(search)
        fit, noise = best_estimator(search)
        model = OutputModel(
            fit.channel, fit.elements, fit.settled, fit, noise, early, search.plain, _rivals(search, fit)
        )
    if model:
        return model
    fit = search.finish(search.best, hurry=True)
    return OutputModel(fit.channel, fit.elements, fit.settled, fit, fit.noise)


def refit_robustly(source: LogChannel, model: OutputModel, choices: Choices) -> OutputModel:
    """The model of the channel `source` anew, if its first fit shows upsets or logs of unlike noise."""
    channel, upsets = without_upsets(source, model.weighted)
    ratios = noise_ratios(model.weighted)
    unlike = bool(np.ptp(ratios))
    if choices.deadline.stopped or not (len(upsets) or unlike):
        return model
    new = fit_output(equalized(channel, ratios) if unlike else channel, choices)
    if choices.deadline.stopped:
        return model
    return replace(new, upsets=upsets.tolist(), noise_ratios=ratios.tolist() if unlike else ())


def with_shared_growth(
    sources: Sequence[LogChannel], models: Sequence[OutputModel], choices: Choices
) -> list[OutputModel]:
    """The models, where each output has tried the unstable mode that the best fitted one has shown."""
    found = [
        (model.weighted.misfit, term.lag)
        for model in models
        for term in model.weighted.used.values()
        if term.shape.process == "unstable"
    ]
    if not found or len(models) == 1 or choices.deadline.stopped:
        return list(models)
    informed, better = replace(choices, growth=min(found)[1]), []
    for source, model in zip(sources, models, strict=True):
        old = model.weighted
        if not (old.white and all(term.shape.process == "unstable" for term in old.used.values())):
            other = fit_output(source, informed)
            goal = Criterion(choices.controlled, True).goal(other.weighted, old, other.weighted)
            if other.weighted.cost < goal:
                model = other
        better.append(model)
    return better


def with_one_estimator(models: Sequence[OutputModel]) -> list[OutputModel]:
    """The models, all unweighted if weighting has biased one, and the forms fall short in at least half.

    The tests of one output have little power, and the cause is common to all: dynamics of the plant or of its
    logging that the forms cannot hold. Rows of one bias also keep their ratios, which a design depends on.
    """
    tested = [x for x in models if not x.noise.is_white and has_busy_inputs(x.weighted)]
    weighted = [x for x in tested if x.fit is x.weighted]
    if len(weighted) == len(tested) or 2 * sum(not leaves_dynamics(x.weighted) for x in weighted) > len(
        tested
    ):
        return list(models)
    alike = []
    for model in models:
        if model in weighted and (fit := unweighted_if_credible(model.weighted)):
            model = replace(model.refitted(fit), noise=choose_noise(fit), rivals=[model.weighted])
        alike.append(model)
    return alike


def _rivals(search: StructureSearch, fit: Fit) -> list[Fit]:
    """The near misses of the search that are plausible, and were judged on the same samples as `fit`."""
    if len(search.channel.t) != len(fit.channel.t) or fit.noise.is_white != search.best.noise.is_white:
        return []
    processes = [term and term.shape.process for term in fit.terms]
    return [
        rival
        for rival in sorted(search.rivals, key=lambda rival: rival.cost)
        if [term and term.shape.process for term in rival.terms] == processes
        and any(rival.used[j].shape != term.shape for j, term in fit.used.items())
        and all(term.lag <= max(fit.channel.span, 2 * fit.used[j].lag) for j, term in rival.used.items())
    ]


def fit_by_book(channel: LogChannel, choices: Choices, method: str, settings: MethodSettings) -> OutputModel:
    """A method of the books, after a rough fit that tells the kind of process and its time scale."""
    rough = replace(choices, form=None if choices.process is None else ElementShape(), colored=False)
    search = StructureSearch(channel, rough)
    if None in (choices.process, choices.settled):
        with choices.deadline.keep_best():
            search.run()
    pilot = search.best
    process = choices.process or next((term.shape.process for term in pilot.used.values()), "stable")
    with np.errstate(all="ignore"):
        elements = estimate(
            method, channel, replace(choices.form or ElementShape(), process=process), pilot, settings
        )
    return OutputModel(channel, elements, pilot.settled)


def _same_row_inputs(search: StructureSearch) -> list[int]:
    """Move a row earlier the steps of each input that the output answers in their own rows, and list those.

    Such a step came at some time after the row before. Feedthrough looks alike, and is kept only where the
    jump is larger than the first sample of a lag, or where the element needs a zero in either case.
    """
    early: list[int] = []
    if search.whole.closed or search.anchored:
        return early
    for j in list(search.best.used):
        best, step = search.best, search.channel.step
        term, samples = best.used.get(j), len(search.channel.t)
        if not term or term.delay > _PROMPT * step or j >= search.choices.controlled:
            continue
        shape = term.shape if search.choices.form else replace(term.shape, zeros=0)
        moved = best.on(advanced(search.channel, [j]))
        starts = [] if shape.jumps else [ElementTerm(shape, term.x, share * step) for share in (0.0, 0.6)]
        if term.shape.jumps:  # a static gain
            starts.append(ElementTerm(ElementShape(), np.log([step / 10]), 0.0))
        trial = min((moved.with_term(j, start).refined() for start in starts), key=lambda fit: fit.cost)
        # The earlier step is free where it replaces a zero, and otherwise priced as one parameter.
        price = (trial.size - best.size or 1) * (np.log(samples) + 2)
        if evidence(best, trial) > price and trial.used[j].delay < step:
            early.append(j)
            search.restart(advanced(search.whole, [j]), trial)
    return early
