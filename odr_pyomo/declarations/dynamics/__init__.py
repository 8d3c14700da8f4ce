"""Dynamics beyond a smooth x' = f: balances, events, maps and angles."""
