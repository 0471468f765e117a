"""What a report says, in order. To add a section, write a function and list it in `SECTIONS`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lmi import Deadline, OutOfTime

from ..analysis import Analysis, loop_margins, pair
from ..deployment import Export
from ..errors import InputError
from ..models import PID, Diagram, Plant, with_uncertainty
from ..models.members import delayed
from ..results import Block, Chart, Result, Table, Text, Verdict
from ..simulation import Simulation, simulate
from ..structures import Structure
from ..tuning import Design

_MOST_SIMULATED = 40  # inputs and outputs together
_MOST_WITH_MARGINS = 6  # inputs, for the margins of all loops at once
_SIMULATION_SECONDS = 60.0
_SECONDS = 10.0  # for each search that a report adds


@dataclass(frozen=True)
class Section:
    """Blocks and charts under a heading. An empty one is left out."""

    title: str
    items: Sequence[Block | Chart] = ()


@dataclass(frozen=True)
class Subject:
    """The result that is reported, with its blocks, and the plant and controller that it holds, if any."""

    result: Result
    blocks: Sequence[Block]
    plant: Plant | None
    controller: PID | Diagram | None
    command: str | None

    @classmethod
    def of(cls, result: Result, command: str | None) -> Subject:
        plant, controller = getattr(result, "plant", result), getattr(result, "controller", result)
        return cls(
            result,
            result.blocks(),
            plant if isinstance(plant, Plant) else None,
            controller if isinstance(controller, PID | Diagram) else None,
            command,
        )

    @property
    def headline(self) -> list[Block]:
        """The first verdict, and every warning."""
        verdicts: list[Block] = [block for block in self.blocks if isinstance(block, Verdict)]
        return verdicts[:1] + [x for x in self.blocks if isinstance(x, Text) and x.kind == "warning"]

    @property
    def labels(self) -> tuple[Sequence[str], Sequence[str], str]:
        """The names for the controller's rows and columns, and the unit of time."""
        if self.plant and self.controller and self.controller.shape == self.plant.shape[::-1]:
            return self.plant.inputs, self.plant.outputs, self.plant.time_unit
        return (), (), self.plant.time_unit if self.plant else ""


def commissioning(subject: Subject) -> Section:
    """What an engineer looks at first, where the result has that table."""
    return Section(
        "Commissioning", [dataclasses.replace(x, title="") for x in _commissioning_tables(subject)]
    )


def _commissioning_tables(subject: Subject) -> list[Table]:
    table = getattr(subject.result, "commissioning", None)
    return [block for block in table.blocks() if isinstance(block, Table)] if table else []


def gains(subject: Subject) -> Section:
    """A PID's gains in one table, or a diagram's equations and blocks."""
    if subject.controller is None:
        return Section("")
    if isinstance(subject.result, Export):  # its settings are the gains, in the form that was asked for
        return Section("Settings", _not_yet_shown(subject))
    if isinstance(subject.controller, Diagram):
        return Section("Controller", subject.controller.blocks())
    K = subject.controller
    parallel, standard, series, *weights = K.form_tables(*subject.labels)
    forms = [parallel.title, f"{standard.title}, with Kc = kp"]
    table = _with_columns(dataclasses.replace(parallel, title=""), standard, ("Ti", "Td"))
    if K.kd.any():  # without a derivative the series form is the standard one
        forms.append(series.title)
        table = _with_columns(table, series, ("Kc", "Ti", "Td"), prefix="Series ")
    table = dataclasses.replace(table, header=[x.removesuffix(" [input/output]") for x in table.header])
    law = Text(
        "u = K(s)·(r − y). Each row is the entry of K from the error of one output to one input, with kp and "
        "Kc in units of that input for each unit of that output. " + " ".join(f"{form}." for form in forms)
    )
    remarks = {
        "Dashes for Kc, Ti and Td mean that the form cannot express the entry: the standard form needs a kp "
        "other than 0, and the series form real zeros. Use kp, ki and kd there.": (
            np.isnan(K.standard().kc) | np.isnan(K.series().kc)
        ),
        "A dash for tf means that there is no derivative to filter.": K.used & (K.kd == 0),
        "Ti = ∞ means no integral action.": K.used & (K.ki == 0),
        "A negative Ti or Td is intended: that term acts against the proportional one.": (
            (K.kp * K.ki < 0) | (K.kp * K.kd < 0)
        ),
        "tf = 0 is an ideal derivative.": K.ideal_kd != 0,
    }
    notes = [remark for remark, entries in remarks.items() if entries.any()]
    explained = [Text(" ".join(notes))] if notes else []
    return Section("Controller gains", [law, table, *explained, *weights])


def _with_columns(table: Table, other: Table, names: tuple[str, ...], prefix: str = "") -> Table:
    """The table, and to its right those columns of the other whose headings start with one of the names."""
    taken = [k for k, heading in enumerate(other.header) if heading.startswith(names)]
    header = [*table.header, *(prefix + other.header[k] for k in taken)]
    rows = [[*row, *(more[k] for k in taken)] for row, more in zip(table.rows, other.rows, strict=True)]
    return Table(table.title, header, rows)


