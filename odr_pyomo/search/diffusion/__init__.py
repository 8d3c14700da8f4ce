"""The search for a random law, and the findings that it leads to."""
