"""The fitted equations near one point: steady states, matrices, poles and responses."""
