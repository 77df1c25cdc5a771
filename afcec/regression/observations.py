"""What is known of each response besides its value: its error, its trials, its group, and any censoring."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Mask
from afcec._columns import as_numbers, as_rows, time_unit

_DAY = 86_400  # in seconds


class Observations(NamedTuple):
    """The responses of n rows. Each of the rest is of shape (n,), or None if it does not apply."""

    y: Array  # (r, n); in a censored row, its limit
    sigma: Array | None = None
    trials: Array | None = None
    groups: Array | None = None  # a number for each
    weights: Array | None = None  # only beside groups, within whose likelihood they count
    sides: Array | None = None  # -1 if the true response lies below its limit, 1 if above, and otherwise 0

    @property
    def censored(self) -> Indices:
        """The rows that give only a limit. Of several curves side by side, the places where any has one."""
        return np.flatnonzero([] if self.sides is None else self.sides.any(tuple(range(self.sides.ndim - 1))))

    @property
    def is_exact(self) -> Mask:
        """Which rows are not censored."""
        return np.ones(self.y.shape[1], bool) if self.sides is None else self.sides == 0

    def side_by_side(self, k: int) -> Observations:
        """With each column of shape (k, any, n / k), for k curves that have equally many rows."""
        n = self.y.shape[-1] // k
        return Observations._make(None if column is None else column.reshape(k, -1, n) for column in self)

    def take(self, rows: Any) -> Observations:
        return Observations._make(None if column is None else column[..., rows] for column in self)


@attrs.frozen
class ObservationModel:
    """How the responses of a table were recorded."""

    known: tuple[str, ...] = ()  # the columns that follow them, named as in `Observations`
    typical: float = 1.0  # the median sigma or number of trials
    is_constant: bool = False  # whether every row had that, so that new rows may go without
    limits: tuple[float, float] = (-math.inf, math.inf)  # a response at or beyond one is censored
    margin: float = 0.0  # how far inside a limit a response may lie, and yet be rounded to it
    is_dated: bool = False  # whether the responses are dates, so that a duration as sigma counts in days

    @property
    def has_limits(self) -> bool:
        """Whether there is a lower or an upper limit."""
        return self.limits != (-math.inf, math.inf)

    @property
    def is_censored(self) -> bool:
        """Whether any row may give only a limit."""
        return "sides" in self.known or self.has_limits

    def split(self, X: Any, names: tuple[str, ...], r: int) -> tuple[Array, Observations]:
        """From rows of the named columns, the last r being responses, and then perhaps of the known ones.

        New rows may end with their sides, even if the fitted ones had none.
        """
        following = list(dict.fromkeys([*self.known, "sides"]))
        n_further = X.shape[1] - len(names) if isinstance(X, np.ndarray) and X.ndim == 2 else 0
        if not 0 < n_further <= len(self.known) + 1:
            X = as_rows(X, names)
        q = len(names) - r
        columns = np.ascontiguousarray(X.T[q:], np.float64)
        y, known = columns[:r], dict(zip(following, columns[r:], strict=False))
        if self.is_constant:
            known.setdefault(self.known[0], np.full(len(X), self.typical))
        if self.has_limits:
            low, high = self.limits
            given = known.get("sides", 0)
            sides = np.where(given, 0, 1.0 * (y[0] >= high) - (y[0] <= low))
            y, known["sides"] = np.where(sides, y.clip(low, high) - self.margin * sides, y), given + sides
        return X[:, :q], Observations(y, **known)

    def column(self, name: str, given: Any, n_rows: int) -> Array | None:
        """The sigma or the trials of some new rows. None if the fit had none."""
        if name not in self.known:
            if given is not None:
                raise ValueError(f"The model was fitted without `{name}`, so it cannot take that now.")
            return None
        if given is None and not self.is_constant:
            raise missing_error(name)
        return check_known(name, self.typical if given is None else given, n_rows, self.is_dated)

    def planned(self, values: Array, sigma: Any = None, trials: Any = None) -> Observations:
        """Rows whose responses are yet to be seen, so that a curve's values (r, n) take their place."""
        n_rows = values.shape[1]
        return Observations(
            values, self.column("sigma", sigma, n_rows), self.column("trials", trials, n_rows)
        )


def missing_error(name: str) -> ValueError:
    """The error for rows that lack a known column."""
    return ValueError(f"The model was fitted with `{name}`, so it needs that for these rows too.")


def check_known(name: str, given: Any, n_rows: int, in_days: bool = False) -> Array:
    """A user's sigma or trials, as a number for each row."""
    numbers = as_numbers(given, name)
    try:
        values = np.asarray(numbers, np.float64) / (_DAY if in_days and time_unit(given) else 1)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric: one number, or one for each row.") from None
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape not in ((), (n_rows,)):
        raise ValueError(f"{name} must be one number, or of shape ({n_rows},); got the shape {values.shape}.")
    is_valid = np.isfinite(values) & (values > 0) & ((values == values.round()) | (name == "sigma"))
    if not is_valid.all():
        row = int(is_valid.argmin())
        kind = "whole numbers from 1" if name == "trials" else "positive and finite"
        raise ValueError(f"{name} must be {kind}, but row {row} has {values.flat[row]:g}. Mend or drop it.")
    return np.broadcast_to(values, n_rows)
