"""The families that ship with afcec. They reach it through entry points, as any plugin's do."""

from afcec_families.polynomial import Cubic, Linear, Polynomial, Quadratic

__all__ = ["Cubic", "Linear", "Polynomial", "Quadratic"]
