"""What a family of functions is, and the tools that families are built from."""

from afcec.family import composition, plain_function  # noqa: F401 (they fill contract.DERIVED)
from afcec.family.base import Family, FitError
from afcec.family.contract import Constant, FittedFunction, FunctionFamily
from afcec.family.nonlinear import NonlinearFamily
from afcec.family.solver import solve_least_squares

__all__ = [
    "Constant",
    "Family",
    "FitError",
    "FittedFunction",
    "FunctionFamily",
    "NonlinearFamily",
    "solve_least_squares",
]
