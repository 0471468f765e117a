"""The list of bundled plants."""

from __future__ import annotations

from dataclasses import dataclass

from ..results import Block, Result, Table, Text
from .documents import read_document
from .load import example_files, load_plant


@dataclass(frozen=True)
class Example:
    """A bundled plant. `name` loads it, and `size` is (outputs, inputs)."""

    name: str
    title: str
    size: tuple[int, int]
    time_unit: str
    source: str
    note: str
    controllers: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Examples(Result):
    """The bundled plants, in the order of their names."""

    examples: tuple[Example, ...]

    def blocks(self) -> list[Block]:
        rows = [[e.name, "{}x{}".format(*e.size), e.source] for e in self.examples]
        tuned = [[e.name, ", ".join(e.controllers)] for e in self.examples if e.controllers]
        return [
            Table("Bundled plants", ["Name", "Size", "Source"], rows),
            Table("Published controllers", ["Plant", "Controllers"], tuned),
            Text("A name serves as a plant, and PLANT:NAME as a controller:"),
            Text("mimo-pid analyze wood_berry wood_berry:BLT", "code"),
        ]


def examples() -> Examples:
    """The bundled plants, with their sizes, sources and published controllers.

    Examples
    --------
    >>> {e.name: e.size for e in examples().examples}["wood_berry"]
    (2, 2)
    """
    found = []
    for name, path in example_files().items():
        data = read_document(path)
        plant, controllers = load_plant(data), tuple(data.get("controllers", ()))
        found.append(
            Example(name, plant.name, plant.shape, plant.time_unit, plant.source, plant.note, controllers)
        )
    return Examples(tuple(found))
