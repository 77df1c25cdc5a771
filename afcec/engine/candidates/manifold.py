"""A cluster that is anyone's density, fitted by its `ManifoldFamily`."""

from __future__ import annotations

import math
from contextlib import suppress

import attrs
import numpy as np

from afcec._arrays import Array, spread_evenly
from afcec.density import Density, ManifoldFamily
from afcec.density.manifold import require_sound
from afcec.engine.candidates.base import Candidate, Fit, Members, best_of
from afcec.family import FitError

_PILOT = 1024
# If a family has no density for the whole data, it is tried on this many neighbourhoods.
_NEIGHBOURHOODS = 8


@attrs.frozen(eq=False)
class Manifold(Candidate):
    """The densities of one family."""

    family: ManifoldFamily
    n_parameters: int  # its weight included

    @classmethod
    def on(cls, X: Array, family: ManifoldFamily) -> Manifold:
        """The candidate for data like this. Raises FitError if the family cannot serve it."""
        pilot = X[spread_evenly(len(X), _PILOT)]
        nearest = (
            np.linalg.norm(pilot - centre, axis=1).argsort()[: max(len(pilot) // _NEIGHBOURHOODS, 20)]
            for centre in pilot[spread_evenly(len(pilot), _NEIGHBOURHOODS)]
        )
        refusals = []
        for rows in np.arange(len(pilot)), *nearest:
            try:  # Only a density can say how many parameters it has.
                with np.errstate(all="ignore"):
                    density = family.fit(pilot[rows], np.ones(len(rows)))
                    require_sound(family, density, pilot[:3])
            except (FitError, np.linalg.LinAlgError) as refusal:
                refusals.append(refusal)
            else:
                return cls(family, math.ceil(density.n_parameters) + 1)
        raise FitError(str(refusals[0]))

    @property
    def min_size(self) -> int:
        return self.n_parameters

    def fit(self, members: Members, earlier: Density | None) -> Fit | None:
        options = [] if earlier is None else [earlier]  # The new fit may be worse.
        # A family is never shown fewer points than it has parameters.
        if len(members.X) >= self.n_parameters - 1:
            with suppress(FitError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                if earlier is None:
                    density = self.family.fit(members.X, members.weights)
                else:
                    density = self.family.refit(earlier, members.X, members.weights)
                options.insert(0, self.family.floored(density, members.floor))
        return best_of(map(members.measure, options))
