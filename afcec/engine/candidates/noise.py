"""Background noise, as a cluster whose only free quantity is its share."""

import attrs

from afcec.density.uniform import Uniform
from afcec.engine.candidates.base import Candidate, Fit, Layout, Members, Summary
from afcec.family import Constant


@attrs.frozen
class Noise(Candidate):
    """A uniform density over the data's extent."""

    density: Uniform
    min_size = 0
    n_parameters = 1

    @property
    def layout(self) -> Layout:
        return Layout(Constant(), (), (), extra_entropy=self.density.log_volume)

    def layout_of(self, component: object) -> Layout | None:
        return self.layout if isinstance(component, Uniform) else None

    def fit_summary(self, summary: Summary, members: Members) -> Fit:
        return self.fit(members, None)

    def fit(self, members: Members, earlier: object) -> Fit:
        # The box is there whatever the partition, so only the share is priced.
        return Fit(self.density, members.size, self.density.log_volume, members.penalty(self.n_parameters), 0)
