"""Reading points, writing tables, and saving models."""
