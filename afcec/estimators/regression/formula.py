"""Matching the names in a formula with the columns of a table."""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence

from afcec.family import FunctionFamily
from afcec.registry import get_family

_LEFT = re.compile(r"\s*([^\W\d]\w*)\s*(?:\([^()]*\))?\s*=(?!=)")
# A name, but not the e of 1e5 and not a function's.
_NAME = re.compile(r"[\d.]+(?:[eE][+-]?\d+)?|([^\W\d][^\W²³]*)(?![^\W²³]|\s*\()")


def response_of(formula: str) -> str | None:
    """The name on the left of the equals sign, if there is one."""
    return match[1] if (match := _LEFT.match(formula)) else None


def _right_side(formula: str) -> str:
    return formula[match.end() :] if (match := _LEFT.match(formula)) else formula


def columns_in(formula: str, columns: Sequence[object]) -> list[str]:
    """The columns that the right side names, in the table's order."""
    text = _right_side(formula)
    names = set(_NAME.findall(text)) | set(re.findall(r"[^\W\d]\w*", text))
    return [column for column in columns if isinstance(column, str) and column in names]


def _stand_ins(formula: str, count: int) -> list[str] | None:
    """The names by which a formula takes so many columns in their order, if it uses any such."""
    used = set(_NAME.findall(_right_side(formula)))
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
            for name in _NAME.findall(_right_side(formula))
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
        columns if columns is not None and columns_in(formula, columns) else _stand_ins(formula, count)
    )
    if variables is None:
        raise no_column_error(formula, columns, count)
    return get_family("symbolic", expr=formula, variables=variables, intercept=False)  # type: ignore[no-any-return]
