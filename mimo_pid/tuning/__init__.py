"""Tuning of PID matrices, with every result checked on the exact plant."""

from .by_spec import structure_spec
from .design import design
from .diagrams.spec_objects import DesignSpec, SpecRequirement, TunableBlock
from .result import Design
from .tradeoff import Tradeoff, tradeoff

__all__ = [
    "Design",
    "DesignSpec",
    "SpecRequirement",
    "Tradeoff",
    "TunableBlock",
    "design",
    "structure_spec",
    "tradeoff",
]
