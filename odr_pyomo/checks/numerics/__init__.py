"""Checks of the computation, and not of the model."""
