"""Data files and DataFrames, read into runs."""

from odr_pyomo.io.tables.reading import ReadRuns, read

__all__ = ["ReadRuns", "read"]
