"""Tuning of PID matrices, with every result checked on the exact plant."""
