"""An interpreter for elementwise functions, so that a new formula needs no compiling.

A program is a list of instructions, each of which fills the register of its own number. It runs on a block of
points at a time, so its loops are vectorised, and its registers stay in cache.
"""

# ruff: noqa: E701 (a table of operations reads best with one to a line)
import math
from enum import IntEnum
from typing import Any

import numpy as np

from afcec._arrays import Array
from afcec.kernels.jit import inline, linked

# The first four move values in and out. The rest are named as numpy's functions are.
Operation = IntEnum(
    "Operation",
    "constant parameter column store add subtract multiply divide sqrt where less less_equal maximum minimum "
    "absolute floor exp log power sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh "
    "erf",
)
# a, b and c are registers, or a is a column or a parameter. `store` has a register, a row and an equation.
INSTRUCTION = np.dtype(
    [("operation", "i8"), ("a", "u4"), ("b", "u4"), ("c", "u4"), ("value", "f8"), ("varies", "?")], align=True
)
NO_PROGRAM = np.zeros(0, INSTRUCTION)
BLOCK = 128


@inline
def _apply(operation: int, a: float, b: float, c: float) -> Any:
    # fmt: off
    if operation == Operation.exp: return np.exp(a)
    if operation == Operation.power: return a**b
    if operation == Operation.log: return np.log(a)
    if operation == Operation.add: return a + b
    if operation == Operation.subtract: return a - b
    if operation == Operation.multiply: return a * b
    if operation == Operation.divide: return a / b
    if operation == Operation.sqrt: return np.sqrt(a)
    if operation == Operation.where: return b if a else c
    if operation == Operation.less: return 1.0 if a < b else 0.0
    if operation == Operation.less_equal: return 1.0 if a <= b else 0.0
    if operation == Operation.maximum: return a if a > b or a != a else b
    if operation == Operation.minimum: return a if a < b or a != a else b
    if operation == Operation.absolute: return abs(a)
    if operation == Operation.floor: return np.floor(a)
    if operation == Operation.sin: return np.sin(a)
    if operation == Operation.cos: return np.cos(a)
    if operation == Operation.tan: return np.tan(a)
    if operation == Operation.arcsin: return np.arcsin(a)
    if operation == Operation.arccos: return np.arccos(a)
    if operation == Operation.arctan: return np.arctan(a)
    if operation == Operation.sinh: return np.sinh(a)
    if operation == Operation.cosh: return np.cosh(a)
    if operation == Operation.tanh: return np.tanh(a)
    if operation == Operation.arcsinh: return np.arcsinh(a)
    if operation == Operation.arccosh: return np.arccosh(a)
    if operation == Operation.arctanh: return np.arctanh(a)
    return math.erf(a)
    # fmt: on


@inline
def _loop(operation: int, registers: Array, places: tuple[Any, ...]) -> None:
    i, a, b, c, size = places
    for j in range(size):
        registers[i, j] = _apply(operation, registers[a, j], registers[b, j], registers[c, j])


@inline
def _apply_to_block(operation: int, registers: Array, places: tuple[Any, ...]) -> None:
    """A loop whose operation is a constant gets vectorised, which pays for the cheap ones."""
    # fmt: off
    if operation == Operation.multiply: _loop(Operation.multiply.value, registers, places)
    elif operation == Operation.add: _loop(Operation.add.value, registers, places)
    elif operation == Operation.subtract: _loop(Operation.subtract.value, registers, places)
    elif operation == Operation.divide: _loop(Operation.divide.value, registers, places)
    elif operation == Operation.sqrt: _loop(Operation.sqrt.value, registers, places)
    elif operation == Operation.where: _loop(Operation.where.value, registers, places)
    elif operation == Operation.less: _loop(Operation.less.value, registers, places)
    else: _loop(operation, registers, places)
    # fmt: on


def _run(program: Any, points: Array, n: int, parameters: Array, registers: Array, table: Array) -> float:
    """Fill a table (rows, r·n) from the first n of some points (d, any), with one equation after another."""
    for first in range(0, n, BLOCK):
        size, start = min(BLOCK, n - first), np.uintp(first)
        for i in range(len(program)):
            step = program[i]
            operation, a, b, c = step["operation"], step["a"], step["b"], step["c"]
            if not step["varies"]:  # It is the same at every point, and is computed once.
                if first:
                    continue
                if operation == Operation.constant:
                    value = step["value"]
                elif operation == Operation.parameter:
                    value = parameters[a]
                else:
                    value = _apply(operation, registers[a, 0], registers[b, 0], registers[c, 0])
                for j in range(size):
                    registers[i, j] = value
            elif operation == Operation.column:
                for j in range(size):
                    registers[i, j] = points[a, start + np.uintp(j)]
            elif operation == Operation.store:
                for j in range(size):
                    table[b, start + c * np.uintp(n) + np.uintp(j)] = registers[a, j]
            else:
                _apply_to_block(operation, registers, (i, a, b, c, size))
    return 0.0


run, calls_run = linked(_run, NO_PROGRAM, np.empty((1, 1)), 0, np.empty(1), *np.empty((2, 1, 1)))


@calls_run
def evaluate(program: Any, points: Array, parameters: Array, registers: Array, tables: Array) -> None:
    """Fill g tables, from g rows of parameters. Consecutive ones share each set of points (any, d, n)."""
    for i in range(len(tables)):
        own = points[i * len(points) // len(tables)]
        run((program, own, own.shape[1], parameters[i], registers, tables[i]))
