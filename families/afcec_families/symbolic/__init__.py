"""Families written as formulas."""

from afcec_families.symbolic.family import Symbolic
from afcec_families.symbolic.implicit import Implicit

__all__ = ["Implicit", "Symbolic"]
