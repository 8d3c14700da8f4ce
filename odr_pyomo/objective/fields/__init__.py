"""The loss of a field: in the weak form on a grid, and by the method of lines elsewhere."""
