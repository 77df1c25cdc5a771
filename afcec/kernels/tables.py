"""The arrays that the kernels share.

Sizes: k clusters, c candidates, m lifted columns, and at most p columns for one candidate.
"""

from typing import Any, NamedTuple

import numpy as np

from afcec._arrays import Array, Indices, Labels, Mask
from afcec.kernels.lanes import WIDTH

# Labels that are not clusters.
PADDING, NOWHERE = -1, -2


class Points(NamedTuple):
    """Lifted points in tiles of `WIDTH`. The last tile is padded with points of no weight."""

    tiles: Array  # (n / WIDTH, m, WIDTH)
    weights: Array  # (n,)
    labels: Labels  # (n,)

    def at(self, rows: Any) -> Array:
        return self.tiles[rows // WIDTH, :, rows % WIDTH]

    def part(self, tiles: slice) -> "Points":
        rows = slice(tiles.start * WIDTH, tiles.stop * WIDTH)
        return Points(self.tiles[tiles], self.weights[rows], self.labels[rows])


class Candidates(NamedTuple):
    """The ways to model a cluster, each as a list of lifted columns: explanatory, basis, dependent."""

    columns: Indices  # (c, p)
    ends: Indices  # (c, 3): where each of the three parts ends
    floor: Array  # (c, p): the least variance of each listed column
    min_size: Array  # (c,): a smaller cluster may not use this candidate
    n_parameters: Array  # (c,): with no coefficient counted, since their number depends on the rank
    extra_entropy: Array  # (c,)
    has_intercept: Mask  # (c,): whether its regression has a free constant
    parameter_price: float  # nats for each parameter beyond the free ones
    free_parameters: float

    @classmethod
    def empty(cls, c: int, p: int) -> "Candidates":
        columns, ends = np.zeros((c, p), np.intp), np.zeros((c, 3), np.intp)
        sizes, counts, entropies = np.zeros((3, c))
        return cls(columns, ends, np.ones((c, p)), sizes, counts, entropies, np.zeros(c, bool), 0.0, 0.0)


class SumTable(NamedTuple):
    """Weighted sums of each cluster's lifted points, measured from an origin of its own.

    With e = (z - origin, 1), the lower triangle of ``sums[i, :m + 1]`` is the sum of w e eᵀ. The
    last row adds up |w| e² over every point that has come or gone: rounding errors grow with it.
    """

    origin: Array  # (k, m)
    sums: Array  # (k, m + 2, m + 1)
    scratch: Array  # (m,): working memory, so a table serves one thread at a time

    @classmethod
    def empty(cls, k: int, m: int) -> "SumTable":
        return cls.about(np.zeros((k, m)))

    @classmethod
    def about(cls, origin: Array) -> "SumTable":
        k, m = origin.shape
        return cls(origin, np.zeros((k, m + 2, m + 1)), np.zeros(m))

    def take(self, slots: Indices) -> "SumTable":
        return SumTable(self.origin.take(slots, 0), self.sums.take(slots, 0), self.scratch)


class Fits(NamedTuple):
    """Each cluster's density, as a triangular map that whitens its candidate's columns."""

    candidate: Indices  # (k,): -1 for a cluster that has been removed
    choices: Indices  # (k, 2): the range of candidates that it may use
    whitener: Array  # (k, p, p + 1): the last column is the constant term
    facts: Array  # (k, N_FACTS)

    @classmethod
    def empty(cls, k: int, p: int) -> "Fits":
        return cls(np.full(k, -1), np.zeros((k, 2), np.intp), np.zeros((k, p, p + 1)), np.zeros((k, N_FACTS)))

    def take(self, slots: Indices) -> "Fits":
        return Fits(*[table.take(slots, 0) for table in self])  # type: ignore[arg-type]


# The columns of `Fits.facts`.
SIZE = 0  # the weight that was fitted
ENTROPY = 1  # its cross-entropy
PENALTY = 2  # the price of its parameters
FLOOR_SHARE = 3  # half the variance, in whitened units, that the floor adds
LEAST_SCORE = 4  # -ln(size * density) at the peak, less ln of the total weight
TURNOVER = 5  # how much weight had come and gone by then: while it stands, so does the fit
ILL_CONDITIONED = 6  # whether rounding may have spoiled any candidate's fit
N_FACTS = 7
