"""Responses that tie exactly, and so would pass for a curve with no scatter at all."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array, Mask
from afcec._notes import Note
from afcec.engine.floor import rounding_variance
from afcec.estimators.training import Training
from afcec.family import FittedFunction
from afcec.family.slopes import is_pinned
from afcec.regression.errors import Errors
from afcec.regression.families import Pilot
from afcec.regression.observations import Recording

# A pile is set against so many of the next values, and has over this many times their rows on average.
_NEIGHBOURS = 5
_RATIO = 2
# Counts have many zeros by nature.
_RATIO_OF_ZERO_COUNTS = 6

Row = tuple[float, ...]


class Pile(NamedTuple):
    """Rows that all have the least response, or the greatest."""

    side: int  # -1 or 1
    value: float
    size: int
    place: tuple[float, ...] | None  # their explanatory values, if they are all the rows at one place


@attrs.frozen(eq=False)
class Ties:
    """The rows to fit, without those that say nothing, and the piles among them."""

    data: Training
    names: tuple[str, ...]
    q: int  # the explanatory columns
    recording: Recording  # as the user gave it
    censored: Recording  # with any limits that the piles show
    n_pinned: float = 0
    piles: tuple[Pile, ...] = ()
    dropped: tuple[Pile, ...] = ()

    @classmethod
    def among(
        cls, data: Training, pilots: Sequence[Pilot], names: tuple[str, ...], q: int, recording: Recording
    ) -> Ties:
        """Leave out the rows that lie on every curve, whatever its parameters, as blanks at (0, 0) may."""
        functions = [pilot.function for pilot in pilots]
        test = partial(were_fitted, functions=functions, q=q, r=len(names) - q)
        if (is_informative := test(data.X)).all():
            return cls(data, names, q, recording, recording)
        if is_informative.sum() < 3:
            raise ValueError(
                "There are too few points to fit, besides those that lie on every curve. Give more."
            )
        kept = data.passing(test)
        return cls(kept, names, q, recording, recording, data.total_weight - kept.total_weight)

    def with_piles(self, *, is_acted_on: bool) -> Ties:
        """If they are acted on, a pile at one place is left out, and any other is taken for censored."""
        data, q, recording = self.data, self.q, self.recording
        if len(self.names) > q + 1 or "trials" in recording.known:
            return self
        is_exact = recording.split(data.X, self.names, 1)[1].is_exact
        y = data.X[is_exact, q]
        may_be_counts = bool((y == y.round()).all() and y.min() == 0)
        found = tuple(_piles(data.X[is_exact, :q], y, may_be_counts))
        if not (found and is_acted_on):
            return attrs.evolve(self, piles=found)
        dropped = tuple(pile for pile in found if pile.place and not may_be_counts)
        if dropped:
            data = data.passing(partial(were_fitted, functions=(), q=q, r=1, ties=_rows_of(dropped)))
        piles = tuple(pile for pile in found if pile not in dropped)
        censored = _censored_at(piles, y, recording) if piles else recording
        return attrs.evolve(self, data=data, censored=censored, piles=piles, dropped=dropped)

    @property
    def dropped_rows(self) -> tuple[Row, ...]:
        """The place and the response of each pile that was left out."""
        return _rows_of(self.dropped)

    def notes(self, errors: Errors) -> Iterator[Note]:
        """What became of the ties, in a fit that ended with these errors."""
        name = self.names[-1]
        if self.n_pinned:
            text = f"{self.n_pinned:g} row(s) lie on every curve, whatever its parameters, and were left out."
            yield Note("uninformative", text, warns=False)
        for pile in self.dropped:
            place = ", ".join(
                f"{n} = {value:g}" for n, value in zip(self.names, pile.place or (), strict=False)
            )
            seen = f"{pile.size} rows at {place} have {name} = {pile.value:g} exactly, as if it had been set"
            advice = "To keep them, pass limits=(None, None)."
            yield Note("ties", f"{seen} and not measured, so they were left out. {advice}")
        for pile in self.piles if not errors.law.is_discrete else ():
            limits = f"({pile.value!r}, None)" if pile.side < 0 else f"(None, {pile.value!r})"
            cause = "a detection limit" if pile.side < 0 else "a saturated sensor"
            seen = f"{pile.size} rows have {name} = {pile.value:g} exactly, as {cause} would leave them"
            if errors.recording.has_limits:
                advice = f"Confirm it with limits={limits}, or deny it with limits=(None, None)."
                yield Note("ties", f"{seen}, so they were taken for censored. {advice}")
            else:
                yield Note("ties", f"{seen}. That biases a curve, or makes a false one. Try limits={limits}.")


def _rows_of(piles: Sequence[Pile]) -> tuple[Row, ...]:
    return tuple((*pile.place, pile.value) for pile in piles if pile.place)


def were_fitted(
    X: Array, functions: Sequence[FittedFunction], q: int, r: int, ties: Sequence[Row] = ()
) -> Mask:
    """Which rows neither lie on every curve of some functions' families, nor equal one of some ties."""
    pinned = np.arange(len(X) if functions else 0)
    for function, column in product(functions, range(q, q + r)):
        pinned = pinned[is_pinned(function, X[pinned, :q], X[pinned, column])] if len(pinned) else pinned
    passes = ~np.isin(np.arange(len(X)), pinned)
    for row in ties:
        passes &= (X[:, : q + 1] != row).any(axis=1)
    return passes


def _piles(U: Array, y: Array, may_be_counts: bool) -> Iterator[Pile]:
    """Those that are too large for rounding to explain."""
    values, counts = np.unique(y, return_counts=True)
    for side in (-1, 1) if len(values) > _NEIGHBOURS else ():
        value, (size, *others) = values[::-side][0], counts[::-side][: _NEIGHBOURS + 1]
        ratio = _RATIO_OF_ZERO_COUNTS if may_be_counts and side < 0 else _RATIO
        if size < ratio * np.mean(others) + 1:
            continue
        places = np.unique(U[y == value], axis=0)
        if len(places) == 1 and np.sum((places == U).all(axis=1)) == size:
            yield Pile(side, float(value), int(size), tuple(places[0]))
        elif len(places) > 1 or size >= _NEIGHBOURS:  # A few of the replicates at one place may well tie.
            yield Pile(side, float(value), int(size), None)


def _censored_at(piles: Sequence[Pile], y: Array, recording: Recording) -> Recording:
    limits = {-1: -math.inf, 1: math.inf} | {pile.side: pile.value for pile in piles}
    inside = y[(limits[-1] < y) & (y < limits[1])]
    step = math.sqrt(12 * rounding_variance(inside[:, None])[0])
    return attrs.evolve(recording, limits=(limits[-1], limits[1]), margin=step / 2)
