"""Linear models of a record, found in a fraction of a second: the baseline, and the start of a rival."""
