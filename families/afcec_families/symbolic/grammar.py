"""How afcec reads a typed formula, for ``formula=`` and ``--expr``. An entry point names this module."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import sympy

from afcec import Note
from afcec_families.symbolic.family import Symbolic
from afcec_families.symbolic.numeric import compile_tree
from afcec_families.symbolic.parser import FUNCTION_NAMES, NAME, parse, without_steps


def read_names(expr: str, columns: Collection[str]) -> tuple[str | None, set[str], list[Note]]:
    """The name on the left, those on the right, and any remarks. A column's name is never split, as m² is."""
    parsed = parse(expr, columns)
    names = {symbol.name for symbol in parsed.expression.free_symbols}
    if "e" in columns and _is_only_a_base(parsed.expression, "e", names.intersection(columns)):
        remark = Note("formula", f"In {expr!r}, e is Euler's number, and not the column 'e'.")
        return parsed.left, names - {"e"}, [remark]
    return parsed.left, names, []


def function_of(expr: str, variables: Sequence[str], **options: Any) -> Symbolic:
    """The family of a formula, exactly as it is written."""
    return Symbolic(expr, variables, intercept=False, **options)


def read_quantity(expr: str, declared: Collection[str]) -> tuple[list[str], Callable[[Any], Any]]:
    """The names in an expression, such as ``ed50[0]``, and a function of a list of their values."""
    indexed = re.sub(rf"(?:`([^`]+)`|({NAME}))\s*\[\s*([^\]`]*?)\s*\]", r"`\1\2[\3]`", expr)
    expression = parse(indexed, declared).expression
    symbols = sorted(expression.free_symbols, key=str)
    return [symbol.name for symbol in symbols], compile_tree(expression, symbols)


def family_name(expr: str, columns: Collection[str], options: Collection[str]) -> str:
    """The registered family that suits a formula, and the names of its options."""
    if "latent" in options:
        return "parametric"
    return "implicit" if is_equation(expr, columns) else "symbolic"


def is_equation(expr: str, columns: Collection[str]) -> bool:
    """False for a plain formula, and for one that is solved for a column, as ``y = a*x`` is."""
    left, equals, right = re.sub("[<>]=", "<", without_steps(expr, columns)).partition("=")
    solved = re.fullmatch(r"\s*([^\W\d][\w.]*|`[^`]+`)\s*(\([\w\s,]*\))?\s*", left)
    if not equals or not solved or "=" in right or solved[1] in FUNCTION_NAMES or "²" in left:
        return bool(equals)
    names = set(re.findall(r"[^\W\d](?:[^\W²³]|\.)*", right))
    has_all = set(columns) <= names or (0 < len(columns) <= 3 and set("xyz"[: len(columns)]) <= names)
    is_a_constant = len(columns) > 1 and has_all and not solved[2] and solved[1] not in columns
    return solved[1] in names or is_a_constant


def _is_only_a_base(expression: sympy.Expr, name: str, columns: set[str]) -> bool:
    """Whether a name stands only as in ``e^(-k*x)``: raised to a power that holds a column."""
    symbol, variables = sympy.Symbol(name), [sympy.Symbol(column) for column in columns - {name}]
    powers = [p for p in expression.atoms(sympy.Pow) if p.base == symbol and p.exp.has(*variables)]
    return bool(powers) and not expression.xreplace({power: sympy.Dummy() for power in powers}).has(symbol)
