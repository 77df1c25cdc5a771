"""Whole fits: of points in memory, of blocks, and of a stream."""
