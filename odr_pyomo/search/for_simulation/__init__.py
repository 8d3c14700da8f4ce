"""The rivals of a model of a driven record, which are judged by how they run on their own."""
