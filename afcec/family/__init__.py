"""What a family of functions is, and the tools that families are built from."""

from afcec.family.contract import Constant, FitError, FunctionFamily
from afcec.family.function import FittedFunction
from afcec.family.nonlinear import NonlinearFamily

__all__ = ["Constant", "FitError", "FittedFunction", "FunctionFamily", "NonlinearFamily"]
