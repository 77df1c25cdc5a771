"""Clusters that follow no shape: CEC's Gaussian, and uniform noise."""

from collections.abc import Sequence

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.density.covariance import CovarianceModel, Full, GaussianComponent
from afcec.density.uniform import Uniform
from afcec.engine.candidates.base import Candidate, Fit, Layout, Members, Pricing
from afcec.engine.candidates.bent import graphs
from afcec.family import Constant, FunctionFamily
from afcec.family.least_squares import Moments

_HYPERPLANES = FunctionFamily.from_basis(np.asarray, "flat")


@attrs.frozen
class Plain(Candidate):
    """A Gaussian in d dimensions."""

    model: CovarianceModel
    d: int

    @property
    def min_size(self) -> int:
        return self.model.min_size(self.d)

    @property
    def n_parameters(self) -> int:
        return 1 + self.model.n_parameters(self.d)

    @property
    def layout(self) -> Layout:
        # The kernels fit a full covariance by themselves.
        constrain = None if self.model == Full() else self.model.fit
        return Layout(Constant(), tuple(range(self.d)), (), self.n_parameters, constrain=constrain)

    @property
    def generators(self) -> Sequence[Candidate]:
        # A thin Gaussian lies about a hyperplane, if its model lets it.
        return graphs(_HYPERPLANES, self.d, self.d) if self.model == Full() else []

    def layout_of(self, component: object) -> Layout | None:
        is_ours = isinstance(component, GaussianComponent) and component.model == self.model
        return self.layout if is_ours else None

    def fit(self, members: Members, earlier: object) -> Fit | None:
        moments = Moments.of(members.X, members.weights)
        return self.fit_moments(moments, self.layout, members) if moments else None

    def fit_moments(self, moments: Moments, layout: Layout, pricing: Pricing) -> Fit:
        gaussian = self.model.fit(moments.mean, moments.covariance_root, pricing.floor)
        entropy = gaussian.cross_entropy(moments.mean, moments.covariance_root)
        component = GaussianComponent(self.model, gaussian, pricing.feature_names)
        thinner = self.model.fit(moments.mean, moments.covariance_root, pricing.floor / 2)
        is_floored = thinner.log_normaliser < gaussian.log_normaliser - 1e-6
        return Fit(
            component, moments.size, entropy, pricing.penalty(self.n_parameters), is_floored=is_floored
        )


@attrs.frozen
class Background(Candidate):
    """A uniform density over the data's extent."""

    density: Uniform
    is_background = True
    min_size = 0
    n_parameters = 1

    @property
    def layout(self) -> Layout:
        return Layout(Constant(), (), (), self.n_parameters, self.density.log_volume)

    def layout_of(self, component: object) -> Layout | None:
        return self.layout if isinstance(component, Uniform) else None

    def fit_moments(self, moments: Moments, layout: Layout, pricing: Pricing) -> Fit:
        return self._fit(moments.size, pricing)

    def fit(self, members: Members, earlier: object) -> Fit:
        return self._fit(members.size, members)

    def within(self, X: Array, floor: Array) -> "Background":
        """The background of a part of the data."""
        low, high = X.min(axis=0) - np.sqrt(floor), X.max(axis=0) + np.sqrt(floor)
        return Background(attrs.evolve(self.density, low=low, high=high))

    def _fit(self, size: float, pricing: Pricing) -> Fit:
        penalty = pricing.penalty(self.n_parameters) if size else 0.0
        return Fit(self.density, size, self.density.log_volume, penalty)
