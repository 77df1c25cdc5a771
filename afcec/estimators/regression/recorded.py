"""The responses as they were recorded: with known errors, as successes in trials, or only as a limit."""

from __future__ import annotations

import math
import re
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array
from afcec._frames import as_pandas
from afcec._times import DATE, as_numbers, time_unit
from afcec.density.recording import Recording, check_known
from afcec.engine.sources import is_lazy
from afcec.estimators.regression import inputs
from afcec.estimators.regression.memberships import Memberships

_INEQUALITY = re.compile(r"\s*(?:(?P<below><=?|≤)|>=?|≥)(?P<limit>.+)")
_NO_LIMITS = -math.inf, math.inf


@attrs.frozen(eq=False)
class Responses:
    """Columns of numbers, and the side on which each row is censored, as in `Observations`, if any is."""

    y: Any
    sides: Array | None = None
    is_dated: bool = False

    @classmethod
    def read(cls, y: Any, limits: Any) -> Responses:
        """From a user's y, which may have cells such as "<0.5", and limits that hold for these rows."""
        y, sides = _without_inequalities(y)
        is_dated, y = time_unit(y) == DATE, inputs.responses(y)
        if limits is None:
            return cls(y, sides, is_dated)
        (low, high), y = _checked_limits(limits, len(y)), inputs.loaded(y)
        beyond = 1.0 * (y[:, 0] >= high) - (y[:, 0] <= low)
        given = np.zeros(len(y)) if sides is None else sides
        y = np.where(given[:, None], y, y.clip(np.c_[low], np.c_[high]))
        return cls(y, np.where(given, given, beyond), is_dated)

    def recording(self, sigma: Any, trials: Any, limits: Any, has_groups: bool) -> Recording:
        """That of a fit to these rows. `limits` are those that hold for every row, now and later."""
        if sigma is not None and trials is not None:
            raise ValueError("Give either sigma or trials: the number of trials settles the error.")
        low, high = _NO_LIMITS if limits is None else _checked_limits(limits, None)
        last = ("groups",) * (has_groups and self.y.shape[1] == 1) + ("sides",) * (self.sides is not None)
        recording = Recording(last, limits=(float(low), float(high)), is_dated=self.is_dated)
        for name, given in ("sigma", sigma), ("trials", trials):
            if given is not None:
                values = check_known(name, given, len(self.y), self.is_dated)
                known, is_constant = (name, *recording.known), bool(np.ptp(values) == 0)
                typical = float(np.quantile(values, 0.5, method="lower"))
                recording = attrs.evolve(recording, known=known, typical=typical, is_constant=is_constant)
        if self.y.shape[1] > 1 and (recording.known or recording.has_limits):
            raise ValueError("sigma, trials and limits apply to a single response. Fit each one by itself.")
        return recording

    def columns(self, recording: Recording, sigma: Any, trials: Any, groups: Any = None) -> Any:
        """The responses, and then what is known of each, as a recording splits them."""
        groups = groups if "groups" in recording.known else None
        is_bare = all(column is None for column in (sigma, trials, groups, self.sides))
        if is_bare and not {"sigma", "trials"} & set(recording.known):
            return self.y
        y = inputs.loaded(self.y)
        if "groups" in recording.known:
            groups = np.arange(len(y)) if groups is None else Memberships.read(len(y), groups).groups
        sigma, trials = recording.column("sigma", sigma, len(y)), recording.column("trials", trials, len(y))
        if trials is not None:
            _check_successes(y[:, 0], trials)
            y = y / trials[:, None]
        return np.column_stack([y, *(own for own in (sigma, trials, groups, self.sides) if own is not None)])


def vary_by_row(limits: Any) -> bool:
    """Whether either limit is an array."""
    return isinstance(limits, tuple | list) and any(np.ndim(as_pandas(limit)) for limit in limits)


def _checked_limits(limits: Any, n_rows: int | None) -> tuple[Array, Array]:
    each = "a number or None" if n_rows is None else f"a number, None, or {n_rows} numbers"
    refusal = ValueError(f"limits must be (low, high), each {each}; got {limits!r:.80}.")
    try:
        pairs = zip(limits, _NO_LIMITS, strict=True)
        given = [(np.asarray(as_numbers(limit), np.float64), otherwise) for limit, otherwise in pairs]
        shape = () if n_rows is None else n_rows
        low, high = (np.broadcast_to(np.where(np.isnan(own), other, own), shape) for own, other in given)
    except (TypeError, ValueError):
        raise refusal from None
    if isinstance(limits, str):
        raise refusal
    if (low >= high).any():
        raise ValueError("The lower of the limits must lie below the upper.")
    return low, high


def _without_inequalities(y: Any) -> tuple[Any, Array | None]:
    """Each cell such as "<0.5" as its limit, and the sides if there are any such cells."""
    dtypes: Any = getattr(y, "dtypes", getattr(y, "dtype", None))
    kinds = [getattr(dtype, "kind", "O") for dtype in np.ravel(dtypes)]
    if y is None or is_lazy(y) or not set(kinds) & set("OUT"):
        return y, None
    cells = np.array(y, object)
    sides = np.zeros(cells.shape)
    for place, cell in np.ndenumerate(cells):
        if isinstance(cell, str) and (found := _INEQUALITY.fullmatch(cell)):
            cells[place], sides[place] = found["limit"], -1 if found["below"] else 1
    return (cells, sides.reshape(len(cells), -1)[:, 0]) if sides.any() else (y, None)


def _check_successes(y: Array, trials: Array) -> None:
    if (is_wrong := (y != y.round()) | (y < 0) | (y > trials)).any():
        row = int(is_wrong.argmax())
        raise ValueError(
            f"With trials, y counts the successes, but row {row} has {y[row]:g} of {trials[row]:g}. "
            "Multiply a share by its trials, and round it."
        )
