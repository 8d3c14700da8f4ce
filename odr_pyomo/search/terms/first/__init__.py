"""The first search or fit of a problem, from each of its starts."""
