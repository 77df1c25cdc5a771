"""The paper's cluster: some axes are a function of the others."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import attrs
import numpy as np

from afcec._arrays import Array, centred, spread_evenly
from afcec.density import Component, Gaussian
from afcec.engine.candidates.base import FLAT, Candidate, Fit, Layout, Members, Summary, best_of
from afcec.family import Constant, FitError, FittedFunction, FunctionFamily, least_squares
from afcec.family.precision import OriginError

_PILOT = 1024
# A cluster's final function is searched for on this many points, and then refitted to all.
_FINAL_ROWS = 20_000


@attrs.frozen
class Bent(Candidate):
    """A Gaussian bent along a family's function of some axes."""

    family: FunctionFamily
    explanatory_axes: tuple[int, ...]
    dependent_axes: tuple[int, ...]
    n_coefficients: int  # for each dependent axis

    @classmethod
    def on(
        cls, X: Array, family: FunctionFamily, dependent: Sequence[int], names: Sequence[str] | None
    ) -> Bent:
        """The candidate for these dependent axes. Raises FitError if the family cannot serve them."""
        explanatory = tuple(axis for axis in range(X.shape[1]) if axis not in dependent)
        family, pilot = family if explanatory else Constant(), X[spread_evenly(len(X), _PILOT)]
        if names is not None:
            family = family.for_columns([names[i] for i in explanatory], [names[i] for i in dependent])
        u, y = pilot[:, explanatory], pilot[:, dependent[0]]
        try:  # Only a fit can count the coefficients, since a basis may be redundant.
            count = family.rough_fit(u, y).n_parameters
        except FitError:
            count = family.fit(u, y).n_parameters  # It tries harder, and says more if it fails.
        except IndexError as error:
            error.add_note(
                f"A family sees only the explanatory columns, and here there are {len(explanatory)}."
            )
            raise
        return cls(family, explanatory, tuple(dependent), math.ceil(count))

    @property
    def min_size(self) -> int:
        return max(self.n_coefficients, len(self.explanatory_axes)) + len(self.dependent_axes)

    @property
    def n_parameters(self) -> int:
        q, r = len(self.explanatory_axes), len(self.dependent_axes)
        return 1 + q * (q + 3) // 2 + r * (r + 1) // 2 + r * self.n_coefficients

    @property
    def layout(self) -> Layout | None:
        return (
            Layout(self.family, self.explanatory_axes, self.dependent_axes)
            if self.family.has_fixed_span
            else None
        )

    def fit(self, members: Members, earlier: Component | None) -> Fit | None:
        return best_of(self.along(function, members) for function in self._functions(members, earlier))

    def layout_of(self, component: Component) -> Layout | None:
        is_ours = isinstance(component, Component) and component.dependent_axes == self.dependent_axes
        if not (is_ours and self.layout and _is_same(component.family, self.family)):
            return None
        return self.layout._replace(family=component.function.family)

    def fit_summary(self, summary: Summary, members: Members) -> Fit:
        coefficients, intercept, freedom = least_squares.solve(
            summary.design, summary.targets, members.weights, has_intercept=summary.family.has_intercept
        )
        residuals, r = summary.targets - summary.design @ coefficients - intercept, len(intercept)
        outputs = slice(None) if r > 1 else 0
        function = FittedFunction(summary.family, coefficients[:, outputs], intercept[outputs], freedom * r)
        return self._with_gaussians(function, summary.explanatory, residuals, members.weights, members, 0)

    def _functions(self, members: Members, earlier: Component | None) -> Iterator[FittedFunction]:
        u, y = self._split(members.X)
        with suppress(FitError, np.linalg.LinAlgError):
            if earlier is None:
                yield self.family.rough_fit(u, y, members.weights)
            else:
                yield self.family.refit(earlier.function, u, y, members.weights)
        # A fit that is not an exact minimiser may be worse than the last one.
        if earlier is not None and not self.family.has_fixed_span:
            yield earlier.function

    def final_fit(self, members: Members, earlier: Component) -> Fit | None:
        if type(self.family).rough_fit is FunctionFamily.rough_fit:
            return None
        (u, y), rows = self._split(members.X), spread_evenly(len(members.X), _FINAL_ROWS)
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

    def _split(self, X: Array) -> tuple[Array, Array]:
        """The arguments of a family's fit."""
        y = X[:, self.dependent_axes]
        return X[:, self.explanatory_axes], y[:, 0] if y.shape[1] == 1 else y

    def along(self, function: FittedFunction, members: Members) -> Fit | None:
        """The best Gaussian along a given function."""
        along, across = list(self.explanatory_axes), list(self.dependent_axes)
        u, y, weights, floor = members.X[:, along], members.X[:, across], members.weights, members.floor
        residuals = y - function(u).reshape(y.shape)
        # A residual whose square would overflow is as good as undefined.
        covered = (np.abs(residuals) < 1e150 * np.sqrt(np.minimum(floor[across], 1))).all(axis=1)
        uncovered = len(y) - int(np.count_nonzero(covered))
        if uncovered == len(y):
            return None
        if uncovered:
            u, residuals, weights = u[covered], residuals[covered], weights[covered]
        extent = np.array([u.min(axis=0), u.max(axis=0)])
        return self._with_gaussians(function, u, residuals, weights, members, uncovered, extent)

    def _with_gaussians(
        self,
        function: FittedFunction,
        u: Array,
        residuals: Array,
        weights: Array,
        members: Members,
        uncovered: int,
        extent: Array | None = None,
    ) -> Fit:
        along, across, floor = list(self.explanatory_axes), list(self.dependent_axes), members.floor
        spread, mean = centred(u, weights)
        explanatory, h_along = Gaussian.around(mean, spread, weights, floor[along])
        residual, h_across = Gaussian.around(np.zeros(len(across)), residuals, weights, floor[across])
        if function.n_axes is None:
            function = attrs.evolve(function, n_axes=len(along))
        component = Component(
            self.family,
            self.dependent_axes,
            function,
            explanatory,
            residual,
            members.feature_names,
            None,
            extent,
        )
        fit = members.fit(component, h_along + h_across, uncovered)
        floor_share = len(along) - 2 * (h_along - explanatory.log_normaliser)
        return attrs.evolve(fit, is_flat=True) if floor_share > FLAT else fit


def _is_same(a: FunctionFamily, b: FunctionFamily) -> bool:
    """Whether two families are equal, even if their class does not define equality."""
    return a == b or (type(a) is type(b) and not attrs.has(type(a)) and repr(vars(a)) == repr(vars(b)))
