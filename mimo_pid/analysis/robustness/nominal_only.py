"""What a result that is of the model alone says about the plant's own uncertainty."""

from __future__ import annotations

from lmi import Deadline

from ...errors import verb
from ...models import Controller, Plant, choose_scaling
from ...models.plant_set import PlantSet
from .worst_case import worst_members

_SEARCH_SECONDS = 5.0


def uncertainty_warnings(plant: Plant, K: Controller, deadline: Deadline | None = None) -> list[str]:
    """For a loop that is stable with the model: that this is all, and any unstable member that is found.

    The search is quick and proves nothing where it finds none.
    """
    if not plant.uncertainty:
        return []
    nominal = "The verdict is for the nominal plant, without its uncertainty."
    brief = (deadline or Deadline()).within(_SEARCH_SECONDS)
    for found in worst_members(PlantSet(plant), K, choose_scaling(plant, "auto"), ["ms"], brief):
        if found.name == "stability":
            return [
                f"{nominal} The loop is unstable for {found.description}, which lies within it. Design for "
                f"this plant with {verb('design')}, or narrow the uncertainty with a better test."
            ]
    return [f"{nominal} {verb('analyze')} tests that too."]
