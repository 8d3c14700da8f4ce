"""The analysis as plain data, as text and as JSON, and what follows from it: forecasts and the next experiment."""
