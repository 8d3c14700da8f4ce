"""From the specification of a field to its findings."""
