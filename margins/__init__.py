"""Stability, peaks, gain ranges and margins of systems with exact delays."""

from .peaks import Peak, peak_gain
from .stability import Stability, check_stability
from .system import DelaySystem

__all__ = ["DelaySystem", "Peak", "Stability", "check_stability", "peak_gain"]
