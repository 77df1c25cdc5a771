"""What a curve may be: its families, and the laws of its errors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from afcec._arrays import Array, spread_evenly
from afcec.density.errors import LAWS, Errors, RelativeErrors, least_deviation
from afcec.engine.candidates.bent import count_coefficients
from afcec.engine.floor import variance_floor
from afcec.family import Family, FitError, FunctionFamily

# The smallest responses, whose rounding matters most if errors are relative.
_SMALLEST = 32
_PILOT = 64


def laws_for(errors: str, y: Array, floor: Array) -> Iterator[tuple[Errors, Array]]:
    """The laws to choose among, each with the variance floor that it has in place of the responses' own."""
    has_one_sign = ((y > 0).all(axis=0) | (y < 0).all(axis=0)).all()
    for name, law in LAWS.items():
        # Unasked, relative errors are tried only if each response keeps its sign.
        if errors == name or (errors == "auto" and (law is not RelativeErrors or has_one_sign)):
            own = floor.copy()
            if law is RelativeErrors:
                smallest = (np.unique(np.abs(column))[:_SMALLEST, None] for column in y.T)
                own[-y.shape[1] :] = np.concatenate([variance_floor(values) for values in smallest])
            yield law(least_deviation(own[-y.shape[1] :])), own


def counted_families(
    families: Sequence[Family], table: Array, names: Sequence[str] | None, r: int
) -> list[tuple[FunctionFamily, int]]:
    """Each family as it applies to these columns, with its number of coefficients, the simplest first."""
    counted = []
    for family in families:
        if not isinstance(family, FunctionFamily):
            raise ValueError(
                f"A regression needs a family of functions, and {family.name!r} is one of manifolds."
            )
        try:
            family = family if names is None else family.for_columns(names[:-r], names[-r:])
            counted.append((family, count_coefficients(family, table[:, :-r], table[:, -r])))
        except FitError as refusal:
            raise ValueError(f"The family {family.name!r} does not suit this data. {refusal}") from None
    return sorted(counted, key=lambda pair: pair[1])


def check_domain(families: Sequence[FunctionFamily], U: Array, y: Array, names: Sequence[str]) -> None:
    """Refuse points at which no family has a curve."""
    rows = np.union1d(
        spread_evenly(len(U), _PILOT), [U.argmin(axis=0), np.abs(U).argmin(axis=0), U.argmax(axis=0)]
    )
    is_undefined = np.ones(len(rows), bool)
    for fit in [family.rough_fit for family in families] + [family.fit for family in families]:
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
