"""The paper's cluster: some axes are a function of the others."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, Self

import attrs
import numpy as np

from afcec._arrays import Array, Mask, covariance_root, spread_evenly
from afcec.density import Component, FlooredGaussian
from afcec.density.component import count_gaussian_parameters
from afcec.engine.candidates.base import Candidate, Fit, Hypotheses, Layout, Members, Pricing, Spread, best_of
from afcec.engine.candidates.frozen import SurrogateTable, frozen_forms
from afcec.family import Constant, FitError, FittedFunction, FunctionFamily, least_squares
from afcec.family.batches import Batch
from afcec.family.least_squares import Moments
from afcec.family.precision import OriginError
from afcec.kernels.fit import FLAT

_PILOT = 1024
# The steps that a nonlinear hypothesis takes towards its points.
_HYPOTHESIS_STEPS = 4
# A cluster's final function is searched for on this many points, and then refitted to all.
FINAL_ROWS = 20_000


@attrs.frozen
class Bent(Candidate):
    """A Gaussian bent along a family's function of some axes."""

    family: FunctionFamily
    explanatory_axes: tuple[int, ...]
    dependent_axes: tuple[int, ...]
    n_coefficients: int  # for each dependent axis
    n_frozen: int = 0  # in a surrogate, the parameters of the candidate that it stands for, but holds fixed

    @classmethod
    def on(
        cls, X: Array, family: FunctionFamily, dependent: Sequence[int], names: Sequence[str] | None
    ) -> Self:
        """The candidate for these dependent axes. Raises FitError if the family cannot serve them."""
        explanatory = tuple(axis for axis in range(X.shape[1]) if axis not in dependent)
        family = family if explanatory else Constant()
        if names is not None:
            family = family.for_columns([names[i] for i in explanatory], [names[i] for i in dependent])
        pilot = X[spread_evenly(len(X), _PILOT)]
        count = count_coefficients(family, pilot[:, explanatory], pilot[:, dependent[0]])
        return cls(family, explanatory, tuple(dependent), count)

    @property
    def min_size(self) -> int:
        return max(self.n_coefficients, len(self.explanatory_axes)) + len(self.dependent_axes)

    @property
    def n_parameters(self) -> int:
        return self._n_gaussian_parameters + len(self.dependent_axes) * self.n_coefficients

    @property
    def _n_gaussian_parameters(self) -> int:
        q, r = len(self.explanatory_axes), len(self.dependent_axes)
        return 1 + self.n_frozen + count_gaussian_parameters(q, r)

    @property
    def layout(self) -> Layout | None:
        if not self.family.has_fixed_span:
            return None
        return Layout(self.family, self.explanatory_axes, self.dependent_axes, self._n_gaussian_parameters)

    def fit(self, members: Members, earlier: Component | None) -> Fit | None:
        return best_of(self.along(function, members) for function in self._functions(members, earlier))

    def stands_across(self, component: Component) -> bool:
        steps = np.eye(component.manifold_dim, len(component.feature_names))
        places = component.from_standard(np.vstack([0 * steps, steps, -steps]))[:, self.dependent_axes]
        rise = np.ptp(places, axis=0) / 2 if len(places) else np.inf  # over one deviation along the shape
        return bool((rise**2 < component.residual_covariance.diagonal()).any())

    def surrogates(self, table: SurrogateTable) -> Sequence[Self]:
        if self.layout:
            return [self]
        u, y = table.X[table.pilot][:, self.explanatory_axes], table.X[table.pilot, self.dependent_axes[-1]]
        return [
            attrs.evolve(
                self,
                family=form,
                n_coefficients=self.n_coefficients - len(form.shape),
                n_frozen=self.n_frozen + len(form.shape) * len(self.dependent_axes),
            )
            for form in frozen_forms(self.family, u, y, table.regions)
        ]

    @property
    def minimal_sample_sizes(self) -> range:
        return range(self.n_coefficients, self.n_coefficients + bool(self.explanatory_axes))

    def hypothesise(self, X: Array, units: Array, inliers: Mask, earlier: Sequence[Any]) -> Hypotheses:
        along, across = list(self.explanatory_axes), list(self.dependent_axes)
        u, y = X[:, along], X[:, across].T
        shapes, distances = function_hypotheses(self.family, u, y, units[across, None], inliers, earlier)
        log_unit = float(np.log(units[along + across]).sum())
        return Hypotheses(shapes, distances, len(across), u / units[along], len(along), log_unit)

    def layout_of(self, component: Component) -> Layout | None:
        is_ours = isinstance(component, Component) and component.dependent_axes == self.dependent_axes
        if not (is_ours and self.layout and _is_same(component.family, self.family)):
            return None
        return self.layout._replace(family=component.function.family)

    def fit_moments(self, moments: Moments, layout: Layout, pricing: Pricing) -> Fit:
        mean, root = moments.mean, moments.covariance_root
        q, r = len(self.explanatory_axes), len(self.dependent_axes)
        coefficients, intercept, freedom = least_squares.solve_moments(
            mean[q:], root[:, q:], r, has_intercept=layout.family.has_intercept
        )
        # The residuals scatter about their mean, and without an intercept that mean is not zero.
        rows = np.vstack([mean, root])
        residuals = rows[:, -r:] - rows[:, q:-r] @ coefficients
        residuals[0] -= intercept
        outputs = slice(None) if r > 1 else 0
        function = FittedFunction(layout.family, coefficients[:, outputs], intercept[outputs], freedom * r, q)
        spread = Spread.of(mean[:q], root[:, :q], pricing.floor[list(self.explanatory_axes)])
        return self._with_gaussians(function, spread, residuals, moments.size, pricing)

    def _functions(self, members: Members, earlier: Component | None) -> Iterator[FittedFunction]:
        u, y = self._split(members)
        is_fitted = False
        with suppress(FitError, np.linalg.LinAlgError):
            if earlier is None:
                yield self.family.rough_fit(u, y, members.weights)
            else:
                yield self.family.refit(earlier.function, u, y, members.weights)
            is_fitted = True
        # A fit that is not an exact minimiser may be worse than the last one. A trial can take that risk.
        if earlier is not None and not self.family.has_fixed_span and not (members.approximate and is_fitted):
            yield earlier.function

    @property
    def is_rough(self) -> bool:
        return self.family._is_rough

    def final_fit(self, members: Members, earlier: Component) -> Fit | None:
        (u, y), rows = self._split(members), spread_evenly(len(members.X), FINAL_ROWS)
        try:
            function = self.family.fit(u[rows], y[rows], members.weights[rows])
        except OriginError as refusal:
            shifted = members.X.copy()
            shifted[:, self.explanatory_axes] -= refusal.origin
            fit = self.along(refusal.function, attrs.evolve(members, X=shifted))
            return fit and attrs.evolve(fit, refusal=refusal)
        except FitError:
            return None
        if len(rows) < len(u):
            function = self.family.refit(function, u, y, members.weights)
        return self.along(function, members)

    def _split(self, members: Members) -> tuple[Array, Array]:
        """The arguments of a family's fit."""
        u, y = members.columns(self.explanatory_axes, self.dependent_axes)
        return u, y[:, 0] if y.shape[1] == 1 else y

    def along(self, function: FittedFunction, members: Members) -> Fit | None:
        """The best Gaussian along a given function."""
        u, y = members.columns(self.explanatory_axes, self.dependent_axes)
        residuals = y - function(u).reshape(y.shape)
        # A residual whose square would overflow is as good as undefined.
        largest = 1e150 * np.sqrt(np.minimum(members.floor[list(self.dependent_axes)], 1))
        covered = (np.abs(residuals) < largest).all(axis=1)
        uncovered = len(y) - int(np.count_nonzero(covered))
        if uncovered == len(y):
            return None
        if function.n_axes is None:
            function = attrs.evolve(function, n_axes=u.shape[1])
        own = members
        if uncovered:
            own = attrs.evolve(members, X=members.X[covered], weights=members.weights[covered])
            residuals = residuals[covered]
        spread, root = own.spread(self.explanatory_axes), covariance_root(residuals, own.weights)
        return self._with_gaussians(function, spread, root, members.size, members, uncovered)

    def _with_gaussians(
        self,
        function: FittedFunction,
        spread: Spread,
        root: Array,
        size: float,
        pricing: Pricing,
        uncovered: int = 0,
    ) -> Fit:
        """Complete a function, given its arguments' spread and a root of its residuals' covariance."""
        along, zero = spread.gaussian, np.zeros(len(self.dependent_axes))
        across = FlooredGaussian.clamped(zero, root, pricing.floor[list(self.dependent_axes)])
        names = pricing.feature_names
        component = Component(
            self.family, self.dependent_axes, function, along, across, names, None, spread.extent
        )
        entropy = spread.entropy + across.cross_entropy(zero, root)
        penalty = pricing.penalty(component.n_parameters + 1)
        variance_from_floor = len(along.mean) - 2 * (spread.entropy - along.log_normaliser)
        is_floored = along.is_clamped or across.is_clamped
        return Fit(component, size, entropy, penalty, uncovered, variance_from_floor > FLAT, is_floored)


