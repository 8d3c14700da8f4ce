"""The loss as NumPy residuals, its linearisation and its evidence."""
