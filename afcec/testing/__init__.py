"""Checks for authors of families and of laws."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from afcec.density import ManifoldFamily
from afcec.density.law import ErrorLaw
from afcec.estimators import parameters
from afcec.family import FunctionFamily
from afcec.testing import functions, laws, manifolds
from afcec.testing.faults import Fault

__all__ = ["check_family", "check_law"]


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
    cases = ((case, f"X of shape {case.X.shape}") for case in suite.cases(built, X, y))
    _run(f"family {built.name!r}", suite.CHECKS, cases)


def check_law(law: ErrorLaw | str, mean: float | None = None) -> None:
    """Check that an error distribution keeps the contract.

    Its density must broadcast and integrate to one, each optional method must agree with the density, and
    a fit to its own draws must be as likely as the truth.

    Parameters
    ----------
    law : ErrorLaw or str
    mean : float, optional
        A value that a curve may have. By default 7.5, or 0.4 for a law that takes ``trials``.

    Raises
    ------
    AssertionError
        Names each check that failed, and what is wrong.
    """
    (built,) = parameters.laws([law])
    _run(f"law {built.name!r}", laws.CHECKS, ((case, str(case)) for case in laws.cases(built, mean)))


def _run(subject: str, checks: Sequence[Callable[[Any], None]], cases: Iterable[tuple[Any, str]]) -> None:
    """Run each check on each case, which comes with the words that describe it."""
    faults: dict[str, str] = {}
    for case, description in cases:
        for check in checks:
            name = check.__name__.strip("_").replace("_", " ")
            try:
                check(case)
            except Exception as error:
                fault = str(error) if isinstance(error, Fault) else f"Raised {error!r}."
                faults.setdefault(name, f"- {name}, with {description}: {fault}")
                if check is checks[0]:
                    break  # With the shapes wrong, the other checks would only repeat this.
    if faults:
        raise AssertionError("\n".join([f"The {subject} breaks the contract:", *faults.values()]))
