"""What a curve may be: its families or its formula, and whether the data suit them."""

import difflib
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from afcec._arrays import Array, Mask, spread_evenly
from afcec._notes import report
from afcec.engine.candidates.bent import pilot_fit
from afcec.engine.problem import Problem
from afcec.estimators.inputs import check_magnitude
from afcec.family import Family, FitError, FittedFunction, FunctionFamily
from afcec.family.base import implements
from afcec.family.links import Linked
from afcec.registry import grammar
from afcec.regression.candidate import Regression

_PILOT = 64
_SHORT = 2


class Pilot(NamedTuple):
    """A family as it applies to a table's columns, and a quick fit of it to the last one."""

    family: FunctionFamily
    function: FittedFunction


def piloted(families: Sequence[Family], table: Array, names: Sequence[str] | None, r: int) -> list[Pilot]:
    """A pilot fit of each family, the simplest first."""
    pilots = []
    for family in families:
        if not isinstance(family, FunctionFamily):
            raise ValueError(
                f"A regression needs a family of functions, and {family.name!r} is one of manifolds."
            )
        try:
            family = family if names is None else family.for_columns(names[:-r], names[-r:])
            pilots.append(Pilot(family, pilot_fit(family, table[:, :-r], table[:, -r])))
        except FitError as refusal:
            raise ValueError(f"The family {family.name!r} does not suit this data. {refusal}") from None
    return sorted(pilots, key=lambda pilot: math.ceil(pilot.function.n_parameters))


def linked(pilot: Pilot, link: str | None, step: float, table: Array) -> Pilot:
    """A linear family on the scale of a link, unless it was typed. `table` has X and one response."""
    if link is None or not pilot.family.is_linear or implements(pilot.family, "text"):
        return pilot
    family = Linked(pilot.family, link, step or 1.0)
    return Pilot(family, pilot_fit(family, table[:, :-1], table[:, -1]))


def check_domain(pilots: Sequence[Pilot], U: Array, y: Array, names: Sequence[str]) -> None:
    """Refuse points at which no family has a curve."""
    extremes = [U.argmin(axis=0), np.abs(U).argmin(axis=0), U.argmax(axis=0)]
    rows = np.union1d(spread_evenly(len(U), _PILOT), extremes)
    with np.errstate(all="ignore"):
        is_undefined = ~np.isfinite([function(U[rows]) for _, function in pilots]).any(axis=0)
    for fit in [family.rough_fit for family, _ in pilots] + [family.fit for family, _ in pilots]:
        if is_undefined.any():
            with suppress(FitError):
                is_undefined &= ~np.isfinite(fit(U[rows], y[rows])(U[rows]))
    if not is_undefined.any():
        return
    place = place_in_words(names, U[rows[is_undefined][0]])
    raise ValueError(
        f"The curves are undefined at {place}. Drop such rows, shift the data, or change the formula."
    )


def place_in_words(names: Sequence[str], values: Any) -> str:
    """Such as "x = 0", for the first columns."""
    return ", ".join(f"{name} = {value:g}" for name, value in zip(names, values, strict=False))


def least_size(kind: Regression) -> int:
    """The points that a curve needs if they are known to be its own."""
    return kind.min_size - (not kind.n_shared)  # One spare is enough, unless what is shared could use it up.


def check_size(problem: Problem, is_exact: Mask, count: int, class_names: Sequence[Any]) -> Array:
    """Refuse too few points for so many curves. Returns the points of each label that are not censored."""
    simplest, weights = cast(Regression, problem.simplest), problem.weights * is_exact
    which, advice = " that are not censored" * (not is_exact.all()), "Give more, or use a simpler formula"
    size = min(weights.sum(), len(weights) * problem.weights.max())
    known = np.full(len(weights), -1) if problem.known is None else problem.known - problem.n_background
    needed = least_size(simplest) if known.min() >= 0 or count == 1 else simplest.min_size
    sizes = np.bincount(known[known >= 0], weights[known >= 0], len(class_names)).astype(np.float64)
    least = needed if known.min() >= 0 else 1
    short = np.flatnonzero(sizes < least * (1 - 1e-9)).tolist()
    if known.min() >= 0 and len(short) < len(sizes):  # Such a curve gets a note, and stops no other.
        count, short = len(sizes) - len(short), []
    n_spare = (count - 1) * (known.min() >= 0)  # Each labelled curve has one for what is shared.
    if size < (total := count * needed + max(simplest.n_shared - n_spare, 0)):
        raise ValueError(
            f"There are too few points: {count} curve(s) of {simplest.n_coefficients} parameters need "
            f"{total}, and there are {size:g}{which}. {advice} or fewer clusters."
        )
    for i in short:
        raise ValueError(
            f"The label {class_names[i]!r} has too few points: a curve of {simplest.n_coefficients} "
            f"parameters needs {least}, and it has {sizes[i]:g}{which}. {advice}, or share parameters."
        )
    return sizes


def _names(formula: str, columns: tuple[str, ...] = ()) -> tuple[str | None, set[str]]:
    """The name on the left and those on the right, as the family that will fit the formula reads them."""
    left, right, remarks = _read_names(formula, columns)
    report(remarks)
    return left, right


@lru_cache(maxsize=16)
def _read_names(formula: str, columns: tuple[str, ...]) -> Any:
    return grammar().read_names(formula, columns) if formula else (None, set(), [])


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
        whole_word = rf"(?<![\w.]){re.escape(name)}(?![\w.])"
        formula = re.sub(whole_word, matches[name].replace("\\", "\\\\"), formula)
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


def family_of(formula: str, columns: Sequence[str] | None, count: int, **options: Any) -> FunctionFamily:
    """The family of a formula, exactly as written, for `count` explanatory columns that may have names."""
    formula = respelled(formula, columns or ())
    if columns is not None and response_of(formula) in columns:
        raise ValueError(
            f"The formula predicts {response_of(formula)!r}, which is also one of its own columns. "
            "Solve the equation for it, and pass it as y."
        )
    is_by_name = columns is not None and columns_in(formula, columns)
    variables = columns if is_by_name else _positional_names(formula, count)
    if variables is None:
        raise no_column_error(formula, columns, count)
    return grammar().function_of(formula, variables, **options)  # type: ignore[no-any-return]


def check_responses(y: Array, names: tuple[str, ...]) -> None:
    """Refuse responses that no curve can be fitted to."""
    for name, column in zip(names, y.T, strict=True):
        if np.ptp(column) == 0:
            raise ValueError(
                f"The response {name!r} is constant: it is {column[0]:g} in every row, so there is no "
                "curve to find. Check that it is the right column."
            )
        check_magnitude(f"of {name!r}", np.abs(column).max())
