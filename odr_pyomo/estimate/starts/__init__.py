"""Where a fit begins: a first mesh, trajectory and θ."""
