"""One file for each discretisation rule."""
