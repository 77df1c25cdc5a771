"""Mixtures of regressions: the curves of y on x, their errors, their groups, and the choice among models."""
