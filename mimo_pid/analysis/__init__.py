"""The checks that every controller gets on the exact plant."""

from .analyze import Analysis, analyze
from .sensitivity import Peaks, sensitivities, sensitivity_chart, sensitivity_peaks
from .stability import Stability, loop_stability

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
