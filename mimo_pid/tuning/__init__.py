"""Tuning of PID matrices, with every result checked on the exact plant."""

from .design import design
from .result import Design

__all__ = ["Design", "design"]
