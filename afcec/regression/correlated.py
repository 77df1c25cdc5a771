"""The errors of several responses under a law's elliptical form, so that they may be correlated."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.density.law import ErrorLaw, inverse_cdf
from afcec.family.base import implements
from afcec.regression.errors import Errors
from afcec.regression.observations import Observations

_LINK = ""
_RADII = np.geomspace(1e-6, 1e7, 8001)


@attrs.frozen
class CorrelatedErrors(Errors):
    """The law has one scale or share. Each response's is that of its error given the earlier responses.

    A scatter holds those, then the r(r - 1)/2 links that take the earlier errors out of each, and then the
    shapes, which the responses have in common.
    """

    @cached_property
    def _layout(self) -> list[tuple[str, int]]:
        size, *shapes = self._names
        r = len(self.least)
        return [(size, i) for i in range(r)] + [(name, 0) for name in [_LINK] * (r * (r - 1) // 2) + shapes]

    def _range(self, name: str, response: int) -> tuple[float, float]:
        return (-np.inf, np.inf) if name == _LINK else super()._range(name, response)

    def _first(self, name: str, level: float) -> Any:
        return 0.0 if name == _LINK else super()._first(name, level)

    def _links(self, scatter: Array) -> Array:
        r = len(self.least)
        links = np.tile(np.eye(r), (*scatter.shape[:-1], 1, 1))
        links[..., *np.tril_indices(r, -1)] = scatter[..., r : r * (r + 1) // 2]
        return links

    def _log_radial(self, scatter: Array, squares: Array) -> Array:
        shapes = {name: own for name, own in self.parameters(scatter).items() if name in self.law.shapes}
        return self.law.log_radial(squares, len(self.least), **shapes)

    def standardised(self, scatter: Array, observed: Observations, values: Array) -> Array:
        return self._links(scatter) @ super().standardised(scatter, observed, values)

    def log_density(self, scatter: Array, observed: Observations, values: Array) -> Array:
        deviations = self.law.deviation(values, **self._arguments(scatter, observed))
        squares = np.sum((self._links(scatter) @ ((observed.y - values) / deviations)) ** 2, axis=-2)
        return self._log_radial(scatter, squares) - np.log(deviations).sum(axis=-2)  # type: ignore[no-any-return]

    def _unlinked(self, scatter: Array) -> Array:
        """The scatter of each response by itself."""
        alone = scatter.copy()
        alone[: len(self.least)] += np.log(np.linalg.norm(np.linalg.inv(self._links(scatter)), axis=1))
        return alone

    def marginals(self, scatter: Array) -> dict[str, Array]:
        return self.parameters(self._unlinked(scatter))

    def quantile(self, probability: Any, scatter: Array, observed: Observations, values: Array) -> Array:
        return super().quantile(probability, self._unlinked(scatter), observed, values)

    def sample(
        self, scatter: Array, observed: Observations, values: Array, rng: np.random.Generator
    ) -> Array:
        directions = rng.standard_normal(values.shape)
        log_masses = self._log_radial(scatter, _RADII**2) + len(values) * np.log(_RADII)
        radii = inverse_cdf(rng.random(values.shape[1]), _RADII, np.exp(log_masses - log_masses.max()))
        standard = directions * radii / np.linalg.norm(directions, axis=0)
        errors = np.linalg.solve(self._links(scatter), standard)
        return values + errors * self.deviations(scatter, observed, values)

    def _weights(self, scatter: Array, observed: Observations, values: Array) -> Array:
        """EM's weights (k, n) for a scale mixture of normals: far points count for less."""
        squares = np.sum(self.standardised(scatter, observed, values) ** 2, axis=-2)
        step = 1e-6 * (1 + squares)
        return 2 * (self._log_radial(scatter, squares) - self._log_radial(scatter, squares + step)) / step  # type: ignore[no-any-return]

    def scoring(self, scatter: Array, observed: Observations, values: Array) -> tuple[Array, Array]:
        # Each response is fitted by itself. Newton's method allows for the links at the end.
        precisions = self._weights(scatter, observed, values)[:, None]
        precisions = precisions / self.deviations(scatter, observed, values) ** 2
        return precisions * (observed.y - values), precisions

    def refit(self, scatter: Array, observed: Observations, values: Array, weights: Array) -> Array:
        r, scatter = len(self.least), scatter.copy()
        errors = super().standardised(scatter, observed, values) * np.exp(scatter[:, :r, None])
        shares = weights * self._weights(scatter, observed, values)
        shares /= shares.sum(axis=1, keepdims=True)
        covariance = np.nan_to_num((errors * shares[:, None]) @ errors.swapaxes(1, 2), posinf=0, neginf=0)
        least = np.exp(self.bounds[0][:r])
        root = np.linalg.cholesky(covariance * (1 + 1e-12 * np.eye(r)) + np.diag(1e-6 * least**2))
        own = root.diagonal(axis1=1, axis2=2)
        sizes = np.maximum(own, least)
        links = np.linalg.inv(root) * (own / sizes)[:, :, None] * sizes[:, None]
        n_sizes_and_links = r * (r + 1) // 2
        scatter[:, :n_sizes_and_links] = np.hstack([np.log(sizes), links[:, *np.tril_indices(r, -1)]])
        shapes = np.arange(n_sizes_and_links, self.n_parameters)
        return self._climb(scatter, observed, values, weights, shapes) if len(shapes) else scatter


def errors_for(law: ErrorLaw, least: Array, *rest: Any) -> Errors:
    """The errors of one response for each least deviation. They are correlated if the law allows it."""
    is_correlated = len(least) > 1 and implements(law, "log_radial")
    return (CorrelatedErrors if is_correlated else Errors)(law, least, *rest)
