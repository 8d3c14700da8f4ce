"""Banded, saddle-point and constrained solves."""
