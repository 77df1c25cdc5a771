"""What a family of functions is, and the tools that families are built from."""

from afcec.family.contract import Constant, FitError, FittedFunction, FunctionFamily
from afcec.family.nonlinear import NonlinearFamily

__all__ = ["Constant", "FitError", "FittedFunction", "FunctionFamily", "NonlinearFamily"]
