"""The final estimates, by Newton's method, and their standard errors.

EM slows to a crawl at its end, and has seen only a sample of a large input. Newton's steps mend both, from
the information that the standard errors need in any case.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array, Mask, triangular_factor
from afcec.density import Mixture
from afcec.engine.problem import Problem
from afcec.engine.sources import Source
from afcec.family import FittedFunction, FunctionFamily
from afcec.family.derivatives import bounds_of, in_parts, named_gradients, numbers_of
from afcec.family.projection import VariableProjection
from afcec.regression.component import SCATTER, RegressionComponent, Uncertainty
from afcec.regression.coordinates import Directions
from afcec.regression.effects import Groups
from afcec.regression.information import Information, MixtureParameters

_MOST_STEPS = 10
# In nats: the gain that is worth a step, and the gain within which a fit counts as being at its peak.
_TOL = 1e-7
_NEAR_PEAK = 0.1
# A step that fails is tried shorter, down to this share of its length.
_SHORTEST_STEP = 0.05
# The steps and the tolerance of a fit in which one parameter is held.
_PROFILE_STEPS, _PROFILE_TOL = 40, 1e-4
UNIDENTIFIABLE = "not determined: other values give the same curve at these points"
FLAT = "not determined: much larger or smaller values fit almost as well"
NO_PEAK = "not determined: the likelihood has no peak here"
AT_BOUND = "at its bound; the other errors take it as fixed"
CONSTANT = "flat: a constant fits these points about as well"

# A curve is flat unless an F test rejects a constant at this level.
_LEVEL = 0.01
# A parameter depends on a direction if this share of its gradient lies along it.
_SHARE = 1e-4


class Estimate(NamedTuple):
    """A mixture whose curves have their standard errors."""

    mixture: Mixture
    log_likelihood: float
    is_at_peak: bool


def can_finish(family: FunctionFamily, n_axes: int) -> bool:
    """Whether a family's own fit is the likeliest one, which Newton's method would otherwise overrule."""
    return family.is_exact and family.roughness(n_axes) is None


def finish(
    mixture: Mixture,
    sample: Problem,
    source: Source | None,
    total_weight: float,
    max_steps: int,
    shared: tuple[str, ...],
) -> Estimate:
    """Climb to the peak of the likelihood of all rows: the source's, or else the sample's."""

    def information_at(parameters: MixtureParameters) -> Information:
        if source is None:
            return parameters.information(sample.X, sample.weights, sample.groups, sample.known)
        return source.total(parameters.information, Information.plus)

    weights = sample.weights * (total_weight / sample.total_weight)
    parameters = MixtureParameters.of(mixture, sample, weights, shared)
    information, step_length = information_at(parameters), 1.0
    can_climb = all(can_finish(c.function.family, len(c.explanatory_axes)) for c in parameters.curves)
    # The information that groups leave is only Fisher's, with the spreads held, so EM has had the last word.
    can_climb &= not any(curve._effects for curve in parameters.curves)
    shortfall = _shortfall(information)
    for _ in range(min(max_steps, _MOST_STEPS) if can_climb else 0):
        if shortfall < _TOL:
            break
        root = information.axes()[0]
        moved = parameters.moved(step_length * root @ (root.T @ information.slope))
        there = information_at(moved)
        if there.log_likelihood > information.log_likelihood:
            parameters, information, step_length, shortfall = moved, there, 1.0, _shortfall(there)
            continue
        step_length /= 4
        if step_length < _SHORTEST_STEP or shortfall < _NEAR_PEAK / 100:
            break
    is_at_peak = can_climb and shortfall < _NEAR_PEAK and not information.is_saddle
    log_likelihood = information.log_likelihood
    if total_weight != sample.total_weight and not is_at_peak:
        # The estimates are still only as good as the sample, so the errors must be the sample's.
        parameters = MixtureParameters.of(parameters.mixture, sample, sample.weights, shared)
        information = parameters.information(sample.X, sample.weights, sample.groups)
    return Estimate(with_uncertainty(parameters, information, sample.X), log_likelihood, is_at_peak)


def _shortfall(information: Information) -> float:
    """The nats that a Newton step should gain."""
    return float(np.sum((information.axes()[0].T @ information.slope) ** 2) / 2)


def with_uncertainty(parameters: MixtureParameters, information: Information, X: Array) -> Mixture:
    """The mixture, with each curve's errors. `X` holds the points that the parameters were made for."""
    (root, ridges), first = parameters.smoothed(information).axes(), parameters.mixture.n_background
    curves: list[RegressionComponent] = []
    counts = [curve.function.outputs[0].n_parameters for curve in parameters.curves]
    has_scatter = [len(curve._scatter) for curve in parameters.curves]
    freedoms = residual_dof(information.sizes[first:], counts, parameters.shared, has_scatter)
    for curve, of_curve, place, size, dof in zip(
        parameters.curves, parameters.of_curves, parameters.places, *freedoms, strict=False
    ):
        outputs, U = curve.function.outputs, X[:, curve.explanatory_axes]
        # The scale was fitted to residuals that the curve had already shrunk.
        parts = of_curve.split(root[place] * np.sqrt(max(size / dof, 1)))
        if curve._effects:  # A mean of groups has only so many degrees of freedom.
            share = parameters.mixture.weights[first + len(curves)]
            n_groups = share * len(Groups.of(curve._split(X)[1]).sizes)
            dof = max(min(dof, n_groups - 1), 1.0)
        roots = [each.identifiable @ part for each, part in zip(of_curve.directions, parts, strict=False)]
        found: list[tuple[float, str]] = []
        with np.errstate(all="ignore"):
            for function, each, own, ridge in zip(
                outputs, of_curve.directions, roots, of_curve.split(ridges[place]), strict=False
            ):
                found += _errors(function, curve._names(curve.explanatory_axes), U, each, own, ridge)
        # A square root is all that a band needs.
        squares = [triangular_factor(own.T).T for own in roots]
        errors, notes = zip(*found, strict=True) if found else ((), ())
        curves.append(attrs.evolve(curve, uncertainty=Uncertainty(errors, notes, squares, float(dof))))
    return Mixture(parameters.mixture.weights, (*parameters.mixture.components[:first], *curves))


