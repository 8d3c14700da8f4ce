"""Checkpoints, workers and time limits."""
