"""Differential equations, with error bars, from noisy time series."""
