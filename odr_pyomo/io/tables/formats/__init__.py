"""One loader for each kind of source. Each gives a `Table`, and decides nothing about what its columns mean."""
