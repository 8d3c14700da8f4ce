"""The Pyomo model: building it, editing it, and its own Jacobians."""
