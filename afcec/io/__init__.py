"""Reading points and writing tables."""
