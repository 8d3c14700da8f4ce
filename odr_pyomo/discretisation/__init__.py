"""Meshes, and the rules that turn x' = f into residuals on them."""
