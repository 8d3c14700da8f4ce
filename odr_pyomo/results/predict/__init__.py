"""Integration, forecasts and their scores."""
