"""Time responses with exact delays."""

from .core import Response, respond
from .diagram import Diagram
from .metrics import Metrics
from .result import Simulation
from .simulate import simulate
from .steps import Step

__all__ = ["Diagram", "Metrics", "Response", "Simulation", "Step", "respond", "simulate"]
