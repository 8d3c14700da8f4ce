"""What the user declares: runs, terms, equations and noise."""
