"""What a result that is of the model alone says about the plant's own uncertainty."""

from __future__ import annotations

from lmi import Deadline

from ...errors import verb
from ...models import Controller, Plant, choose_scaling
from ...models.plant_set import PlantSet
from .worst_case import worst_members

_SEARCH_SECONDS = 5.0


def uncertainty_warnings(plant: Plant, K: Controller, deadline: Deadline | None = None) -> list[str]:
    """For a loop that is stable with the model: that this is all, and any unstable member that is found."""
    if not plant.uncertainty:
        return []
    nominal = (
        f"The verdict is for the nominal plant, without its uncertainty. {verb('analyze')} tests that too."
    )
    return [*unstable_member_warnings(plant, K, deadline), nominal]


def unstable_member_warnings(plant: Plant, K: Controller, deadline: Deadline | None = None) -> list[str]:
    """One, if a quick search finds an unstable member of the uncertainty. Finding none proves nothing."""
    if not plant.uncertainty:
        return []
    brief = (deadline or Deadline()).within(_SEARCH_SECONDS)
    found = worst_members(PlantSet(plant), K, choose_scaling(plant, "auto"), ["ms"], brief)
    return [
        f"The loop is unstable for {case.description}, which lies within the plant's uncertainty. Allow for "
        f"it with the default method of {verb('design')}, or narrow it with a better test."
        for case in found
        if case.name == "stability"
    ]
