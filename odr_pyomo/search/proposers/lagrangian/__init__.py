"""Coupled coordinates may obey the equations of Lagrange: their `energies`, the `screen`, and the `proposal`."""
