"""CEC's cluster: a plain Gaussian under a covariance model."""

import attrs

from afcec._arrays import centred, covariance_root
from afcec.density.covariance import CovarianceModel, Full, GaussianComponent
from afcec.engine.candidates.base import Candidate, Fit, Layout, Members, Summary
from afcec.family import Constant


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
        return Layout(Constant(), tuple(range(self.d)), (), constrain=constrain)

    def layout_of(self, component: object) -> Layout | None:
        return self.layout if getattr(component, "model", None) == self.model else None

    def fit_summary(self, summary: Summary, members: Members) -> Fit:
        return self.fit(attrs.evolve(members, X=summary.explanatory), None)

    def fit(self, members: Members, earlier: object) -> Fit:
        spread, mean = centred(members.X, members.weights)
        root = covariance_root(spread, members.weights)
        gaussian = self.model.fit(mean, root, members.floor)
        component = GaussianComponent(self.model, gaussian, members.feature_names)
        return members.fit(component, gaussian.cross_entropy(mean, root))
