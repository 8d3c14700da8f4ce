"""From a specification to findings."""
