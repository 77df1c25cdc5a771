"""Checks for authors of families."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from afcec.density import ManifoldFamily
from afcec.estimators import parameters
from afcec.family import FunctionFamily
from afcec.testing import functions, manifolds
from afcec.testing.faults import Fault

__all__ = ["check_family"]


def check_family(
    family: FunctionFamily | ManifoldFamily | str, X: ArrayLike | None = None, y: ArrayLike | None = None
) -> None:
    """Check that a family keeps the contract.

    Every family is checked for shapes, determinism, independent rows, weights, pickling, and descent
    inside the engine. One of functions is also checked for least squares, the constant, the declared
    span and the formula. One of manifolds is checked for a density that integrates to one, its
    sampling, its floor and its fields.

    Parameters
    ----------
    family : FunctionFamily, ManifoldFamily or str
    X : array-like of shape (n, q), optional
        For functions, points at which they are defined. By default they lie between 0.5 and 3, with each
        of one, two and three coordinates that the family accepts. For manifolds, the points of one
        cluster. By default a noisy circle or, if the family refuses that, a noisy sphere.
    y : array-like of shape (n,), optional
        Values that a family of functions can follow. By default, one of its own functions with noise.

    Raises
    ------
    AssertionError
        Names each check that failed, and what is wrong.
    """
    (built,) = parameters.families([family])
    suite: Any = manifolds if isinstance(built, ManifoldFamily) else functions
    faults: dict[str, str] = {}
    for case in suite.cases(built, X, y):
        for check in suite.CHECKS:
            name = check.__name__.strip("_").replace("_", " ")
            try:
                check(case)
            except Exception as error:
                fault = str(error) if isinstance(error, Fault) else f"Raised {error!r}."
                faults.setdefault(name, f"- {name}, with X of shape {case.X.shape}: {fault}")
                if check is suite.CHECKS[0]:
                    break  # With the shapes wrong, the other checks would only repeat this.
    if faults:
        raise AssertionError("\n".join([f"The family {built.name!r} breaks the contract:", *faults.values()]))
