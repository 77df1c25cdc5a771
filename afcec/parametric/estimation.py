"""The component that suits one cluster's points, from one that is near. Callers silence numpy's warnings."""

import math

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Mask, finite, spread_evenly, triangular_factor
from afcec.density.form import MOST_ROWS, Offsets, efficiency, form_error, noise_of
from afcec.density.uncertainty import UNIDENTIFIABLE, Uncertainty, explained
from afcec.family import FitError
from afcec.implicit.canonical import canonical
from afcec.parametric.component import Feet, ParametricComponent
from afcec.parametric.fitting import Points, fitted

# The rows of a rough fit and of a final one, and the most rounds of that.
_ROUGH_ROWS, _FINAL_ROWS, _FINAL_ROUNDS = 2000, 20_000, 8
# The intervals of the rate along a curve.
_INTERVALS = 16
# A change of the parameters only slides the points if it moves the curve by less than this share.
_SLIDING = 1e-4
# During a search, this share of the range of t is kept free at each end, for the curve to grow into.
_ROOM = 0.1


def refitted(
    curve: ParametricComponent, X: Array, weights: Array, most_rows: int = _ROUGH_ROWS
) -> ParametricComponent:
    """A step towards the nearest optimum."""
    rows = spread_evenly(len(X), most_rows)
    X, weights, curves = X[rows], weights[rows], curve._curves
    feet = curve._feet(X)
    points = Points(X.T, noise_of(feet.squares, X.shape[1] - 1, weights, 1e-9)[1], curve.scatter)
    (values,), (t,), (error,) = fitted(curves, curve._values[None], feet.t[None], points, 2)
    if not error < math.inf:
        raise FitError("The curve is undefined near these points.")
    curve = attrs.evolve(curve, values=values, mass=1.0, uncertainty=None)
    if not curves.is_closed and min(t.min() - curves.low, curves.high - t.max()) < _ROOM / 2 * curves.span:
        curve = _retimed(curve, t, _ROOM)
        t = curve._feet(X).t
    return measured(curve, t, X, weights)


def measured(curve: ParametricComponent, t: Array, X: Array, weights: Array) -> ParametricComponent:
    """With the scatter, the rates and the stretch of some points, whose t is nearly known."""
    curves, feet, r = curve._curves, curve._feet_at(t, X), X.shape[1] - 1
    if not curve._line.length > 0:
        raise FitError("The curve has no length, or is undefined at some t.")
    thinnest = 1e-13 * np.abs(X / curve.scatter).max()
    scatter = curve.scatter * math.sqrt(noise_of(feet.squares, r, weights, thinnest)[0])
    squares = np.sum((feet.offsets * curve.scatter) ** 2, axis=1)
    residual_sd = math.sqrt(np.average(squares, weights=weights) / r)

    hats = np.maximum(1 - np.abs(_INTERVALS * feet.shares - np.arange(_INTERVALS + 1)[:, None]), 0)
    counts = hats @ weights * len(weights) / weights.sum()
    counts[[0, -1]] = counts[0] + counts[-1] if curves.is_closed else 2 * counts[[0, -1]]

    ordered = np.sort(feet.t)
    stretch, gaps = ordered[[0, -1]], np.diff(ordered, append=ordered[0] + curves.span)
    if curves.is_closed:  # It is opened at its widest gap, if chance would not leave that.
        is_open = gaps.max() > 3 * math.log(len(t)) * gaps.mean()
        stretch = ordered[gaps.argmax()] - np.array([curves.span - gaps.max(), 0])
        stretch = stretch if is_open else np.array([curves.low, curves.high])
    return attrs.evolve(curve, scatter=scatter, rates=counts + 0.2, residual_sd=residual_sd, stretch=stretch)


def in_sequence(t: Array) -> Indices:
    """The rows in order of t, without any few at an end that a wide gap sets apart, as it does clutter."""
    order, few = t.argsort(), len(t) // 25
    gaps = np.diff(t[order])
    wide = np.flatnonzero(gaps * len(t) > 10 * gaps.sum()) + 1
    return order[wide[wide <= few].max(initial=0) : wide[wide >= len(t) - few].min(initial=len(t))]


