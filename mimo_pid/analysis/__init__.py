"""The checks that every controller gets on the exact plant."""

from ..models import Stability, loop_stability
from .analyze import Analysis, analyze
from .sensitivity import Peaks, sensitivities, sensitivity_chart, sensitivity_peaks

__all__ = [
    "Analysis",
    "Peaks",
    "Stability",
    "analyze",
    "loop_stability",
    "sensitivities",
    "sensitivity_chart",
    "sensitivity_peaks",
]
