"""The `mimo-pid` command."""

from .app import main

__all__ = ["main"]
