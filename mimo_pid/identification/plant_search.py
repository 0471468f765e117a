"""The models of all outputs: first each alone, then in the light of the residuals and of each other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..files.tables.logs import Log
from ..models import Element
from .book_methods import MethodSettings
from .candidates import Choices
from .hidden_causes import rests_at_first_row, with_hidden_causes
from .log_channel import LogChannel
from .outputs import (
    OutputModel,
    fit_by_book,
    fit_output,
    refit_robustly,
    with_one_estimator,
    with_shared_growth,
)
from .records import channels, delay_ranges
from .screening import with_running_start


@dataclass(frozen=True, eq=False)
class PlantSearch:
    """How the outputs are fitted. `delay_range` is as the user gave it, and `closed` tells of feedback."""

    choices: Choices
    method: str
    settings: MethodSettings
    delay_range: object
    closed: bool
    progress: Callable[[str], None] | None

    def run(
        self, logs: list[Log], drift: int, *, open_start: bool, open_load: bool
    ) -> tuple[list[Log], list[OutputModel]]:
        """The models, and the logs with any cause that was found beside the inputs.

        With `open_start` the user has not said how the logs start, and with `open_load` what disturbed them.
        """
        deadline = self.choices.deadline
        logs, models = self._from_likeliest_start(logs, drift, open_start)
        if not deadline.stopped:
            logs, models = with_hidden_causes(
                logs, models, self._fit, start=open_start, disturbance=open_load
            )
        if self.method != "auto" or deadline.stopped:
            return logs, models
        sources = self._channels(logs, models[0].channel.drift)
        models = with_shared_growth(sources, models, self.choices)
        models = [refit_robustly(*pair, self.choices) for pair in zip(sources, models, strict=True)]
        if not (self.choices.colored or deadline.stopped):
            models = with_one_estimator(models)
        return logs, models

    def zero_models(self, logs: Sequence[Log], drift: int) -> list[OutputModel]:
        """The models for logs that cannot show the plant."""
        return [OutputModel(x, [Element(0.0)] * len(x.inputs), True) for x in self._channels(logs, drift)]

    def _from_likeliest_start(
        self, logs: list[Log], drift: int, open_start: bool
    ) -> tuple[list[Log], list[OutputModel]]:
        """A running test is fitted from its mean inputs, unless it turns out to rest at its first ones."""
        outputs = range(len(logs[0].outputs))
        if open_start and self.method == "auto" and (running := with_running_start(logs)):
            models = self._fit(running, drift, outputs)
            if self.choices.deadline.stopped or not rests_at_first_row(self._channels(logs, drift), models):
                return running, models
        return logs, self._fit(logs, drift, outputs)

    def _channels(self, logs: Sequence[Log], drift: int) -> list[LogChannel]:
        delays = delay_ranges(self.delay_range, max(logs, key=lambda log: log.time[-1]))
        return channels(logs, delays, drift, self.closed)

    def _fit(self, logs: Sequence[Log], drift: int, outputs: Sequence[int]) -> list[OutputModel]:
        sources, models = self._channels(logs, drift), []
        for i in outputs:
            if self.progress:
                self.progress(f"Fitting {logs[0].outputs[i]}")
            if self.method == "auto":
                models.append(fit_output(sources[i], self.choices))
            else:
                models.append(fit_by_book(sources[i], self.choices, self.method, self.settings))
        return models
