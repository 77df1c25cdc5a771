"""AcaGMM's cluster: a Gaussian along the arc of a parabola, in its principal axes."""

import attrs
import numpy as np

from afcec._arrays import Array, centred, covariance_root
from afcec.density import ParabolicComponent
from afcec.density.parabola import projections, straighten
from afcec.engine.candidates.base import Candidate, Fit, Members
from afcec.family import least_squares


@attrs.frozen
class Parabola(Candidate):
    """Fitted as published, which does not minimise the cost. So no descent is promised."""

    d: int

    @property
    def min_size(self) -> int:
        return self.d + 3

    @property
    def n_parameters(self) -> int:
        return 1 + ParabolicComponent.count_parameters(self.d)

    def fit(self, members: Members, earlier: object) -> Fit:
        spread, centre = centred(members.X, members.weights)
        principal = np.linalg.svd(covariance_root(spread, members.weights))[2]
        # A deep parabola is longest along its axis of symmetry, so either of the first two may be x.
        frames = principal, principal[[1, 0, *range(2, self.d)]]
        options = (_in_frame(members, centre, axes, axes @ spread.T) for axes in frames)
        best = min(options, key=lambda option: np.log(option.deviations).sum())
        entropy = float(np.log(best.deviations * np.sqrt(2 * np.pi * np.e)).sum())
        is_floored = (best.deviations <= np.sqrt(best.axes**2 @ members.floor)).any()
        return members.fit(best, entropy, is_floored=bool(is_floored))


def _in_frame(members: Members, centre: Array, axes: Array, local: Array) -> ParabolicComponent:
    coefficients, (b,), _ = least_squares.solve(local[:1].T ** 2, local[1:2].T, members.weights)
    a, x, y = coefficients.item(), local[0], local[1] - b
    local[0], local[1], _ = straighten(a, x, y, projections(a, x, y)[0])
    variances = np.maximum(local**2 @ members.weights / members.size, axes**2 @ members.floor)
    return ParabolicComponent(centre, axes, a, float(b), np.sqrt(variances), members.feature_names)
