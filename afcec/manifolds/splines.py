"""Cubic splines through weighted points, with knots chosen by stepwise regression."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import attrs
import numpy as np
from scipy.interpolate import BSpline

from afcec._arrays import Array, Mask
from afcec.estimators.lines import Line

# The polyline that stands for a spline strays from it by this share of the least deviation of a point.
_CHORD_ERROR = 0.05


@attrs.frozen(eq=False)
class SplineCurve:
    """A curve, and the arc lengths of its knots. The first and the last are at its ends."""

    line: Line
    knots: Array
    n_terms: int = 0  # beyond those of a straight line: the square, the cube, and one for each inner knot
    bending: float = 0.0  # the penalty in `fit_spline`

    @classmethod
    def through(cls, vertices: Array) -> SplineCurve:
        """A first guess, with no inner knot."""
        line = Line(vertices)
        return cls(line, line.positions[[0, -1]])

    @property
    def n_loops(self) -> int:
        """The stretches between inflections that come round by three quarters of a circle, or more."""
        turning = np.linalg.norm(_turns(self.line.vertices), axis=1).sum()
        # Chords that turn by half a radian pass over any slight wiggle.
        turns = _turns(self.line.at(np.linspace(0, self.line.length, int(2 * turning) + 3)))
        stretches = np.append(0, np.vecdot(turns[1:], turns[:-1]) < 0).cumsum()
        if self.line.is_closed and turns[0] @ turns[-1] > 0:
            stretches[stretches == stretches[-1]] = 0
        return int(np.sum(np.bincount(stretches, np.linalg.norm(turns, axis=1)) > 1.5 * np.pi))

    def between(self, start: float, stop: float) -> SplineCurve:
        """The part from one arc length to a greater one."""
        line, inner = self.line.between(start, stop), self.knots[(start < self.knots) & (self.knots < stop)]
        return SplineCurve(line, np.concatenate([[0], inner - start, [line.length]]))

    def reversed(self) -> SplineCurve:
        """The same curve, from its other end."""
        return SplineCurve(Line(self.line.vertices[::-1]), self.line.length - self.knots[::-1])


def _turns(vertices: Array) -> Array:
    chords = np.diff(vertices, axis=0)
    return np.diff(chords / np.linalg.norm(chords, axis=1, keepdims=True).clip(1e-300), axis=0)  # type: ignore[no-any-return]


def chained(parts: Sequence[SplineCurve], pairs: Sequence[tuple[int, int]]) -> list[SplineCurve]:
    """Link some pairs of ends with straight lines. Part i starts at end 2i, and stops at end 2i + 1."""
    partners = dict(pairs) | {b: a for a, b in pairs}
    chains, seen = [], set[int]()
    # Free ends come first, since an open chain can be entered only there.
    for end in sorted(range(2 * len(parts)), key=partners.__contains__):
        chain = []
        while end >= 0 and end // 2 not in seen:
            seen.add(end // 2)
            chain.append(parts[end // 2].reversed() if end % 2 else parts[end // 2])
            end = partners.get(end ^ 1, -1)
        if chain:
            chains.append(_concatenated(chain, is_closed=end >= 0))
    return chains


def _concatenated(parts: Sequence[SplineCurve], is_closed: bool) -> SplineCurve:
    vertices = [part.line.vertices for part in parts]
    line = Line(np.vstack([*vertices, vertices[0][:1]] if is_closed else vertices))
    starts = line.positions[np.cumsum([0, *map(len, vertices[:-1])])]
    knots = np.concatenate([start + part.knots for start, part in zip(starts, parts, strict=True)])
    return SplineCurve(line, np.append(knots, line.length) if is_closed else knots)


def fit_spline(
    t: Array,
    X: Array,
    weights: Array,
    knots: Array,
    is_closed: bool,
    stiffness: Callable[[Array], Array],
    term_price: float,
) -> SplineCurve:
    """Minimise ``Σ weight · |x - c(t)|² / 2 + ∫ stiffness(t) · |c'''(t)|² dt + term_price · n_terms``.

    The search for knots starts from those given, and may add one in the middle of each span.
    """
    candidates = _subdivided(knots, 2)
    basis, spans = _basis(candidates, is_closed), np.diff(candidates)
    middles = candidates[:-1] + spans / 2
    design, thirds = basis(t), basis(middles, 3)
    weighted, penalties = design.T * weights, stiffness(middles) * spans
    gram = weighted @ design + 2 * (thirds.T * penalties) @ thirds
    covariance = np.linalg.inv(gram + 1e-9 * weights.mean() * np.eye(len(gram)))
    coefficients = covariance @ (weighted @ (X - X[0]))

    # A knot is removed by holding the jump of the third derivative there at zero.
    terms = np.diff(thirds, axis=0)
    if not is_closed:
        terms = np.vstack([terms, thirds[0], basis(candidates[0], 2)])
    terms /= np.sqrt(np.abs(np.sum(terms @ covariance * terms, axis=1, keepdims=True)))
    is_new = np.zeros(len(terms), bool)
    is_new[: len(spans) : 2] = True
    is_held = _stepwise(terms @ covariance @ terms.T, terms @ coefficients, is_new, term_price)
    gains = covariance @ terms[is_held].T
    coefficients -= gains @ np.linalg.solve(terms[is_held] @ gains, terms[is_held] @ coefficients)

    kept = candidates[np.concatenate([[True], ~is_held[: len(spans) - 1], [True]])]
    curvatures = np.linalg.norm(basis(kept, 2) @ coefficients, axis=1)
    sag = np.max(np.maximum(curvatures[1:], curvatures[:-1]) * np.diff(kept) ** 2) / 8
    chords = int(min(np.sqrt(sag * np.sqrt(weights.max()) / _CHORD_ERROR), 200)) + 4
    vertices = basis(_subdivided(kept, chords)) @ coefficients + X[0]
    if is_closed:
        vertices[-1] = vertices[0]
    line, bending = Line(vertices), penalties @ np.sum((thirds @ coefficients) ** 2, axis=1)
    return SplineCurve(line, line.positions[::chords], int(np.sum(~is_held)), float(bending))


def _subdivided(knots: Array, parts: int) -> Array:
    return np.interp(np.arange(parts * (len(knots) - 1) + 1) / parts, np.arange(len(knots)), knots)


def _basis(knots: Array, is_closed: bool) -> BSpline:
    """The B-splines on some knots, as one function with an output for each."""
    n_spans, period = len(knots) - 1, knots[-1] - knots[0]
    numbers = np.arange(-3, n_spans + 4)
    if is_closed:
        padded = knots[numbers % n_spans] + period * (numbers // n_spans)
        return BSpline.construct_fast(padded, np.eye(n_spans)[np.arange(n_spans + 3) % n_spans], 3)
    return BSpline.construct_fast(knots[numbers.clip(0, n_spans)], np.eye(n_spans + 3), 3)


def _stepwise(covariance: Array, estimates: Array, start: Mask, price: float) -> Mask:
    """Choose which of some estimates to hold at zero, when each of the others has a price.

    With the sweep operator, one formula gives the loss from holding an estimate and the gain from freeing it.
    """
    table, is_held = np.hstack([covariance, estimates]), np.zeros(len(start), bool)

    def sweep(j: int) -> None:
        pivot, column = table[j, j], table[:, j, None].copy()
        table[:, j], table[j, j], column[j] = 0, 1, 0
        table[j] /= pivot
        table[:] -= column * table[j]
        is_held[j] ^= True

    for j in np.flatnonzero(start).tolist():
        sweep(j)
    for _ in range(2 * len(start)):
        wald = np.sum(table[:, len(start) :] ** 2, axis=1) / (2 * np.abs(table.diagonal()))
        changes = np.where(is_held, price - wald, wald - price)
        if not changes.min() < 0:
            break
        sweep(int(changes.argmin()))
    return is_held