def findings(subject: Subject) -> Section:
    """The result's own tables and notes, less those that another section shows."""
    result = subject.result
    if result is subject.plant or result is subject.controller or isinstance(result, Export):
        return Section("")
    gain_blocks = subject.controller.blocks(*subject.labels) if subject.controller else []
    return Section("Results", _not_yet_shown(subject, gain_blocks))


def _not_yet_shown(subject: Subject, also_shown: Sequence[Block] = ()) -> list[Block]:
    """The result's blocks, less the headline and the commissioning table."""
    seen = [_content(block) for block in (*subject.headline, *_commissioning_tables(subject), *also_shown)]
    return [block for block in subject.blocks if _content(block) not in seen]


def step_responses(subject: Subject) -> Section:
    """Set-point and load steps of a stable loop."""
    result, plant, title = subject.result, subject.plant, "Step responses"
    if isinstance(result, Simulation):
        return Section(title, result.charts())
    if plant is None or subject.controller is None or not getattr(result, "stable", True):
        return Section(title)
    if isinstance(result, Structure):  # its own plots are the responses
        return Section(title)
    if sum(plant.shape) > _MOST_SIMULATED:
        return Section(title, [Text("The plant has too many signals to show here. Simulate chosen steps.")])
    try:
        with Deadline(_SIMULATION_SECONDS).enforced():
            run = simulate(plant, subject.controller, ideal=True)
    except OutOfTime:
        return Section(title, [Text("The loop takes too long to simulate here. Simulate chosen steps.")])
    except InputError as error:
        return Section(title, [Text(f"The loop could not be simulated. {error}", "warning")])
    return Section(title, [*run.charts(), *run.details()] if run.stable else run.blocks()[:1])


def plots(subject: Subject) -> Section:
    """The result's own charts."""
    return Section("Plots", [] if isinstance(subject.result, Simulation) else subject.result.charts())


def margins(subject: Subject) -> Section:
    """The margins of a loop that was designed or analyzed."""
    result, plant, title = subject.result, subject.plant, "Margins"
    if not (isinstance(result, Design | Analysis) and result.ok and plant) or plant.measured:
        return Section(title)
    plant, notes = with_uncertainty(plant, "none"), []  # the result has already spoken of that
    sample_time = getattr(getattr(result, "specification", None), "sample_time", None)
    if sample_time and not plant.discrete:
        plant, notes = delayed(plant, sample_time / 2), [Text("Sampling counts as half a sample of delay.")]
    try:
        together = plant.shape[1] <= _MOST_WITH_MARGINS
        found = loop_margins(plant, subject.controller, multiloop=together, time_limit=_SECONDS)
    except InputError as error:
        return Section(title, [Text(f"The margins could not be found. {error}")])
    return Section(title, [*_quietly(found.blocks()), *notes, *found.charts()])


def interaction(subject: Subject) -> Section:
    """The plant's relative gains, and for single loops their pairing and its integrity."""
    result, plant, K, title = subject.result, subject.plant, subject.controller, "Interaction"
    if not (isinstance(result, Design | Analysis) and plant and K) or plant.shape[0] < 2:
        return Section(title)
    pairing = _single_loops(K)
    try:
        found = pair(plant, top=3, pairing=pairing, time_limit=_SECONDS)
    except InputError as error:
        return Section(title, [Text(f"The relative gains could not be found. {error}")])
    words: list[Block] = []
    if pairing:
        words += [block for block in _quietly(found.blocks()) if isinstance(block, Text)]
    elif found.pairing:
        words.append(
            Text(
                "This controller is not a set of single loops. The map marks the best pairing for such a set."
            )
        )
    return Section(title, [*(block for block in words if block not in subject.headline), *found.charts()[:1]])


def _single_loops(K: PID | Diagram) -> list[int] | None:
    """The input of each output, if each output has one of its own."""
    if isinstance(K, PID) and (K.used.sum(axis=0) == 1).all() and (K.used.sum(axis=1) <= 1).all():
        return K.used.argmax(axis=0).tolist()
    return None


def _quietly(blocks: Sequence[Block]) -> list[Block]:
    """The blocks with their verdicts as plain text, since a report has one verdict."""
    return [
        Text(block.text, "note" if block.good else "warning") if isinstance(block, Verdict) else block
        for block in blocks
    ]


def plant_model(subject: Subject) -> Section:
    """The model that all of it rests on."""
    return Section("Plant", subject.plant.blocks() if subject.plant else [])


def reproduction(subject: Subject) -> Section:
    """The command that made the report."""
    return Section("To reproduce", [Text(subject.command, "code")] if subject.command else [])


SECTIONS: list[Callable[[Subject], Section]] = [
    commissioning,
    step_responses,
    gains,
    findings,
    plots,
    margins,
    interaction,
    plant_model,
    reproduction,
]


def _content(block: Block) -> object:
    return (block.title, list(block.header), block.cells()) if isinstance(block, Table) else block
