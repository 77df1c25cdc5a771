"""The slope and the observed information of the whole mixture's likelihood, by Louis's identity.

The information is what the points would give if their clusters were known, less the variance that not
knowing adds to the slope. As in nonlinear least squares, a curve is taken to be linear in its numbers.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import reduce
from itertools import combinations, pairwise, product
from operator import add
from typing import NamedTuple

import attrs
import numpy as np

from afcec._arrays import BLOCK, Array, Indices, Mask, blocks, finite, sum_by_group
from afcec.density import Mixture
from afcec.engine.problem import Problem
from afcec.family.derivatives import jacobian
from afcec.kernels.sums import NEGLIGIBLE
from afcec.regression.component import RegressionComponent
from afcec.regression.coordinates import CurveParameters, solve_constraints
from afcec.regression.errors import Errors
from afcec.regression.observations import Observations

# The step of the differences, in deviations for a curve's value.
_STEP = 1e-3
# The steps that reach across a kink, and the share by which the two curvatures differ if there is one.
_WIDENING = 250.0
_KINK = 0.25


class Information(NamedTuple):
    """Sums over some points, in the coordinates of `MixtureParameters`. Those of separate points add up."""

    log_likelihood: float
    slope: Array
    observed: Array
    complete: Array  # the diagonal of the information if the clusters were known
    sizes: Array  # the weight in each component
    free: Array | None = None  # (coordinates, any): the steps that keep shared parameters equal

    def plus(self, other: Information) -> Information:
        """The information of two sets of points."""
        return Information._make([*map(add, self[:-1], other[:-1]), self.free])

    def axes(self) -> tuple[Array, Array]:
        """A root of the covariance, and the directions along which the likelihood has no peak."""
        units, curvatures, directions = self._spectrum()
        has_peak = curvatures > 1e-7
        root = units[:, None] * directions[:, has_peak] / np.sqrt(curvatures[has_peak])
        return root, directions[:, ~has_peak]

    @property
    def is_saddle(self) -> bool:
        """Whether the likelihood clearly curves upwards in some direction."""
        return bool((self._spectrum()[1] < -0.01).any())

    def _spectrum(self) -> tuple[Array, Array, Array]:
        units = 1 / np.sqrt(np.where(self.complete > 0, self.complete, 1))
        basis = np.eye(len(units)) if self.free is None else np.linalg.qr(self.free / units[:, None])[0]
        scaled = finite(self.observed * np.outer(units, units))
        curvatures, directions = np.linalg.eigh(basis.T @ scaled @ basis)
        return units, curvatures, basis @ directions


@attrs.frozen(eq=False)
class MixtureParameters:
    """A mixture's coordinates: those of each regression, and then the log-odds of the shares."""

    mixture: Mixture
    of_curves: tuple[CurveParameters, ...]
    has_odds: Mask  # all components but the largest, and an empty background
    shared: tuple[str, ...]

    @classmethod
    def of(
        cls, mixture: Mixture, problem: Problem, weights: Array, shared: tuple[str, ...]
    ) -> MixtureParameters:
        """The coordinates that suit a problem's points, with these weights."""
        X, first = problem.X, mixture.n_background
        shares = mixture.responsibilities(X, weights, problem.groups, problem.known)
        with np.errstate(all="ignore"):
            of_curves = tuple(
                CurveParameters.of(c, X, own, weights)
                for c, own in zip(_curves(mixture), shares[first:], strict=True)
            )
        has_odds = (shares @ weights > 1e-3) & (not mixture.is_gated)  # A gate is taken as known.
        has_odds[mixture.weights.argmax()] = False
        return cls(mixture, of_curves, has_odds, shared)

    @property
    def curves(self) -> tuple[RegressionComponent, ...]:
        """The components, without a background."""
        return _curves(self.mixture)

    @property
    def places(self) -> list[slice]:
        """Where each curve's coordinates lie, and last the odds."""
        widths = [sum(of_curve.widths) for of_curve in self.of_curves]
        ends = np.cumsum([0, *widths, self.has_odds.sum()]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def moved(self, step: Array) -> MixtureParameters:
        """The same coordinates about the mixture that a step leads to."""
        *places, odds = self.places
        shares = self.mixture.weights.copy()
        shares[self.has_odds] *= np.exp(step[odds].clip(-5, 5))
        curves = [
            of_curve.moved(c, step[place])
            for of_curve, c, place in zip(self.of_curves, self.curves, places, strict=True)
        ]
        backgrounds = self.mixture.components[: self.mixture.n_background]
        return attrs.evolve(self, mixture=Mixture(shares / shares.sum(), (*backgrounds, *curves)))

    def information(
        self, X: Array, weights: Array, groups: Indices | None = None, known: Indices | None = None
    ) -> Information:
        """The sums over some points. Groups must be whole."""
        if groups is None and known is None and len(X) > BLOCK:
            parts = (self.information(X[rows], weights[rows]) for rows in blocks(len(X), BLOCK))
            return reduce(Information.plus, parts)
        mixture, (*places, odds) = self.mixture, self.places
        shares, _, loss = mixture.expectation(X, weights, groups, known)
        # A unit is what has one cluster: a row, or a group.
        unit_shares = shares if groups is None else shares[:, np.unique(groups, return_index=True)[1]]
        counts = weights if groups is None else np.ones(unit_shares.shape[1])
        complete, missing = np.zeros((2, odds.stop, odds.stop))
        mean_scores = np.zeros((odds.stop, len(counts)))
        free = mixture.weights[self.has_odds]
        complete[odds, odds] = counts.sum() * (np.diag(free) - np.outer(free, free))
        for position, own in enumerate(unit_shares):
            # The slope of each unit's log-likelihood if it were this component's, by the odds and its curve.
            by_odds = (np.flatnonzero(self.has_odds) == position) - free
            scores, columns = np.outer(by_odds, np.ones(len(counts))), np.r_[odds]
            if (i := position - mixture.n_background) >= 0:
                with np.errstate(all="ignore"):
                    derivatives = _derivatives_by_group if self.curves[i]._effects else _derivatives
                    by_curve, curvature = derivatives(
                        self.curves[i], self.of_curves[i], X, shares[position] * weights
                    )
                complete[places[i], places[i]] = curvature
                if groups is not None:
                    by_curve = sum_by_group(by_curve * weights, groups).reshape(-1, len(counts))
                scores, columns = np.vstack([by_curve, scores]), np.r_[places[i], odds]
            mean_scores[columns] += scores * own
            missing[np.ix_(columns, columns)] += (scores * (own * counts)) @ scores.T
        missing -= (mean_scores * counts) @ mean_scores.T
        slope, observed = mean_scores @ counts, complete - missing
        return Information(-loss, slope, observed, complete.diagonal(), shares @ weights, self._free_steps())

    def _free_steps(self) -> Array | None:
        if not self.shared:
            return None
        *places, odds = self.places
        gradients = defaultdict[str, list[Array]](list)
        for curve, of_curve, place in zip(self.curves, self.of_curves, places, strict=True):
            for name, own in of_curve.gradients(curve, self.shared).items():
                gradients[name].append(np.pad(own, (place.start, odds.stop - place.stop)))
        gaps = [np.diff(own, axis=0) for own in gradients.values()]
        constraints = np.vstack([np.zeros((0, odds.stop)), *gaps])
        return solve_constraints(constraints, np.zeros(len(constraints)))[1]

    def smoothed(self, information: Information) -> Information:
        """Add what the families' smoothing penalties tell."""
        observed = information.observed.copy()
        for of_curve, place in zip(self.of_curves, self.places, strict=False):
            parts = of_curve.split(np.arange(place.start, place.stop))
            for each, rows in zip(of_curve.directions, parts, strict=False):
                root = each.smoothing @ each.identifiable
                observed[np.ix_(rows, rows)] += root.T @ root
        added = (observed - information.observed).diagonal()
        return information._replace(observed=observed, complete=information.complete + added)


def _curves(mixture: Mixture) -> tuple[RegressionComponent, ...]:
    return mixture.components[mixture.n_background :]  # type: ignore[return-value]


def _derivatives(
    component: RegressionComponent, of_curve: CurveParameters, X: Array, weights: Array
) -> tuple[Array, Array]:
    """The slope (m, n) of each point's log-density, and minus the weighted sum of its curvature (m, m)."""
    rows = np.flatnonzero(weights > NEGLIGIBLE)
    law, r = component._law, len(of_curve.directions)
    U, observed = component._split(X[rows])
    values = component._values(U)
    steps = _steps(law, component._scatter[None], observed, values)

    def log_density(perturbations: Array) -> Array:
        """After moving each response's value, and each free number of the scatter, by so many steps."""
        scatter, shift = component._scatter.copy(), perturbations[:r, None] * steps
        scatter[of_curve.free_scatter] += _STEP * perturbations[r:]
        return law.log_density(scatter[None], observed, values + shift)[0]  # type: ignore[no-any-return]

    # The steps that each coordinate amounts to, at each point.
    outputs = zip(component.function.outputs, of_curve.directions, steps[0], strict=True)
    rates = [(jacobian(function, U) @ each.identifiable).T / step for function, each, step in outputs]
    rates += [np.full((1, len(rows)), 1 / _STEP)] * len(of_curve.free_scatter)
    axes, centre = np.eye(len(rates)), log_density(np.zeros(len(rates)))
    up, down = (np.array([log_density(sign * axis) for axis in axes]) for sign in (1, -1))
    hessian = {(a, a): up[a] + down[a] - 2 * centre for a in range(len(rates))}
    for a, b in combinations(range(len(rates)), 2):
        both = _second_difference(log_density, axes[a] + axes[b], centre)
        hessian[a, b] = hessian[b, a] = (both - hessian[a, a] - hessian[b, b]) / 2
    gradient = (up - down) / 2
    # Fisher's information, as in glm. A count of 0 gives no curvature, and a far response a negative one.
    if law.law.is_discrete or law.has_deviance:
        scores, precisions = law.scoring(component._scatter[None], observed, values)
        gradient[:r] = (scores * steps)[0]
        for a, b in product(range(r), range(len(rates))):
            hessian[a, b] = hessian[b, a] = -(a == b) * (precisions * steps**2)[0, a]
    else:
        for a in range(r):
            # A law such as Laplace's has all its curvature at one point, which only a wide step sees.
            wide = _second_difference(log_density, _WIDENING * axes[a], centre) / _WIDENING**2
            if abs(weights[rows] @ (hessian[a, a] - wide)) > _KINK * abs(weights[rows] @ wide):
                hessian[a, a] = wide
    curvature = [
        [(ours * (weights[rows] * hessian[a, b])) @ theirs.T for b, theirs in enumerate(rates)]
        for a, ours in enumerate(rates)
    ]
    derivatives = np.zeros((sum(of_curve.widths), len(X)))
    derivatives[:, rows] = np.vstack([rate * slope for rate, slope in zip(rates, gradient, strict=True)])
    return derivatives, -np.block(curvature)


def _derivatives_by_group(
    component: RegressionComponent, of_curve: CurveParameters, X: Array, weights: Array
) -> tuple[Array, Array]:
    """`_derivatives` under random effects. As in nlme, the spreads and the scatter are taken as known."""
    model = component._grouped(*component._split(X))
    informations, scores = model.normal_equations(model.linearised(), of_curve.directions[0].identifiable)
    shares = model.groups.mean(weights)
    scores[shares < NEGLIGIBLE] = 0
    return model.groups.spread(scores).T, np.tensordot(shares, informations, 1)


def _steps(law: Errors, scatter: Array, observed: Observations, values: Array) -> Array:
    """A small change in each value, which is exact in floating point however precise the data."""
    steps = np.maximum(_STEP * law.deviations(scatter, observed, values), 4 * np.spacing(np.abs(values)))
    return (values + steps) - values  # type: ignore[no-any-return]


def _second_difference(function: Callable[[Array], Array], step: Array, centre: Array) -> Array:
    return function(step) + function(-step) - 2 * centre