def residual_dof(sizes: Array, counts: Any, shared: Collection[str], has_scatter: Any) -> tuple[Array, Array]:
    """For curves of these sizes and counts of coefficients: the points behind each scatter, and its dof."""
    counted_twice = len(set(shared) - {SCATTER}) * (1 - sizes / sizes.sum())
    dof = sizes - counts + counted_twice
    if SCATTER in shared:
        sizes, dof = np.full(len(sizes), sizes.sum()), np.full(len(sizes), dof.sum())
    return sizes, np.where(has_scatter, np.maximum(dof, 1), np.inf)


def _errors(
    function: FittedFunction,
    variables: Sequence[str],
    U: Array,
    directions: Directions,
    root: Array,
    ridges: Array,
) -> Iterator[tuple[float, str]]:
    rows, gradients = directions.precisions > 0, named_gradients(function, variables, directions.units)
    points = U[None, rows], function(U[rows])[None], directions.precisions[None, rows]
    curve = VariableProjection(in_parts(function), *points, bounds_of(function))
    scaled, in_coordinates = gradients * directions.units, gradients @ directions.identifiable
    scaled /= np.abs(scaled).max(axis=1, keepdims=True, initial=1e-300)
    reasons = {
        AT_BOUND: scaled * directions.is_at_bound,
        UNIDENTIFIABLE: scaled @ directions.unidentifiable,
        FLAT: scaled * are_flat(curve, numbers_of(function)[None], root[None]),
        NO_PEAK: in_coordinates
        @ ridges
        / np.abs(in_coordinates).max(axis=1, keepdims=True, initial=1e-300)
        / 100,
    }
    return zip(*(table.tolist() for table in explained(gradients @ root, reasons)), strict=True)


def explained(roots: Array, reasons: Mapping[str, Array]) -> tuple[Array, Array]:
    """Standard errors from their roots, and for each the first reason, if any, why it is infinite.

    Each reason has the shares of a parameter's gradient that it concerns, on its last axis.
    """
    errors = np.hypot.reduce(roots, axis=-1, initial=0)
    applies = [(np.abs(shares) > _SHARE).any(axis=-1) for shares in reasons.values()]
    notes = np.array([*reasons, FLAT, ""], object)[
        np.argmax([*applies, ~np.isfinite(errors), errors >= 0], 0)
    ]
    return np.where(notes == "", errors, np.inf), notes


def are_constant(function: FittedFunction, values: Array, deviations: Array, weights: Array, dof: Any) -> Any:
    """Whether curves like a nonlinear function differ from a constant only by chance. Rows come last."""
    from scipy.special import fdtrc

    precisions, count = weights / deviations**2, max(len(numbers_of(function.outputs[0])) - 1, 1)
    level = np.average(values, -1, precisions + 1e-300, keepdims=True)
    # The deviations were fitted to residuals that the curve had already shrunk.
    squares = np.sum(precisions * (values - level) ** 2, axis=-1) * np.minimum(dof / weights.sum(axis=-1), 1)
    return (fdtrc(count, np.minimum(dof, 1e9), squares / count) > _LEVEL) & (not function.family.is_linear)


def are_flat(curves: VariableProjection, numbers: Array, roots: Array) -> Mask:
    """Which numbers (k, p) can go two standard errors off, while the others keep the curve within one.

    Their error bars would be false: the K of V*x/(K + x) has no upper limit on points that do not level off.
    The targets of the k `curves` are their own values, and the weights their precisions.
    """
    errors = np.hypot.reduce(roots, axis=2, initial=0)
    is_flat: Mask = ~np.isfinite(errors)
    sets, held = np.nonzero((2 * errors > np.abs(numbers)) & ~is_flat & bool(curves.n_nonlinear))
    ways = 2 * np.einsum("gpa,ga->gp", roots[sets], roots[sets, held] / errors[sets, held, None])
    is_held = np.arange(numbers.shape[1]) == held[:, None]
    for ends in (numbers[sets] + ways, numbers[sets] - ways) if len(sets) else ():
        problem = curves.on(sets)
        problem.bounds = np.where(is_held[:, None], ends[:, None], curves.bounds)
        tries = (problem.descend(start, _PROFILE_STEPS, _PROFILE_TOL) for start in (ends, numbers[sets]))
        is_near = np.any([(own.errors < 1) & (own.missed == 0) for own in tries], axis=0)
        is_flat[sets, held] |= is_near & (ends.clip(*curves.bounds) == ends)[is_held]
    return is_flat
