"""Dynamics beyond a smooth x' = f: balances, events, delays, maps and angles."""