def _retimed(curve: ParametricComponent, t: Array, room: float) -> ParametricComponent:
    """The same curve with its points in the middle of the range of t, as far as its parameters allow.

    A Bézier's control points, or a spiral's phase, are determined by nothing else.
    """
    curves, values, t = curve._curves, curve._values, t[in_sequence(t)]
    tables = finite(curves.tables(t[None], values[None])[0] / curve.scatter[:, None])
    slides = np.einsum("kdn,dn->kn", tables[2:], tables[1]) / (np.sum(tables[1] ** 2, axis=0) + 1e-300)
    lengths = np.linalg.norm(tables[2:], axis=(1, 2)) + 1e-300
    across = (tables[2:] - slides[:, None] * tables[1]).reshape(len(values), -1) / lengths[:, None]
    sizes, directions = np.linalg.eigh(across @ across.T)
    if not len(flows := directions[:, sizes < _SLIDING**2].T / lengths @ slides):
        return curve
    ends, wanted = [t.argmin(), t.argmax()], curves.low + curves.span * np.array([room, 1 - room])
    new_t = curves.within(t + np.linalg.lstsq(flows[:, ends].T, wanted - t[ends], 1e-6)[0] @ flows)
    exact = Points(curves.at(t[None], values[None])[0], np.ones(len(t)), curve.scatter)
    (new,), _, (error,) = fitted(curves, values[None], new_t[None], exact, 6, slides=False)
    return attrs.evolve(curve, values=new) if error < 1 else curve


def finished(curve: ParametricComponent, X: Array, weights: Array) -> ParametricComponent:
    """The final fit, in canonical form, with its errors and the exact mass of its density."""
    total, rows = weights.sum(), spread_evenly(len(X), _FINAL_ROWS)
    X, weights = X[rows], weights[rows] * total / weights[rows].sum()
    for _ in range(_FINAL_ROUNDS):
        before, curve = curve.scatter[0], refitted(curve, X, weights, _FINAL_ROWS)
        if abs(curve.scatter[0] / before - 1) < 1e-3:
            break
    curve = curve if curve._curves.is_closed else _retimed(curve, curve._feet(X).t, 1 / len(X))
    curve = attrs.evolve(curve, values=_canonical(curve))
    curve = measured(curve, curve._feet(X).t, X, weights)
    mass = max(len(curve._drawn(4000, np.random.default_rng(0))), 1) / 4000
    return attrs.evolve(curve, mass=mass, uncertainty=_uncertainty(curve, curve._feet(X), X, weights))


def _canonical(curve: ParametricComponent) -> Array:
    curves, values, tolerance = curve._curves, curve._values, max(0.1, 1e-4 * curve._line.length)

    def are_same(options: Array) -> Mask:
        rows = np.arange(len(options))
        for t in curves.low + curves.span * np.array([0.13, 0.37, 0.58, 0.81, 0, 1]):
            if len(rows):  # Few options pass the first.
                places = finite(curves.at(np.array([[t]]), options[rows]))[..., 0]
                rows = rows[curve._feet(places).squares < tolerance**2]
        return np.isin(np.arange(len(options)), rows)

    is_angle = ~curves.is_linear & are_same(values + 2 * np.pi * np.eye(len(values)))
    n_turns = 60 if len(values) < 8 and curves.is_elementwise else 2  # Sixty is a multiple of 2 to 6.
    (low, high), groups = curves.bounds, np.zeros((0, len(values)), bool)
    return canonical(values, are_same, is_angle, low, high, groups, n_turns)


def _uncertainty(curve: ParametricComponent, feet: Feet, X: Array, weights: Array) -> Uncertainty:
    """That of an M-estimator, with the curve's form error, and with each open end as one more observation."""
    curves, p, r = curve._curves, len(curve._values), X.shape[1] - 1
    tables = finite(curves.tables(feet.t[None], curve._values[None])[0] / curve.scatter[:, None])
    jacobian = -np.einsum("nrd,pdn->rnp", feet.normals, tables[2:])
    design = (jacobian * np.sqrt(weights * efficiency(feet.squares, r, weights, p))[:, None]).reshape(-1, p)
    order = in_sequence(feet.t)
    for rows, end in [] if curves.is_closed else [(order, curves.low), (order[::-1], curves.high)]:
        # An end is known to within its distance from the last few points, some of which may be clutter.
        doubt = np.abs(feet.t[rows[:3]] - end).max()
        speed, *slides = tables[1:, :, rows[0]] @ feet.tangents[rows[0]]
        design = np.vstack([design, np.divide(slides, 1 + doubt * abs(speed))])
    lengths = np.linalg.norm(tables[2:] * np.sqrt(weights), axis=(1, 2)) + 1e-300
    _, sizes, turns = np.linalg.svd(design / lengths, full_matrices=False)
    is_seen = sizes > (_SLIDING if curves.is_closed else 1e-9)

    rows = spread_evenly(len(X), MOST_ROWS)
    offsets = Offsets((X / curve.scatter - feet.offsets)[rows], feet.residuals[rows], feet.normals[rows])
    form, shifts = form_error(offsets, jacobian[:, rows], weights[rows])
    loadings = triangular_factor(np.vstack([turns[is_seen] / sizes[is_seen, None] / lengths, shifts.T])).T
    errors, notes = explained(loadings, {UNIDENTIFIABLE: turns[~is_seen].T})
    form *= curve.residual_sd / math.sqrt(np.average(feet.squares, weights=weights) + 1e-300)
    return Uncertainty(errors, tuple(notes), (), max(r * weights.sum() - p, 1), loadings, form_error=form)
