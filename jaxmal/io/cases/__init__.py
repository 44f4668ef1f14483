"""A grid of cells to counts: the roles of its columns, and its periods."""
