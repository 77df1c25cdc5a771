"""A cluster that is anyone's density, fitted by its `ManifoldFamily`."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Mask, spread_evenly
from afcec.density import Density, ManifoldFamily
from afcec.density.base import across
from afcec.density.manifold import require_sound
from afcec.engine.candidates.base import Candidate, Fit, Hypotheses, Members, best_of
from afcec.engine.candidates.bent import graphs
from afcec.engine.candidates.frozen import SurrogateTable
from afcec.engine.candidates.policy import SearchPolicy
from afcec.family import FitError, FunctionFamily
from afcec.family.base import implements

_PILOT = 1024
# If a family has no density for the whole data, it is tried on this many neighbourhoods.
_NEIGHBOURHOODS = 8
_PARABOLOIDS = FunctionFamily.from_basis(lambda X: np.hstack([X, X**2]), "paraboloid")


@attrs.frozen(eq=False)
class Manifold(Candidate):
    """The densities of one family."""

    family: ManifoldFamily
    n_parameters: int  # its weight included
    d: int
    policy = SearchPolicy(has_partial_surrogates=True, needs_distinct_rows=True, has_shapes=True)

    @classmethod
    def on(cls, X: Array, family: ManifoldFamily) -> Self:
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
                    density = family.rough_fit(pilot[rows], np.ones(len(rows)))
                    require_sound(family, density, pilot[:3])
            except (FitError, np.linalg.LinAlgError) as refusal:
                refusals.append(refusal)
            else:
                candidate = cls(family=family, n_parameters=math.ceil(density.n_parameters) + 1, d=X.shape[1])
                if len(X) < candidate.min_size - 1:
                    raise FitError(
                        f"It needs at least {candidate.min_size - 1} points, and there are {len(X)}."
                    )
                return candidate
        raise FitError(str(refusals[0]))

    @property
    def min_size(self) -> int:
        return self.n_parameters

    @property
    def minimal_sample_sizes(self) -> range:
        size = self.family.minimal_sample_size(self.d) or max(self.n_parameters - 1, 1)
        return range(size, size + 1)

    def propose(self, members: Members, seed: int) -> Sequence[Density]:
        proposals = self.family.propose(members.X, members.weights, seed)
        return [self.family.floored(density, members.floor) for density in proposals]

    def surrogates(self, table: SurrogateTable) -> Sequence[Candidate]:
        """Any smooth manifold is nearly a paraboloid, over a part of it."""
        return graphs(_PARABOLOIDS, self.d, 2 * self.d - 1)

    def hypothesise(self, X: Array, units: Array, inliers: Mask, earlier: Sequence[Any]) -> Hypotheses:
        offsets = [self._offsets(X, np.flatnonzero(own)) for own in inliers]
        n_across = max(own.shape[1] for own in offsets)
        distances = np.array([np.sqrt(np.einsum("ij,ij->i", own, own)) for own in offsets])
        return Hypotheses((), distances, n_across, X, self.d - n_across, 0.0)

    def _offsets(self, X: Array, rows: Indices) -> Array:
        """How far all points lie from the manifold through some, in the data's units."""
        if len(rows) < self.minimal_sample_sizes[0]:
            return np.full((len(X), 1), np.inf)
        try:
            density = self.family.rough_fit(X[rows], np.ones(len(rows)))
        except (FitError, np.linalg.LinAlgError):
            return np.full((len(X), 1), np.inf)
        offsets = across(density, X)
        if implements(density, "residuals"):
            return offsets
        # Its own unit is unknown, but a distance changes between two points by at most their own distance.
        derivatives = np.abs(np.diff(offsets[:, 0])) / np.linalg.norm(np.diff(X, axis=0), axis=1)
        return offsets / np.max(derivatives, where=np.isfinite(derivatives), initial=0)  # type: ignore[no-any-return]

    def fit(self, members: Members, earlier: Any) -> Fit | None:
        options = [earlier] if isinstance(earlier, Density) else []  # The new fit may be worse.
        if len(members.X) >= self.min_size - 1:
            with suppress(FitError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                options.insert(0, self.family.floored(self._new_density(members, earlier), members.floor))
        return self._best(members, options)

    @property
    def is_rough(self) -> bool:
        return self.family._is_rough

    def final_fit(self, members: Members, earlier: Any) -> Fit | None:
        if not isinstance(earlier, self.family.density) or len(members.X) < self.min_size - 1:
            return None
        try:
            with np.errstate(all="ignore"):
                density = self.family.final_fit(earlier, members.X, members.weights)
                fit = self._best(members, [self.family.floored(density, members.floor)])
        except (FitError, np.linalg.LinAlgError):
            return None
        return fit and attrs.evolve(fit, is_final=not fit.uncovered)

    def _new_density(self, members: Members, earlier: Any) -> Any:
        if not isinstance(earlier, self.family.density):
            return self.family.rough_fit(members.X, members.weights)
        return self.family.refit(earlier, members.X, members.weights)

    def _best(self, members: Members, densities: list[Density]) -> Fit | None:
        fit = best_of(map(members.measure, densities))
        return fit and attrs.evolve(fit, is_floored=self._is_floored(fit.component, members))

    def _is_floored(self, density: Density, members: Members) -> bool:
        """Whether the least rise of the floor would change a density."""
        wider, point = self.family.floored(density, 1.001 * members.floor), members.X[:1]
        with np.errstate(all="ignore"):
            return wider is not density and bool(wider.log_density(point) != density.log_density(point))


@attrs.frozen(eq=False)
class ProposedManifold(Manifold):
    """The densities of a family that finds its own clusters. The search only prunes and extends them."""

    policy = SearchPolicy(
        dict.fromkeys(["merge", "dissolve", "release", "extend"], 1),
        starts=(1,),
        sample_rows=2500,
        rows_per_coefficient=0,
        is_proposed=True,
        has_shapes=True,
    )

    @property
    def effort(self) -> float:
        return 0.25

    def surrogates(self, table: SurrogateTable) -> Sequence[Candidate]:
        return []

    def _new_density(self, members: Members, earlier: Any) -> Any:
        if earlier is None:  # This is rare, and no move would mend a poor fit.
            return self.family.fit(members.X, members.weights)
        return super()._new_density(members, earlier)
