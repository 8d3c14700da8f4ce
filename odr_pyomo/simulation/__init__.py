"""Fitted equations, carried forward in time."""
