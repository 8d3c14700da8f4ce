"""Data files and DataFrames, read into runs."""

from odr_pyomo.io.tables.reading import Reading, read

__all__ = ["Reading", "read"]
