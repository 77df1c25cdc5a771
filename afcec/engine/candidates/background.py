"""A fixed density behind the clusters, such as uniform noise. Only its share is free."""

import attrs

from afcec.density.uniform import Uniform
from afcec.engine.candidates.base import Candidate, Fit, Layout, Members, Pricing
from afcec.family import Constant
from afcec.family.moments import Moments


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

    def _fit(self, size: float, pricing: Pricing) -> Fit:
        penalty = pricing.penalty(self.n_parameters) if size else 0.0
        return Fit(self.density, size, self.density.log_volume, penalty)
