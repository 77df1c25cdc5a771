"""Matching the names in a formula with the columns of a table."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from functools import lru_cache

from afcec.family import FunctionFamily
from afcec.registry import find, get_family


@lru_cache(maxsize=16)
def _names(formula: str, columns: tuple[str, ...] = ()) -> tuple[str | None, set[str]]:
    """The name on the left and those on the right, as the family that will fit the formula reads them."""
    return find("symbolic").factory().names_in(formula, columns) if formula else (None, set())  # type: ignore[attr-defined]


def response_of(formula: str) -> str | None:
    """The name on the left of the equals sign, if there is one."""
    return _names(formula)[0]


def columns_in(formula: str, columns: Sequence[object]) -> list[str]:
    """The columns that the right side names, in the table's order."""
    named = tuple(column for column in columns if isinstance(column, str))
    return [column for column in named if column in _names(formula, named)[1]]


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
