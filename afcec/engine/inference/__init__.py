"""How well the data determine a mixture of regressions."""
