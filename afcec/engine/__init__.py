"""The optimiser: arrays in, a mixture and labels out. It names no family."""
