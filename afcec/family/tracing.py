"""Recording what a numpy function computes, to differentiate it and to run it in compiled code."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from afcec._arrays import Array

# A whole power up to this is multiplied out, which is many times quicker.
_LARGEST_PRODUCT = 16

# What is written in terms of other functions.
_REWRITTEN: dict[str, Callable[..., Any]] = {
    "negative": lambda a: -1 * a,
    "square": lambda a: a * a,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    "arctan2": lambda y, x: _bearing(2 * np.arctan(y / (np.hypot(x, y) + np.abs(x) + 1e-300)), y, x),
    "greater": lambda a, b: np.less(b, a),
    "greater_equal": lambda a, b: np.less_equal(b, a),
    "sign": lambda a: np.where(a < 0, -1, np.where(a > 0, 1, 0 * a)),
}
# For f of some arguments, its derivative by each of them.
_DERIVATIVES: dict[str, Callable[..., Sequence[Any]]] = {
    "add": lambda f, a, b: (1, 1),
    "subtract": lambda f, a, b: (1, -1),
    "multiply": lambda f, a, b: (b, a),
    "divide": lambda f, a, b: (1 / b, -f / b),
    "power": lambda f, a, b: (np.where(a, b * f / a, 0), np.where(f, f * np.log(a), 0)),
    "sqrt": lambda f, a: [0.5 / f],
    "absolute": lambda f, a: [np.sign(a)],
    "exp": lambda f, a: [f],
    "log": lambda f, a: [1 / a],
    "sin": lambda f, a: [np.cos(a)],
    "cos": lambda f, a: [-np.sin(a)],
    "tan": lambda f, a: [1 + f * f],
    "arcsin": lambda f, a: [(1 - a * a) ** -0.5],
    "arccos": lambda f, a: [-((1 - a * a) ** -0.5)],
    "arctan": lambda f, a: [1 / (1 + a * a)],
    "sinh": lambda f, a: [np.cosh(a)],
    "cosh": lambda f, a: [np.sinh(a)],
    "tanh": lambda f, a: [1 - f * f],
    "arcsinh": lambda f, a: [(a * a + 1) ** -0.5],
    "arccosh": lambda f, a: [(a * a - 1) ** -0.5],
    "arctanh": lambda f, a: [1 / (1 - a * a)],
    "erf": lambda f, a: [2 / np.sqrt(np.pi) * np.exp(-a * a)],
}
_CHOICES = "where", "maximum", "minimum"
_STEPS = "less", "less_equal", "floor"  # whose derivatives are zero
_INPUTS = "constant", "parameter", "column"


def _bearing(angle: Any, y: Any, x: Any) -> Any:
    """From the angle that a point would have in the right half of the plane."""
    return np.where(x < 0, np.where(y < 0, -np.pi, np.pi) - angle, angle)


class Traced(NDArrayOperatorsMixin):
    """Stands for an array. What numpy is asked to do with it goes on its tape."""

    def __init__(self, tape: Tape, operation: str, arguments: tuple[Any, ...]) -> None:
        self.tape, self.operation, self.arguments, self.place = tape, operation, arguments, len(tape.values)
        self.operands: tuple[Traced, ...] = () if operation in _INPUTS else arguments
        self.varies: bool = operation == "column" or any(operand.varies for operand in self.operands)

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **_: Any) -> Any:
        return self.tape.apply(ufunc.__name__, *arguments)

    def __array_function__(self, function: Any, types: Any, arguments: Any, _: Any) -> Any:
        return self.tape.apply(function.__name__, *arguments)

    def __bool__(self) -> bool:
        raise TypeError("A family that `is_compilable` cannot branch on a value. Use numpy.where.")


class TracedPoints:
    """Stands for X, of which a function may take ``X[:, i]``, ``X.T`` and ``X.shape``."""

    def __init__(self, columns: Sequence[Traced]) -> None:
        self.T, self.shape = columns, (1, len(columns))

    def __getitem__(self, index: tuple[slice, int]) -> Traced:
        return self.T[index[1]]


class Tape:
    """The values that have been computed from some inputs, each of them once."""

    def __init__(self) -> None:
        self.values: dict[tuple[Any, ...], Traced] = {}
        self._counts = {"column": count(), "parameter": count()}

    def inputs(self, kind: str, size: int) -> list[Traced]:
        """The next so many of the points' columns, or of the parameters."""
        return [self._record(kind, next(self._counts[kind])) for _ in range(size)]

    def copy(self, value: Traced) -> Traced:
        """An equal value. A derivative by it leaves out all other uses of the first."""
        return self._record("maximum", value, value)

    def _record(self, operation: str, *arguments: Any) -> Traced:
        key = operation, *(getattr(argument, "place", str(argument)) for argument in arguments)
        return self.values.setdefault(key, Traced(self, operation, arguments))

    def _traced(self, value: Any) -> Traced:
        return value if isinstance(value, Traced) else self._record("constant", float(value))

    def apply(self, name: str, *arguments: Any) -> Any:
        """The result of numpy's function of this name."""
        first, last = arguments[0], arguments[-1]
        if name in _REWRITTEN:
            return _REWRITTEN[name](*arguments)
        if name not in (*_DERIVATIVES, *_CHOICES, *_STEPS):
            raise TypeError(f"A family that `is_compilable` cannot use numpy.{name}.")
        if name in ("add", "multiply") and not isinstance(first, Traced):
            return self.apply(name, last, first)
        if not isinstance(last, Traced):
            if (name, last) in (("add", 0), ("subtract", 0), ("multiply", 1)):
                return first
            if name == "power" and last < 0:
                return 1 / first**-last
            if name == "power" and 0 < last <= _LARGEST_PRODUCT and not 2 * last % 1:
                return reduce(np.multiply, [first] * int(last) + [np.sqrt(first)] * bool(last % 1))
        return self._record(name, *map(self._traced, arguments))

    def derivatives(self, outputs: Sequence[Any], variable: Traced) -> list[Any]:
        """Those of some values by another, from which they were computed, by the chain rule."""
        slopes: dict[int, Any] = {variable.place: 1.0}
        for value in self._needed(outputs):
            inner = [slopes.get(operand.place) for operand in value.operands]
            if all(slope is None for slope in inner) or value.operation in _STEPS:
                continue
            if value.operation in _CHOICES:
                a, b = value.operands[:2]
                takes_first = {"where": a, "maximum": b <= a, "minimum": a < b}[value.operation]
                slopes[value.place] = np.where(takes_first, *(0 if s is None else s for s in inner[-2:]))
            else:
                outer = _DERIVATIVES[value.operation](value, *value.operands)
                slopes[value.place] = sum(o * i for o, i in zip(outer, inner, strict=True) if i is not None)
        return [slopes.get(self._traced(output).place, 0.0) for output in outputs]

    def _needed(self, outputs: Sequence[Any]) -> list[Traced]:
        """The values that some others are computed from, in order, and those themselves."""
        places = {self._traced(output).place for output in outputs}
        for value in reversed(self.values.values()):
            if value.place in places:
                places.update(operand.place for operand in value.operands)
        return [value for value in self.values.values() if value.place in places]

    def program(self, rows: Any) -> Program:
        """The program that fills a table. Each of its rows has a value for each equation."""
        from afcec.kernels.program import INSTRUCTION, Operation

        needed = self._needed([output for row in rows for output in row])
        registers, code = {value.place: i for i, value in enumerate(needed)}, []
        for value in needed:
            number = value.arguments[0] if value.operation in _INPUTS else 0
            addresses = [registers[operand.place] for operand in value.operands]
            addresses = addresses if value.operands or value.operation == "constant" else [number]
            code.append((Operation[value.operation], *[*addresses, 0, 0, 0][:3], number, value.varies))
        for i, row in enumerate(rows):
            code += [
                (Operation.store, registers[self._traced(v).place], i, k, 0, True) for k, v in enumerate(row)
            ]
        return Program(np.array(code, INSTRUCTION), len(rows), len(rows[0]))


class Program(NamedTuple):
    """An elementwise function of points and parameters, which compiled code evaluates."""

    code: Any
    n_rows: int
    n_equations: int

    def __call__(self, points: Array, parameters: Array) -> Array:
        """A table (g, rows, r·n) for g rows of parameters. Consecutive ones share the points (any, d, n)."""
        from afcec.kernels.program import BLOCK, evaluate

        tables = np.empty((len(parameters), self.n_rows, self.n_equations * points.shape[2]))
        evaluate(self.code, plain(points), plain(parameters), np.empty((len(self.code), BLOCK)), tables)
        return tables


def plain(array: Array) -> Array:
    """In the one form that the kernels are compiled for."""
    return np.array(array, np.float64, order="C", copy=None if array.flags.writeable else True)
