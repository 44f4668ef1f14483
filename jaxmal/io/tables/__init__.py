"""Bytes to a grid of cells: encodings, separators, workbooks and numbers."""
