"""PID synthesis for a norm of a performance channel, for unstable plants too."""

from .result import Synthesis
from .synthesize import synthesize

__all__ = ["Synthesis", "synthesize"]
