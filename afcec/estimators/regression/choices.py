"""What a curve may be: its families, and whether the data suit them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np

from afcec._arrays import Array, Mask, spread_evenly
from afcec.engine.candidates.bent import pilot_fit
from afcec.engine.candidates.regression import Regression
from afcec.engine.problem import Problem
from afcec.family import Family, FitError, FittedFunction, FunctionFamily

_PILOT = 64


class Pilot(NamedTuple):
    """A family as it applies to a table's columns, and a quick fit of it to the last one."""

    family: FunctionFamily
    function: FittedFunction

    @property
    def n_coefficients(self) -> int:
        """Of a function for data like this."""
        return math.ceil(self.function.n_parameters)


def piloted(families: Sequence[Family], table: Array, names: Sequence[str] | None, r: int) -> list[Pilot]:
    """The simplest first."""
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
    return sorted(pilots, key=lambda pilot: pilot.n_coefficients)


def check_domain(pilots: Sequence[Pilot], U: Array, y: Array, names: Sequence[str]) -> None:
    """Refuse points at which no family has a curve."""
    rows = np.union1d(
        spread_evenly(len(U), _PILOT), [U.argmin(axis=0), np.abs(U).argmin(axis=0), U.argmax(axis=0)]
    )
    with np.errstate(all="ignore"):
        is_undefined = ~np.isfinite([function(U[rows]) for _, function in pilots]).any(axis=0)
    for fit in [family.rough_fit for family, _ in pilots] + [family.fit for family, _ in pilots]:
        if is_undefined.any():
            with suppress(FitError):
                is_undefined &= ~np.isfinite(fit(U[rows], y[rows])(U[rows]))
    if not is_undefined.any():
        return
    place = ", ".join(
        f"{name} = {value:g}" for name, value in zip(names, U[rows[is_undefined][0]], strict=False)
    )
    raise ValueError(
        f"The curves are undefined at {place}. Drop such rows, shift the data, or change the formula."
    )


def check_size(problem: Problem, is_exact: Mask, count: int, class_names: Sequence[Any]) -> None:
    """Refuse too few points for so many curves, or for a curve whose points are all labelled."""
    simplest, weights = cast(Regression, problem.simplest), problem.weights * is_exact
    which, advice = " that are not censored" * (not is_exact.all()), "Give more, or use a simpler formula"
    size, needed = min(weights.sum(), len(weights) * problem.weights.max()), simplest.min_size
    # A lone curve has no others to collapse among, so one point beyond its parameters gives it a scatter.
    if size < (total := count * needed + simplest.n_shared - (count == 1)):
        raise ValueError(
            f"There are too few points: {count} curve(s) of {simplest.n_coefficients} parameters need "
            f"{total}, and there are {size:g}{which}. {advice} or fewer clusters."
        )
    if problem.known is None:
        return
    needed = needed if problem.known.min() >= 0 else 1
    for slot, name in enumerate(class_names, problem.n_background):
        if (size := weights[problem.known == slot].sum()) < needed * (1 - 1e-9):
            raise ValueError(
                f"The label {name!r} has too few points: a curve of {simplest.n_coefficients} parameters "
                f"needs {needed}, and it has {size:g}{which}. {advice}, or share parameters."
            )
