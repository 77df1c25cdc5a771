"""Which pieces a point may go to. A function runs on for ever, but its piece ends."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices, spread_evenly
from afcec.density import Mixture
from afcec.geometry.tubes import Tube

_MOST_LANDMARKS = 150


def landmarks_of(members: list[Array], reaches: Array, units: Array) -> tuple[tuple[Array, ...], Array]:
    """Thin out each piece's points, and widen its reach to match. A body keeps all: they are its outline."""
    landmarks, gaps = [], []
    for own, reach in zip(members, reaches, strict=True):
        landmarks.append(own[spread_evenly(len(own), _MOST_LANDMARKS)] if reach else own)
        gaps.append(KDTree(landmarks[-1] / units).query(own / units)[0].max())
    return tuple(landmarks), reaches + gaps


@attrs.frozen(eq=False)
class LocalOdds:
    """Each piece's landmarks, divided by the units, and how far from them it may take a point.

    Along a smooth curve the density is its tube's, which has no seams where one piece gives way to the next.
    """

    landmarks: list[KDTree]
    reach: Array
    units: Array
    tubes: dict[Tube, Indices]  # with the piece at each station

    def __call__(self, mixture: Mixture, X: Array) -> Array:
        """The log-odds (k, n) of the pieces, and then of any noise."""
        log_odds = np.roll(mixture.log_odds(X), -mixture.n_background, axis=0)
        if not self.landmarks:
            return log_odds
        scaled, pieces = X / self.units, log_odds[: len(self.landmarks)]
        self._follow_tubes(mixture, scaled, pieces)
        near = np.full(pieces.shape, -np.inf)
        for piece in np.flatnonzero(self.reach):
            is_near = self.landmarks[piece].query(scaled, distance_upper_bound=self.reach[piece])[0] < np.inf
            near[piece, is_near] = pieces[piece, is_near]

        # Within a body, and far from everything, a point goes with the nearest landmark.
        owners = np.repeat(np.arange(len(pieces)), [tree.n for tree in self.landmarks])
        nearest = owners[KDTree(np.vstack([tree.data for tree in self.landmarks])).query(scaled)[1]]
        rows = np.flatnonzero((self.reach[nearest] == 0) | (near.max(axis=0) == -np.inf))
        near[:, rows] = -np.inf
        # That piece must still beat the noise by its own density.
        near[nearest[rows], rows] = pieces[nearest[rows], rows].clip(-1e300)
        pieces[:] = near
        return log_odds

    def _follow_tubes(self, mixture: Mixture, scaled: Array, log_odds: Array) -> None:
        if not self.tubes:
            return
        arcs = np.unique(np.concatenate(list(self.tubes.values())))
        share = mixture.weights[mixture.n_background :][arcs].sum() / sum(tube.count for tube in self.tubes)
        log_odds[arcs], columns = -np.inf, np.arange(len(scaled))
        for tube, pieces in self.tubes.items():
            projection = tube.line.project(scaled)
            rows = pieces[tube.stations[:-1].searchsorted(projection.positions)]
            own = tube.log_intensity(projection) + np.log(share) - np.log(self.units).sum()
            log_odds[rows, columns] = np.maximum(log_odds[rows, columns], own)
