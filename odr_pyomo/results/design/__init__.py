"""The next experiment: where to start it, how to drive it, and when to measure."""
