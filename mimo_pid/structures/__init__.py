"""Control structures beyond one PID: two degrees of freedom, cascades, decouplers and batch learning."""

from .learning import Learning
from .result import Structure
from .structure import KINDS, load_structure, structure

__all__ = ["KINDS", "Learning", "Structure", "load_structure", "structure"]
