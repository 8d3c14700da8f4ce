"""The loss, twice: as NumPy residuals with their linearisation, and as a Pyomo model."""
