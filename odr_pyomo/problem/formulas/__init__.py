"""Users' formulas: their grammar, their functions and their switches in time."""
