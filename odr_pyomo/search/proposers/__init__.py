"""Other readings of the data, which compete with noise on the same evidence."""
