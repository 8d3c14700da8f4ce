"""The analysis of a field as plain data and as text; its forecasts and scores."""
