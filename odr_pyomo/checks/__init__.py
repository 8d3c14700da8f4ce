"""What leads to a warning."""
