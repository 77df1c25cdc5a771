"""The final estimates, by Newton's method, and their standard errors.

EM slows to a crawl at its end, and has seen only a sample of a large input. Newton's steps mend both, from
the information that the standard errors need in any case.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array, Mask, triangular_factor
from afcec.density import Mixture
from afcec.density.uncertainty import UNIDENTIFIABLE, Uncertainty, explained, with_profiles
from afcec.engine.problem import Problem
from afcec.engine.sources import Source
from afcec.family import FunctionFamily
from afcec.family.derivatives import bounds_of, in_parts, named_gradients, named_values, numbers_of
from afcec.family.profiles import is_by_chance
from afcec.family.projection import VariableProjection
from afcec.regression.component import SCATTER, RegressionComponent
from afcec.regression.coordinates import Directions
from afcec.regression.deviance import as_likelihood
from afcec.regression.errors import Errors
from afcec.regression.information import Information, MixtureParameters
from afcec.regression.observations import Observations
from afcec.regression.series import effective_size

_MOST_STEPS = 10
# In nats: the gain that is worth a step, and the gain within which a fit counts as being at its peak.
_TOL = 1e-7
_NEAR_PEAK = 0.1
# A step that fails is tried shorter, down to this share of its length.
_SHORTEST_STEP = 0.05
NO_PEAK = "not determined: the likelihood has no peak here"
AT_BOUND = "at its bound; the other errors take it as fixed"
SHARED = "shared"
SEPARATED = "not determined: x separates the responses, so any steeper curve fits as well"
CONSTANT = "flat: a constant fits these points about as well"

# A curve is flat unless an F test rejects a constant at this level.
_LEVEL = 0.01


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
    counts = [curve.function.outputs[0].n_parameters for curve in parameters.curves]
    has_scatter = [len(curve._scatter) for curve in parameters.curves]
    sizes, dofs = residual_dof(information.sizes[first:], counts, parameters.shared, has_scatter)
    pooled = np.array(
        residual_dof(information.sizes[first:], counts, {*parameters.shared, SCATTER}, has_scatter)
    )
    curves: list[RegressionComponent] = []
    for i, (curve, of_curve, place) in enumerate(
        zip(parameters.curves, parameters.of_curves, parameters.places, strict=False)
    ):
        (U, observed), variables = curve._split(X), curve._names(curve.explanatory_axes)
        names = list(named_values(curve.function.outputs[0], variables))
        is_shared = np.array([name in parameters.shared for name in names], bool)
        size, dof = np.where(is_shared, pooled[:, i, None], [[sizes[i]], [dofs[i]]])
        # The scale was fitted to residuals that the curve had already shrunk.
        inflations, band_dof = np.sqrt(np.maximum(size / dof, 1))[:, None], dofs[i]
        n_groups = np.where(is_shared, 1, parameters.mixture.weights[first + i])
        n_groups = n_groups * len(curve._grouped(U, observed).groups.sizes) if curve._effects else n_groups
        if curve.autocorrelation:
            size = effective_size(size, n_groups, curve.autocorrelation)
            dof, band_dof = np.minimum(dof, size), min(band_dof, size.min())
            inflations = np.sqrt(1 + counts[i] / dof)[:, None]
        if curve._effects and curve.spreads:  # What varies is a mean of groups. The rest is seen within them.
            varies = np.isin(names, curve._effects.names) | (not set(curve._effects.names) <= set(names))
            dof = np.maximum(np.where(varies, np.minimum(dof, n_groups - 1), dof - n_groups + 1), 1)
            band_dof = min(band_dof, max(n_groups.min() - 1, 1))
        parts = of_curve.split(root[place]), of_curve.split(ridges[place])
        roots = [each.identifiable @ part for each, part in zip(of_curve.directions, parts[0], strict=False)]
        is_profiled = ~is_shared & (curve._effects is None)
        with np.errstate(all="ignore"):
            found = [
                _errors(curve, number, X, each, own, ridge, inflations, is_profiled, dofs[i])
                for number, (each, own, ridge) in enumerate(
                    zip(of_curve.directions, roots, parts[1], strict=False)
                )
            ]
        errors, notes, loadings, limits = map(np.concatenate, zip(*found, strict=True))
        notes[(notes == "") & np.tile(is_shared, len(found))] = SHARED
        # A square root is all that a band needs.
        squares = [triangular_factor(own.T).T * np.sqrt(max(sizes[i] / dofs[i], 1)) for own in roots]
        tables = loadings, loadings.shape[1], limits, np.tile(dof, len(found))
        known = Uncertainty(errors, tuple(notes), squares, float(band_dof), *tables)
        curves.append(attrs.evolve(curve, uncertainty=known))
    return Mixture(parameters.mixture.weights, (*parameters.mixture.components[:first], *curves))


def residual_dof(sizes: Array, counts: Any, shared: Collection[str], has_scatter: Any) -> tuple[Array, Array]:
    """For curves of these sizes and counts of coefficients: the points behind each scatter, and its dof."""
    counted_twice = len(set(shared) - {SCATTER}) * (1 - sizes / sizes.sum())
    dof = sizes - counts + counted_twice
    if SCATTER in shared:
        sizes, dof = np.full(len(sizes), sizes.sum()), np.full(len(sizes), dof.sum())
    return sizes, np.where(has_scatter, np.maximum(dof, 1), np.inf)


def _errors(
    curve: RegressionComponent,
    response: int,
    X: Array,
    directions: Directions,
    root: Array,
    ridges: Array,
    inflations: Array,
    is_profiled: Mask,
    dof: float,
) -> tuple[Array, ...]:
    """The errors, the notes, the loadings and the limits of the parameters of one response's function."""
    function = curve.function.outputs[response]
    gradients = named_gradients(function, curve._names(curve.explanatory_axes), directions.units)
    scaled, in_coordinates = (
        table / np.abs(table).max(axis=1, keepdims=True, initial=1e-300)
        for table in (gradients * directions.units, gradients @ directions.identifiable)
    )
    reasons = {
        AT_BOUND: scaled * directions.is_at_bound,
        UNIDENTIFIABLE: scaled @ directions.unidentifiable,
        NO_PEAK: in_coordinates @ ridges / 100,
    }
    errors, notes = explained(loadings := gradients @ root * inflations, reasons)
    (squares, likelihood), numbers = (
        _problems(curve, response, X, directions.precisions),
        numbers_of(function),
    )
    can_shuffle = squares.n_nonlinear and is_profiled.all() and not curve._law.law.shares
    is_separated = are_certain(curve._law, curve.log_density(X[directions.precisions > 0]).sum())
    if is_separated or (can_shuffle and is_by_chance(squares, numbers)):
        errors[:], notes[:] = np.inf, SEPARATED if is_separated else CONSTANT
        return errors, notes, loadings, np.full((len(errors), 2), np.nan)
    wanted = np.where(is_profiled & (notes != NO_PEAK), errors, np.nan)
    (limits,) = with_profiles(
        likelihood, numbers[None], gradients, wanted[None], notes[None], np.array([dof])
    )
    return np.where(np.isnan(wanted), errors, wanted), notes, loadings, limits


