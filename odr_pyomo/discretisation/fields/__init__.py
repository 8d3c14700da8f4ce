"""Differences, windows and meshes in time and space."""
