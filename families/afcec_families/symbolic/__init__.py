"""Families written as formulas."""

from afcec_families.symbolic.family import Symbolic
from afcec_families.symbolic.implicit import Implicit
from afcec_families.symbolic.parametric import Parametric

__all__ = ["Implicit", "Parametric", "Symbolic"]
