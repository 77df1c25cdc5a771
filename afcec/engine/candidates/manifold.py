"""A cluster that is anyone's density, fitted by its `ManifoldFamily`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Mask, spread_evenly
from afcec.density import Density, ManifoldFamily
from afcec.density.base import across, offers
from afcec.density.manifold import require_sound
from afcec.engine.candidates.base import Candidate, Fit, Hypotheses, Members, best_of
from afcec.family import FitError

_PILOT = 1024
# If a family has no density for the whole data, it is tried on this many neighbourhoods.
_NEIGHBOURHOODS = 8
# As a share of the data's width.
_NUDGE = 1e-5


@attrs.frozen(eq=False)
class Manifold(Candidate):
    """The densities of one family."""

    family: ManifoldFamily
    n_parameters: int  # its weight included
    d: int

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
                return cls(family, math.ceil(density.n_parameters) + 1, X.shape[1])
        raise FitError(str(refusals[0]))

    @property
    def min_size(self) -> int:
        return self.n_parameters

    @property
    def minimal_sample_sizes(self) -> range:
        # Nothing says how many points fix the manifold. d + 1 fix a sphere, and more do a plane no harm.
        least = max(min(self.n_parameters - 2, self.d + 1), 1)
        return range(least, max(min(self.n_parameters - 1, 2 * self.d), least + 1))

    def hypothesise(self, X: Array, units: Array, inliers: Mask, earlier: Sequence[Any]) -> Hypotheses:
        offsets = [self._offsets(X, np.flatnonzero(own)) for own in inliers]
        n_across = max(own.shape[1] for own in offsets)
        distances = np.array([np.sqrt(np.einsum("ij,ij->i", own, own)) for own in offsets])
        return Hypotheses((), distances, n_across, X, self.d - n_across, 0.0)

    def _offsets(self, X: Array, rows: Indices) -> Array:
        """How far all points lie from the manifold through some, in the data's units."""
        # A family is owed as many points as it has parameters, so a few are repeated, slightly apart.
        count, step = max(len(rows), self.n_parameters), _NUDGE * np.ptp(X, axis=0).max()
        nudges = np.sin(np.arange(1.0, max(count, len(X)) * self.d + 1) ** 2).reshape(-1, self.d) * step
        try:
            density = self.family.fit(X[np.resize(rows, count)] + nudges[:count], np.ones(count))
        except (FitError, np.linalg.LinAlgError):
            return np.full((len(X), 1), np.inf)
        offsets = across(density, X)
        if offers(density, "residuals"):
            return offsets
        # Its own unit is unknown, but shows in how far a known nudge moves the points.
        moved = np.abs(across(density, X + nudges[: len(X)]) - offsets)
        return offsets * (np.median(np.abs(nudges)) / np.nanmedian(moved))  # type: ignore[no-any-return]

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
        fit = best_of(map(members.measure, options))
        return fit and attrs.evolve(fit, is_floored=self._is_floored(fit.component, members))

    def _is_floored(self, density: Density, members: Members) -> bool:
        """Whether the least rise of the floor would change a density."""
        wider, point = self.family.floored(density, 1.001 * members.floor), members.X[:1]
        with np.errstate(all="ignore"):
            return wider is not density and bool(wider.log_density(point) != density.log_density(point))
