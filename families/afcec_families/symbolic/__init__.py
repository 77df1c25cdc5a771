"""Families written as formulas."""

from afcec_families.symbolic.family import Symbolic

__all__ = ["Symbolic"]
