"""Experiments as laboratories run them: limits, populations, reactions, initial conditions and derived quantities."""
