"""Benchmarks. Run one from the project folder with ``python -m benchmarks.NAME``."""
