"""What the user declares, checked and assembled into a specification. No numerics."""
