"""The final estimates, by Newton's method, and their standard errors.

EM slows to a crawl at its end, and has seen only a sample of a large input. Newton's steps mend both, from
the information that the standard errors need in any case.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Mask, triangular_factor
from afcec.density import Mixture
from afcec.engine.problem import Problem
from afcec.engine.sources import Source
from afcec.family import FittedFunction, FunctionFamily
from afcec.family.derivatives import bounds_of, jacobian, named_gradients, numbers_of, with_numbers
from afcec.family.solver import solve_least_squares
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
UNIDENTIFIABLE = "not determined: other values give the same curve at these points"
FLAT = "not determined: much larger or smaller values fit almost as well"
NO_PEAK = "not determined: the likelihood has no peak here"
AT_BOUND = "at its bound; the other errors take it as fixed"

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
    for _ in range(min(max_steps, _MOST_STEPS) if can_climb else 0):
        if _shortfall(information) < _TOL:
            break
        root = information.axes()[0]
        moved = parameters.moved(step_length * root @ (root.T @ information.slope))
        there = information_at(moved)
        if there.log_likelihood > information.log_likelihood:
            parameters, information, step_length = moved, there, 1.0
            continue
        step_length /= 4
        if step_length < _SHORTEST_STEP or _shortfall(information) < _NEAR_PEAK / 100:
            break
    is_at_peak = can_climb and _shortfall(information) < _NEAR_PEAK and not information.is_saddle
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
    for curve, of_curve, place, (size, residual_dof) in zip(
        parameters.curves,
        parameters.of_curves,
        parameters.places,
        _residual_dof(parameters, information),
        strict=False,
    ):
        outputs, U = curve.function.outputs, X[:, curve.explanatory_axes]
        # The scale was fitted to residuals that the curve had already shrunk.
        parts = of_curve.split(root[place] * np.sqrt(max(size / residual_dof, 1)))
        if curve._effects:  # A mean of groups has only so many degrees of freedom.
            share = parameters.mixture.weights[first + len(curves)]
            n_groups = share * len(Groups.of(curve._split(X)[1]).sizes)
            residual_dof = max(min(residual_dof, n_groups - 1), 1.0)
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
        curves.append(attrs.evolve(curve, uncertainty=Uncertainty(errors, notes, squares, residual_dof)))
    return Mixture(parameters.mixture.weights, (*parameters.mixture.components[:first], *curves))


def _residual_dof(parameters: MixtureParameters, information: Information) -> list[tuple[float, float]]:
    """For each curve, the points that its scatter was fitted to, and those less their coefficients."""
    curves, shared = parameters.curves, set(parameters.shared)
    sizes = information.sizes[parameters.mixture.n_background :]
    counted_twice = len(shared - {SCATTER}) * (1 - sizes / sizes.sum())
    residual_dof = sizes - [curve.function.outputs[0].n_parameters for curve in curves] + counted_twice
    if SCATTER in shared:
        sizes, residual_dof = np.full(len(curves), sizes.sum()), np.full(len(curves), residual_dof.sum())
    residual_dof = np.where([len(curve._scatter) for curve in curves], np.maximum(residual_dof, 1), np.inf)
    return list(zip(sizes.tolist(), residual_dof.tolist(), strict=True))


def _errors(
    function: FittedFunction,
    variables: Sequence[str],
    U: Array,
    directions: Directions,
    root: Array,
    ridges: Array,
) -> Iterator[tuple[float, str]]:
    is_flat = _are_flat(function, U, directions, root)
    for gradient in named_gradients(function, variables, directions.units):
        scaled, in_coordinates = gradient * directions.units, gradient @ directions.identifiable
        scaled /= np.abs(scaled).max() or 1
        reasons = {
            AT_BOUND: scaled[directions.is_at_bound],
            UNIDENTIFIABLE: scaled @ directions.unidentifiable,
            FLAT: scaled[is_flat],
            NO_PEAK: in_coordinates @ ridges / (np.abs(in_coordinates).max(initial=0) or 1) / 100,
        }
        note = next((reason for reason, shares in reasons.items() if (np.abs(shares) > _SHARE).any()), "")
        error = float(np.hypot.reduce(gradient @ root, initial=0))
        yield (error, "") if np.isfinite(error) and not note else (np.inf, note or FLAT)


def _are_flat(function: FittedFunction, U: Array, directions: Directions, root: Array) -> Mask:
    """Which numbers can go two standard errors off, while the others keep the curve within one.

    Their error bars would be false: the K of V*x/(K + x) has no upper limit on points that do not level off.
    """
    numbers, errors = numbers_of(function), np.hypot.reduce(root, axis=1, initial=0)
    is_flat = ~np.isfinite(errors)
    for i in np.flatnonzero(2 * errors > np.abs(numbers)).tolist() if not function.family.is_linear else ():
        way = 2 * root @ (root[i] / errors[i])
        changes = (_least_change(function, U, directions, numbers + side * way, i) for side in (1, -1))
        is_flat[i] |= any(change < 1 for change in changes)
    return is_flat  # type: ignore[no-any-return]


def _least_change(
    function: FittedFunction, U: Array, directions: Directions, start: Array, held: int
) -> float:
    """The squared change of the curve, in standard errors, when all numbers but one make up for that one."""
    low, high = bounds_of(function)
    if not (np.isfinite(start).all() and low[held] <= start[held] <= high[held]):
        return np.inf
    low[held] = high[held] = start[held]
    rows = directions.precisions > 0
    U, roots = U[rows], np.sqrt(directions.precisions[rows])
    values = function(U)

    def changes(numbers: Array, _: Indices) -> list[Array]:
        return [(with_numbers(function, own)(U) - values) * roots for own in numbers]

    def derivatives(numbers: Array, _: Indices) -> list[Array]:
        return [jacobian(with_numbers(function, own), U).T * roots for own in numbers]

    starts, bounds = [start, numbers_of(function)], (low, high)
    _, sums = solve_least_squares(
        changes, starts, jacobian=derivatives, bounds=bounds, max_steps=40, tol=1e-4
    )
    return float(sums.min())
