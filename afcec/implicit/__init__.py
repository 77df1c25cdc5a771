"""Shapes that are the zero set of equations: their fit and their density, from signed distances alone."""

from afcec.implicit.component import ImplicitComponent
from afcec.implicit.family import DistanceFamily

__all__ = ["DistanceFamily", "ImplicitComponent"]
