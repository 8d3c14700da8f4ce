"""Starting points, evidence, search, noise levels and uncertainty. Returns plain data."""
