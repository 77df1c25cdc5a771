"""First guesses for the parameters that do not enter linearly.

Each parameter's place in the expression says what it does. One that is added to something which
varies, as m in ``x - m``, is a *position*: it is set so that the sum vanishes at some point in or near
the data. One inside a function, as w in ``sin(w*x)``, is a *scale*: it is set so that the function's
argument varies by some amount over the data. The guesses sweep those points and amounts.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import sympy

from afcec_families._support import Array
from afcec_families.symbolic.analysis import Formula
from afcec_families.symbolic.numeric import Function

_PERIODIC = sympy.sin, sympy.cos, sympy.tan
_GUESSES_FOR_EACH = 64
_GUESSES_IF_PERIODIC = 768
# The widest standard deviation of a phase, in radians: about 40 periods over the data.
_WIDEST_PHASE = 72.0
_ROWS = 32


class _Position(NamedTuple):
    term: Function
    rest: Function


class _Scale(NamedTuple):
    argument: Function
    is_periodic: bool


def _paths(node: sympy.Expr, parameter: sympy.Symbol) -> Iterator[list[sympy.Expr]]:
    """Each way up from the parameter to the root."""
    if node == parameter:
        yield [node]
    for argument in node.args:
        for path in _paths(argument, parameter):
            yield [*path, node]


@lru_cache(maxsize=1024)
def _role(formula: Formula, parameter: sympy.Symbol) -> _Position | _Scale | None:
    for path in sorted(_paths(formula.expression, parameter), key=len, reverse=True):
        for child, node in pairwise(path):
            if not node.has(*formula.variables) or node.is_Mul:
                continue
            if node.is_Add:
                if not child.has(*formula.variables) and node is not formula.expression:
                    return _Position(formula.compile(child), formula.compile(node - child))
            elif node.is_Pow and child is node.exp:
                return _Scale(formula.compile(child * sympy.log(sympy.Abs(node.base, evaluate=False))), False)
            elif child.has(*formula.variables):
                return _Scale(formula.compile(child), node.func in _PERIODIC)
    return None


def first_guesses(formula: Formula, X: Array, given: Mapping[str, float]) -> Array:
    """Shapes to try, one to a row. A parameter in `given` starts from its value there."""
    q, t = len(formula.variables), len(formula.shape)
    roles = {q + i: _role(formula, p) for i, p in enumerate(formula.shape) if p.name not in given}
    is_periodic = any(isinstance(role, _Scale) and role.is_periodic for role in roles.values())
    count = (
        min(_GUESSES_IF_PERIODIC * t if is_periodic else _GUESSES_FOR_EACH * t**2, 2048) // 2 if roles else 1
    )
    sweeps = dict(zip(roles, _even_points(count, len(roles)), strict=True))

    X = X[:: len(X) // _ROWS + 1]
    values: list[Any] = [*X.T, *(np.full((count, 1), given.get(p.name, 1.0)) for p in formula.symbols[q:])]
    # Positions come both before and after the scales: they may stand inside one, or beside it.
    for kind in type(None), _Position, _Scale, _Position:
        for i, role in roles.items():
            if isinstance(role, kind):
                plain = _signed_powers(sweeps[i], 1e-3, 1e3)
                if isinstance(role, _Position):
                    guess = _position(role, values, i, X, sweeps[i])
                else:
                    guess = plain if role is None else _scale(role, values, i, len(X), sweeps[i])
                values[i] = np.where(np.isfinite(guess), guess, plain)
    return np.hstack(values[q : q + t])


def _even_points(count: int, n_axes: int) -> list[Array]:
    """Points that cover the unit cube evenly, as one column for each axis."""
    steps = np.arange(0.5, count)[:, None]
    roots = np.sqrt([n for n in range(2, 100) if int(n**0.5) ** 2 != n and n % 4 and n % 9])
    return [steps * step % 1 for step in [1 / count, (5**0.5 - 1) / 2, *roots][:n_axes]]


def _signed_powers(sweep: Array, least: float, most: float) -> Array:
    return np.copysign(least * (most / least) ** np.abs(2 * sweep - 1), sweep - 0.5)


def _at_one_and_two(function: Function, values: list[Any], i: int) -> tuple[Any, Any]:
    one, two = (function([*values[:i], np.full_like(values[i], p), *values[i + 1 :]]) for p in (1, 2))
    return one, two


def _solve_power(one: Any, two: Any, target: Array) -> Array:
    """The p at which c * p**k reaches `target`, from its values at p = 1 and p = 2."""
    return np.sign(target / one) * np.abs(target / one) ** (1 / np.log2(two / one))  # type: ignore[no-any-return]


def _position(role: _Position, values: list[Any], i: int, X: Array, sweep: Array) -> Array:
    # Most fall among the data, and the rest up to several widths outside.
    low, width = X.min(axis=0), np.ptp(X, axis=0)
    point = low + width * (0.5 + 0.4 * np.tan(3 * (sweep - 0.5)))
    there = [*point.T[:, :, None], *values[X.shape[1] :]]
    return _solve_power(*_at_one_and_two(role.term, there, i), -role.rest(there))


def _scale(role: _Scale, values: list[Any], i: int, n_rows: int, sweep: Array) -> Array:
    one, two = (
        np.broadcast_to(argument, (len(sweep), n_rows)).std(axis=1, keepdims=True)
        for argument in _at_one_and_two(role.argument, values, i)
    )
    # A frequency must be hit closely, so it is swept in even steps. A rate need only be near.
    return _solve_power(
        one, two, _WIDEST_PHASE * sweep if role.is_periodic else _signed_powers(sweep, 0.05, 30)
    )
