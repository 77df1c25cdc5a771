"""Which pieces a point may go to. A function runs on for ever, but its piece ends."""

import attrs
import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices, neighbourhoods
from afcec.density import Mixture
from afcec.manifolds.functions import distances_from
from afcec.manifolds.tubes import Tube

_MOST_LANDMARKS, _FEWEST_ROWS = 150, 3


def landmarks_of(members: list[Array], reaches: Array, units: Array) -> tuple[tuple[Array, ...], Array]:
    """The means of a few neighbours each, so that a model holds no row, and the reach widened to match.

    A blob keeps as many as it can: they are its outline.
    """
    landmarks, gaps = [], []
    for own, reach in zip(members, reaches, strict=True):
        size = max(_FEWEST_ROWS, len(own) // _MOST_LANDMARKS if reach else 0)
        parts = neighbourhoods(own / units, np.arange(len(own)), size)
        landmarks.append(np.array([own[rows].mean(axis=0) for rows in parts]))
        gaps.append(KDTree(landmarks[-1] / units).query(own / units)[0].max())
    return tuple(landmarks), np.where(reaches > 0, reaches + gaps, 0)


@attrs.frozen(eq=False)
class LocalOdds:
    """Each piece's landmarks, divided by the units, and how far from them it may take a point.

    Along a smooth curve the density is its tube's, which has no seams where one piece gives way to the next.
    """

    landmarks: list[KDTree]
    reach: Array
    units: Array
    tubes: dict[Tube, Indices]  # with the piece at each station
    tolerance: float | None  # which decides between the pieces and any noise

    def __call__(self, mixture: Mixture, X: Array) -> Array:
        """The log-odds (k, n) of the pieces, and then of any noise."""
        log_odds = np.roll(mixture.log_odds(X), -mixture.n_background, axis=0)
        if not self.landmarks:
            return log_odds
        scaled, pieces = X / self.units, log_odds[: len(self.landmarks)]
        distances = self._follow_tubes(mixture, scaled, pieces)
        is_near = np.zeros(pieces.shape, bool)
        for piece in np.flatnonzero(self.reach).tolist():
            gaps = self.landmarks[piece].query(scaled, distance_upper_bound=self.reach[piece])[0]
            is_near[piece] = (gaps < np.inf) & (pieces[piece] > -np.inf)

        if self.tolerance and mixture.n_background:
            for piece, component in enumerate(mixture.components[1:]):
                if len(rows := np.flatnonzero(is_near[piece] & np.isnan(distances[piece]))):
                    distances[piece, rows] = distances_from(component, X[rows])
            is_near &= distances <= self.tolerance
            log_odds[-1] = np.where(is_near.any(axis=0), -np.inf, 0)
        else:
            # Within a blob, and far from everything, a point goes with the nearest landmark.
            owners = np.repeat(np.arange(len(pieces)), [tree.n for tree in self.landmarks])
            nearest = owners[KDTree(np.vstack([tree.data for tree in self.landmarks])).query(scaled)[1]]
            rows = np.flatnonzero((self.reach[nearest] == 0) | ~is_near.any(axis=0))
            is_near[:, rows] = False
            is_near[nearest[rows], rows] = True  # That piece must still beat the noise by its own density.
        pieces[:] = np.where(is_near, pieces.clip(-1e300), -np.inf)
        return log_odds

    def _follow_tubes(self, mixture: Mixture, scaled: Array, log_odds: Array) -> Array:
        """Overwrite the log-odds of the arcs. Returns the distances from their tubes, and NaN elsewhere."""
        distances, columns = np.full(log_odds.shape, np.nan), np.arange(len(scaled))
        if not self.tubes:
            return distances
        arcs = np.unique(np.concatenate(list(self.tubes.values())))
        share = mixture.weights[mixture.n_background :][arcs].sum() / sum(tube.count for tube in self.tubes)
        log_odds[arcs] = -np.inf
        for tube, pieces in self.tubes.items():
            projection = tube.line.project(scaled)
            rows = pieces[tube.stations[:-1].searchsorted(projection.positions)]
            own = tube.log_intensity(projection) + np.log(share) - np.log(self.units).sum()
            log_odds[rows, columns] = np.maximum(log_odds[rows, columns], own)
            distances[rows, columns] = np.fmin(distances[rows, columns], np.sqrt(projection.squares))
        return distances
