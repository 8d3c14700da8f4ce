"""Looking into a model: its algebra, its profiles, and why a term is in or out."""
