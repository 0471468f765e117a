"""The books' tuning rules and the classical ones, each checked on the exact plant."""

from .design import RULES, design_by_rule
from .result import RuleDesign

__all__ = ["RULES", "RuleDesign", "design_by_rule"]
