"""Matching the names in a formula with the columns of a table."""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence
from functools import lru_cache

from afcec.family import FunctionFamily
from afcec.registry import find, get_family

_SHORT = 2


@lru_cache(maxsize=16)
def _names(formula: str, columns: tuple[str, ...] = ()) -> tuple[str | None, set[str]]:
    """The name on the left and those on the right, as the family that will fit the formula reads them."""
    return find("symbolic").factory().names_in(formula, columns) if formula else (None, set())  # type: ignore[attr-defined]


def respelled(formula: str, columns: Sequence[object]) -> str:
    """With the table's own spelling of each name that differs from a column's only by case.

    A short name, such as K beside a column k, stays a parameter unless nothing else could be the variable.
    """
    named = [column for column in columns if isinstance(column, str)]
    left, right = _names(formula, tuple(named))
    unused = [column for column in named if column != left and column not in right]
    options = {
        n: [c for c in unused if c.casefold() == n.casefold()] for n in {left or "", *right} - {*named}
    }
    matches = {name: own[0] for name, own in options.items() if len(own) == 1}
    sure = {name for name in matches if name == left or len(name) > _SHORT}
    lacks_variable = not right & {*named, *sure, "x", "x1"} and len(matches.keys() - sure) == 1
    for name in matches if lacks_variable else sure:
        formula = re.sub(
            rf"(?<![\w.]){re.escape(name)}(?![\w.])", matches[name].replace("\\", "\\\\"), formula
        )
    return formula


def response_of(formula: str, columns: Sequence[object] = ()) -> str | None:
    """The name on the left of the equals sign, if there is one."""
    return _names(respelled(formula, columns))[0]


def columns_in(formula: str, columns: Sequence[object]) -> list[str]:
    """The columns that the right side names, in the table's order."""
    named = tuple(column for column in columns if isinstance(column, str))
    used = _names(respelled(formula, named), named)[1]
    return [column for column in named if column in used]


def _positional_names(formula: str, count: int) -> list[str] | None:
    """The names by which a formula takes so many columns in their order, if it uses any such."""
    used = _names(formula)[1]
    options = [["x"]] * (count == 1) + [[f"x{i}" for i in range(1, count + 1)]]
    return next((names for names in options if used & set(names)), None)


def no_column_error(formula: str, columns: Sequence[str] | None, count: int) -> ValueError:
    """The error for a formula that is a function of none of the columns."""
    positional = "x" if count == 1 else f"x1 to x{count}"
    if columns is None:
        advice = f"X has no column names, so write it in {positional}. Or pass a DataFrame."
    else:
        by_lower = {column.lower(): column for column in columns}
        near = (
            f" Is {name!r} meant to be {by_lower[match]!r}?"
            for name in sorted(_names(formula)[1])
            for match in difflib.get_close_matches(name.lower(), by_lower, 1, 0.75)
        )
        advice = (
            f"Write it in the columns' names ({', '.join(columns[:20])}), or in {positional}.{next(near, '')}"
        )
    return ValueError(f"The formula {formula!r} names no column. {advice}")


def family_of(formula: str, columns: Sequence[str] | None, count: int) -> FunctionFamily:
    """The family of a formula, exactly as written, for `count` explanatory columns that may have names."""
    formula = respelled(formula, columns or ())
    if columns is not None and response_of(formula) in columns:
        raise ValueError(
            f"The formula predicts {response_of(formula)!r}, which is also one of its own columns. "
            "Solve the equation for it, and pass it as y."
        )
    variables = (
        columns if columns is not None and columns_in(formula, columns) else _positional_names(formula, count)
    )
    if variables is None:
        raise no_column_error(formula, columns, count)
    return get_family("symbolic", expr=formula, variables=variables, intercept=False)  # type: ignore[no-any-return]
