"""Curves that are given by a parameter: their density, their fit, and their discovery among other points."""

from afcec.parametric.component import ParametricComponent
from afcec.parametric.family import ParametricFamily

__all__ = ["ParametricComponent", "ParametricFamily"]
