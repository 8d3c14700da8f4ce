"""The analysis as plain data, and as text and JSON."""
