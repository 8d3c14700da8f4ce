"""What a result says of reactions, populations, derived quantities and single cells."""
