"""Noise levels, their forms, outliers and correlation."""
