"""Responses that tie exactly, and so would pass for a curve with no scatter at all."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple, Self

import attrs
import numpy as np

from afcec._arrays import Array, Mask
from afcec._notes import Note
from afcec.engine.floor import rounding_variance
from afcec.estimators.training import Training
from afcec.family import FittedFunction
from afcec.family.derivatives import is_pinned
from afcec.regression.counts import are_small_counts, grid_step
from afcec.regression.errors import Errors
from afcec.regression.families import Pilot, place_in_words
from afcec.regression.observations import ObservationModel

# A point mass is set against so many of the next values, and has over this many times their rows on average.
_NEIGHBOURS = 5
_RATIO = 2
# Counts have many zeros by nature.
_RATIO_OF_ZERO_COUNTS = 6

Row = tuple[float, ...]


class PointMass(NamedTuple):
    """Rows that all have the least response, or the greatest."""

    side: int  # -1 or 1
    value: float
    size: int
    place: tuple[float, ...] | None  # their explanatory values, if they are all the rows at one place


@attrs.frozen(eq=False)
class Ties:
    """The rows to fit, without those that say nothing, and the point masses among them."""

    data: Training
    names: tuple[str, ...]
    q: int  # the explanatory columns
    recording: ObservationModel  # as the user gave it
    censored: ObservationModel  # with any limits that the point masses show
    n_pinned: float = 0
    impossible: Sequence[int] = ()  # the numbers of those pinned rows that no curve allows
    masses: tuple[PointMass, ...] = ()
    dropped: tuple[PointMass, ...] = ()

    @classmethod
    def among(
        cls,
        data: Training,
        pilots: Sequence[Pilot],
        names: tuple[str, ...],
        q: int,
        recording: ObservationModel,
    ) -> Self:
        """Leave out the rows that lie on every curve, whatever its parameters, as blanks at (0, 0) may."""
        functions = [pilot.function for pilot in pilots]
        test = partial(were_fitted, functions=functions, q=q, r=len(names) - q, recording=recording)
        if (is_informative := test(data.X)).all():
            return cls(data, names, q, recording, recording)
        if is_informative.sum() < 3:
            raise ValueError(
                "There are too few points to fit, besides those that lie on every curve. Give more."
            )
        kept = data.passing(test)
        is_impossible = ~is_informative & test(data.X, recording=ObservationModel())
        impossible = [] if data.source else np.arange(data.n_rows)[data.rows][is_impossible].tolist()
        return cls(kept, names, q, recording, recording, data.total_weight - kept.total_weight, impossible)

    def with_point_masses(self, *, is_acted_on: bool) -> Self:
        """Find point masses. If they are acted on, one at a single place is dropped, and others censored."""
        data, q, recording = self.data, self.q, self.recording
        if len(self.names) > q + 1 or "trials" in recording.known:
            return self
        is_exact = recording.split(data.X, self.names, 1)[1].is_exact
        y = data.X[is_exact, q]
        may_be_counts = bool(y.min() == 0) and are_small_counts(y, grid_step(y))
        found = tuple(_point_masses(data.X[is_exact, :q], y, may_be_counts))
        if not (found and is_acted_on):
            return attrs.evolve(self, masses=found)
        dropped = tuple(mass for mass in found if mass.place and not may_be_counts)
        if dropped:
            data = data.passing(partial(were_fitted, functions=(), q=q, r=1, ties=_rows_of(dropped)))
        masses = tuple(mass for mass in found if mass not in dropped)
        censored = _censored_at(masses, y, recording) if masses else recording
        return attrs.evolve(self, data=data, censored=censored, masses=masses, dropped=dropped)

    @property
    def dropped_rows(self) -> tuple[Row, ...]:
        """The place and the response of each point mass that was left out."""
        return _rows_of(self.dropped)

    def notes(self, errors: Errors) -> Iterator[Note]:
        """What became of the ties, in a fit that ended with these errors."""
        name = self.names[-1]
        if self.impossible:
            listed = ", ".join(map(str, self.impossible[:10])) + " and more" * (len(self.impossible) > 10)
            text = (
                f"Row(s) {listed} are impossible, since every curve gives them a probability of 0 or 1. "
                "They were left out. To fit them, give the formula a baseline, as in c + (1 - c)*..."
            )
            yield Note("impossible", text)
        if count := self.n_pinned - len(self.impossible):
            text = f"{count:g} row(s) lie on every curve, whatever its parameters, and were left out."
            yield Note("uninformative", text, warns=False)
        for mass in self.dropped:
            place = place_in_words(self.names, mass.place)
            seen = f"{mass.size} rows at {place} have {name} = {mass.value:g} exactly, as if it had been set"
            advice = "To keep them, pass limits=(None, None)."
            yield Note("ties", f"{seen} and not measured, so they were left out. {advice}")
        for mass in self.masses if not errors.law.is_discrete else ():
            limits = f"({mass.value!r}, None)" if mass.side < 0 else f"(None, {mass.value!r})"
            cause = "a detection limit" if mass.side < 0 else "a saturated sensor"
            seen = f"{mass.size} rows have {name} = {mass.value:g} exactly, as {cause} would leave them"
            if errors.recording.has_limits:
                advice = f"Confirm it with limits={limits}, or deny it with limits=(None, None)."
                yield Note("ties", f"{seen}, so they were taken for censored. {advice}")
            else:
                yield Note("ties", f"{seen}. That biases a curve, or makes a false one. Try limits={limits}.")


def _rows_of(masses: Sequence[PointMass]) -> tuple[Row, ...]:
    return tuple((*mass.place, mass.value) for mass in masses if mass.place)


def were_fitted(
    X: Array,
    functions: Sequence[FittedFunction],
    q: int,
    r: int,
    ties: Sequence[Row] = (),
    recording: ObservationModel | None = None,
) -> Mask:
    """Which rows neither lie on every curve of some functions' families, nor equal one of some ties.

    With trials, a row where every curve is 0, or is 1, says nothing whatever its successes.
    """
    if recording and "trials" in recording.known:
        ends = (np.column_stack([X[:, :q], np.full(len(X), end)]) for end in (0, 1))
        return np.logical_and(*(were_fitted(own, functions, q, r) for own in ends))
    pinned = np.arange(len(X) if functions else 0)
    for function, column in product(functions, range(q, q + r)):
        pinned = pinned[is_pinned(function, X[pinned, :q], X[pinned, column])] if len(pinned) else pinned
    passes = ~np.isin(np.arange(len(X)), pinned)
    for row in ties:
        passes &= (X[:, : q + 1] != row).any(axis=1)
    return passes


def _point_masses(U: Array, y: Array, may_be_counts: bool) -> Iterator[PointMass]:
    """The ties at an extreme that are too many for rounding to explain."""
    values, counts = np.unique(y, return_counts=True)
    for side in (-1, 1) if len(values) > 2 else ():
        value, (size, *others) = values[::-side][0], counts[::-side][: _NEIGHBOURS + 1]
        ratio: float = _RATIO_OF_ZERO_COUNTS if may_be_counts and side < 0 else _RATIO
        # A score of a few levels ends at its extremes, unless its rows thin out before them.
        ratio = 1 / _RATIO if len(values) <= _NEIGHBOURS else ratio
        if size < ratio * np.mean(others) + 1:
            continue
        places = np.unique(U[y == value], axis=0)
        if len(places) == 1 and np.sum((places == U).all(axis=1)) == size:
            yield PointMass(side, float(value), int(size), tuple(places[0]))
        elif len(places) > 1 or size >= _NEIGHBOURS:  # A few of the replicates at one place may well tie.
            yield PointMass(side, float(value), int(size), None)


def _censored_at(masses: Sequence[PointMass], y: Array, recording: ObservationModel) -> ObservationModel:
    limits = {-1: -math.inf, 1: math.inf} | {mass.side: mass.value for mass in masses}
    inside = y[(limits[-1] < y) & (y < limits[1])]
    step = math.sqrt(12 * rounding_variance(inside[:, None])[0])
    return attrs.evolve(recording, limits=(limits[-1], limits[1]), margin=step / 2)
