"""What a family of functions is, and the tools that families are built from."""

from afcec.family.base import Family, FitError
from afcec.family.contract import Constant, FunctionFamily
from afcec.family.function import FittedFunction
from afcec.family.nonlinear import NonlinearFamily

__all__ = ["Constant", "Family", "FitError", "FittedFunction", "FunctionFamily", "NonlinearFamily"]
