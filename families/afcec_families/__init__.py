"""The families that ship with afcec. They reach it through entry points, as any plugin's do."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from afcec_families.polynomial import Cubic, Linear, Polynomial, Quadratic
    from afcec_families.sphere import Sphere
    from afcec_families.spline import Spline
    from afcec_families.symbolic import Implicit, Parametric, Symbolic

__all__ = [
    "Cubic",
    "Implicit",
    "Linear",
    "Parametric",
    "Polynomial",
    "Quadratic",
    "Sphere",
    "Spline",
    "Symbolic",
]
_MODULES = {"Sphere": "sphere", "Spline": "spline"} | dict.fromkeys(
    ["Implicit", "Parametric", "Symbolic"], "symbolic"
)


def __getattr__(name: str) -> Any:
    # On first use, so that a quadratic does not wait for sympy.
    if name not in __all__:
        raise AttributeError(f"module 'afcec_families' has no attribute {name!r}")
    module = _MODULES.get(name, "polynomial")
    return getattr(import_module(f"afcec_families.{module}"), name)