def _problems(curve: RegressionComponent, response: int, X: Array, weights: Array) -> tuple[Any, Any]:
    """A function's least squares under these weights, and the problem whose profile is its likelihood's."""
    (U, observed), weights = curve._split(X[weights > 0]), weights[None, weights > 0]
    function, scatter, values = curve.function.outputs[response], curve._scatter[None], curve._values(U)
    residuals, precisions = curve._law.working(scatter, observed, values)
    targets = (values + residuals)[:, response]
    squares = VariableProjection(in_parts(function), U[None], targets, weights, bounds_of(function))
    counts = weights / precisions[:, response]
    return squares, as_likelihood(squares, curve._law, scatter, observed.side_by_side(1), counts)


def are_certain(errors: Errors, log_likelihoods: Any) -> Any:
    """Whether curves leave nothing to chance, as a step from 0 to 1 does under complete separation."""
    return errors.law.is_discrete & (np.abs(log_likelihoods) < _NEAR_PEAK)


def are_constant(
    curve: RegressionComponent,
    scatter: Array,
    observed: Observations,
    values: Array,
    weights: Array,
    dof: Any,
) -> Any:
    """Whether k curves like a nonlinear one, with values (k, r, n), differ from a constant only by chance."""
    from scipy.special import fdtrc

    law, function, weights = curve._law, curve.function, weights[:, None]
    means = np.average(values, -1, np.broadcast_to(weights, values.shape), keepdims=True) + 0 * values
    # A count's variance is taken at the constant, since a row that a curve makes certain would outweigh all.
    precisions = weights / law.deviations(scatter, observed, means if law.law.is_discrete else values) ** 2
    level = np.average(values, -1, precisions + 1e-300, keepdims=True)
    # The deviations were fitted to residuals that the curve had already shrunk.
    squares = np.sum(precisions * (values - level) ** 2, axis=-1) * np.minimum(dof / weights.sum(axis=-1), 1)
    count = max(len(numbers_of(function.outputs[0])) - 1, 1)
    p_values = fdtrc(count, np.minimum(dof, 1e9), squares / count)
    return (p_values > _LEVEL).all(axis=1) & (not function.family.is_linear)