def graphs(family: FunctionFamily, d: int, n_coefficients: int) -> list[Bent]:
    """A candidate for each of d axes as a function of the others, if there are any others."""
    axes = tuple(range(d))
    return [Bent(family, axes[:i] + axes[i + 1 :], (i,), n_coefficients) for i in axes if d > 1]


def function_hypotheses(
    family: FunctionFamily, U: Array, y: Array, units: Array, inliers: Mask, earlier: Sequence[Any]
) -> tuple[Sequence[Any], Array]:
    """Fit responses (r, n), in `units` that broadcast to them. Returns the functions and the distances."""
    if family.is_linear and not family.has_fixed_span:  # Rough shapes can share their knots.
        family = family.adapt(U, np.ones(len(U)))
    batch, (g, n), r = Batch.of(family, U), inliers.shape, len(y)
    if not earlier:
        starts = [batch.starts(response, g) for response in y]
        earlier = starts[0] if r == 1 else [start[i] for i in range(g) for start in starts]
    weights = inliers[:, None] * np.broadcast_to((units.min(axis=1, keepdims=True) / units) ** 2, y.shape)
    functions, values = batch.refit(earlier, np.tile(y, (g, 1)), weights.reshape(-1, n), _HYPOTHESIS_STEPS)
    errors = (y - values.reshape(g, r, n)) / units
    return functions, np.sqrt(np.einsum("grn,grn->gn", errors, errors))


def count_coefficients(family: FunctionFamily, u: Array, y: Array) -> int:
    """A function's coefficients, for data like this. Only a fit can count them: a basis may be redundant."""
    return math.ceil(pilot_fit(family, u, y).n_parameters)


def pilot_fit(family: FunctionFamily, u: Array, y: Array) -> FittedFunction:
    """A quick fit to a few of the points. Raises FitError if the family cannot serve them."""
    rows = spread_evenly(len(y), _PILOT)
    try:
        return family.rough_fit(u[rows], y[rows])
    except FitError:  # The careful fit tries harder, and says more if it fails.
        return family.fit(u[rows], y[rows])
    except IndexError as error:
        error.add_note(f"A family sees only the explanatory columns, and here there are {u.shape[1]}.")
        raise


def _is_same(a: FunctionFamily, b: FunctionFamily) -> bool:
    """Whether two families are equal, even if their class does not define equality."""
    return a == b or (type(a) is type(b) and not attrs.has(type(a)) and repr(vars(a)) == repr(vars(b)))
