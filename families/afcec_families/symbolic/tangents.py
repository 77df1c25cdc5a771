"""What a formula's parameters can do, judged by its derivatives at random points.

Algebra would miss that ``a*log(b*x)`` holds a constant, and can take exponential time.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import sympy

from afcec import NonlinearFamily
from afcec_families._support import Array
from afcec_families.symbolic.analysis import Formula

_DRAWS, _POINTS = 6, 400
# A combination of derivatives that is smaller than this, beside its terms, is zero.
_ROUNDING = 1e-11


@lru_cache(maxsize=256)
def supplies_constant(formula: Formula, family: NonlinearFamily) -> bool:
    """Whether some change of the parameters raises the whole curve alike."""
    if any(part.is_number and part != 0 for part in formula.parts[1:]):
        return True
    findings = [_is_in_span(table[:, :-1], table[:, -1]) for table in _tables(formula, family)]
    return bool(findings) and all(findings)


@lru_cache(maxsize=256)
def interchangeable(formula: Formula, family: NonlinearFamily) -> list[sympy.Symbol]:
    """The parameters whose every effect some others can undo, as a and b in ``a*b*x``."""
    parameters = [*formula.shape, *formula.linear]
    tables = list(_tables(formula, family))

    def is_redundant(i: int) -> bool:
        return all(t[:, i].any() and _is_in_span(np.delete(t, [i, -1], 1), t[:, i]) for t in tables)

    return sorted((p for i, p in enumerate(parameters) if tables and is_redundant(i)), key=str)


def constant_combination(formula: Formula, shape: Array, n_axes: int) -> Array | None:
    """The linear coefficients that add up to one everywhere, if there are any."""
    for i, part in enumerate(formula.parts[1:]):
        if part.is_number and part != 0:
            return np.eye(len(formula.linear))[i] / float(part)  # type: ignore[no-any-return]
    values = [*_points(np.random.default_rng(0), n_axes), *shape]
    with np.errstate(all="ignore"):
        design = np.column_stack([np.broadcast_to(p(values), _POINTS) for p in formula.compiled_parts])[:, 1:]
    design = design[(np.abs(design) < 1e3).all(axis=1)]
    combination = np.linalg.lstsq(design, np.ones(len(design)))[0]
    is_exact = len(design) > 2 * design.shape[1] and np.abs(design @ combination - 1).max() < _ROUNDING
    return combination if is_exact else None


def _points(rng: np.random.Generator, n_axes: int) -> Array:
    """Half of them near one, and the rest over many decades, since nothing says what the units are."""
    decades = rng.uniform(-1, 1, (n_axes, _POINTS)) * np.where(np.arange(_POINTS) % 2, 1.2, 12)
    return rng.choice([-1, 1], decades.shape) * 10**decades  # type: ignore[no-any-return]


def _tables(formula: Formula, family: NonlinearFamily) -> Iterator[Array]:
    """For a few random parameters: each one's derivative, then a column of ones, all scaled alike."""
    rng, count = np.random.default_rng(0), len(formula.parameters)
    for _ in range(_DRAWS):
        X, numbers = _points(rng, len(formula.variables)).T, rng.uniform(0.5, 2, count)
        with np.errstate(all="ignore"):
            columns = [
                *(family.gradient(X, numbers).T if formula.shape else ()),
                *family.parts(X, numbers[: len(formula.shape)])[1:],
            ]
            table = np.column_stack([*(np.broadcast_to(c, _POINTS) for c in columns), np.ones(_POINTS)])
            table = table[np.isfinite(table).all(axis=1)]
            table /= np.abs(table).max(axis=1, keepdims=True)
        if len(table) > 2 * count + 10:
            lengths = np.linalg.norm(table, axis=0)
            yield table / np.where(lengths > 0, lengths, 1)


def _is_in_span(columns: Array, target: Array) -> bool:
    return bool(np.linalg.norm(target - columns @ np.linalg.lstsq(columns, target)[0]) < _ROUNDING)
