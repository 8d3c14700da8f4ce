"""The problem as plain data: formulas, the system, runs and their meshes."""
