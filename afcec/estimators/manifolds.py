"""The ManifoldClustering estimator."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator, ClusterMixin, clone
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array, Indices, spread_evenly
from afcec.density import Mixture
from afcec.engine.joining.links import join
from afcec.engine.joining.pieces import Piece
from afcec.estimators import parameters
from afcec.estimators.afcec import AfCEC
from afcec.estimators.inputs import check_points, check_weights
from afcec.estimators.summary import ShowsSummary, Summary

_MOST_ROWS = 15_000
_MOST_LANDMARKS = 150
# A stretch with fewer points is not a piece of its own.
_FEWEST_ROWS = 5


class ManifoldClustering(ShowsSummary, ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Find whole curves and surfaces, by joining the pieces that an `AfCEC` cuts them into.

    Two pieces are joined if they touch, and their tangents and thicknesses agree. So a curve is
    followed through a crossing. Distances are Euclidean: give the columns a common unit.

    Parameters
    ----------
    n_clusters : int, optional
        The number of manifolds. Joining then stops early, or goes on to poorer joins, to reach it.
    estimator : AfCEC, optional
        Fits the pieces. By default, `default_pieces`.
    random_state : int, numpy generator or None
        If given, it replaces the estimator's.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The largest manifold is 0. Noise, if the estimator models it, is -1.
    n_clusters_ : int
    pieces_ : AfCEC
        The fitted pieces, with any that had a break in it cut in two.
    piece_labels_ : ndarray of shape (n_pieces,)
        The manifold of each piece.
    joins_ : ndarray of shape (n_joins, 2)
        The edges of the graph of joins, as pairs of pieces.
    landmarks_ : tuple of ndarray
        Some of each piece's points. `predict` gives a piece only points that are near them.
    reach_ : ndarray of shape (n_pieces,)
        How near that is.

    Examples
    --------
    >>> from afcec.datasets import make_circle
    >>> ring = make_circle(500, noise=0.02, random_state=0)
    >>> ManifoldClustering(random_state=0).fit(np.vstack([ring, ring + [1.2, 0]])).n_clusters_
    2
    """

    def __init__(
        self, n_clusters: int | None = None, *, estimator: AfCEC | None = None, random_state: Any = None
    ) -> None:
        self.n_clusters = n_clusters
        self.estimator = estimator
        self.random_state = random_state

    @staticmethod
    def default_pieces() -> AfCEC:
        """The estimator that fits the pieces by default: each is a curve or a surface, as suits it."""
        return AfCEC(manifold_dim="auto")

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the pieces, and join them.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            As for `AfCEC`. Contact is judged by the rows of positive weight.

        Returns
        -------
        self
        """
        points = check_points(self, X, reset=True)
        weights = check_weights(sample_weight, len(points))
        count = (
            None
            if self.n_clusters is None
            else parameters.whole("n_clusters", self.n_clusters, 1, ", or None")
        )
        if not isinstance(self.estimator, AfCEC | None):
            raise ValueError(f"estimator must be an AfCEC, or None; got {self.estimator!r}.")
        template = self.default_pieces() if self.estimator is None else clone(self.estimator)
        if self.random_state is not None:
            template.set_params(random_state=parameters.seed(self.random_state))

        rows = np.flatnonzero(weights)[spread_evenly(int(np.count_nonzero(weights)), _MOST_ROWS)]
        rough, sample = (
            template.fit(X, sample_weight=weights),
            X.iloc[rows] if hasattr(X, "iloc") else points[rows],
        )
        labels = rough._untangled(points[rows], weights[rows], np.asarray(rough.labels_)[rows])
        owners = _unbroken(_refitted(rough, sample, labels, weights[rows]), points[rows], labels)
        self.pieces_ = _refitted(rough, sample, owners, weights[rows])

        members = [points[rows][owners == index] for index in range(self.pieces_.n_clusters_)]
        pieces = list(map(Piece.of, self.pieces_.components_, members))
        self.piece_labels_, links = join(pieces, points[rows][owners != _NOISE], self.pieces_.weights_, count)
        self.joins_ = np.unique(
            np.array([(link.a, link.b) for link in links], np.intp).reshape(-1, 2), axis=0
        )
        self.landmarks_ = tuple(own[spread_evenly(len(own), _MOST_LANDMARKS)] for own in members)
        self.reach_ = np.array([_reach(*pair) for pair in zip(members, self.landmarks_, strict=True)]) + [
            p.reach / 2 for p in pieces
        ]
        self.n_clusters_ = int(self.piece_labels_.max(initial=-1)) + 1
        self.labels_ = self.predict(X)
        return self

    def predict(self, X: ArrayLike) -> Indices:
        """Give each point to a manifold: that of the likeliest piece among those that are near it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_is_fitted(self, "n_clusters_")
        return self._for_each(X, self.piece_labels_)

    def _owners(self, X: ArrayLike) -> Indices:
        return self._for_each(X, np.arange(len(self.piece_labels_)))

    def _for_each(self, X: ArrayLike, values: Indices) -> Indices:
        """The value of each point's piece, and -1 for noise."""
        return self.pieces_._by_blocks(  # type: ignore[no-any-return]
            partial(_look_up, self.landmarks_, self.reach_, np.append(values, -1)), X
        )

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[Array, Indices]:
        """Draw points from the pieces, as `AfCEC.sample` does, and give the manifold of each."""
        check_is_fitted(self, "n_clusters_")
        X, owners = self.pieces_.sample(n_samples, random_state)
        return X, np.append(self.piece_labels_, -1)[owners]

    def summary(self) -> Summary:
        """Describe each piece, and name its manifold.

        Returns
        -------
        str
            A table. Its method ``to_frame()`` gives the same as a DataFrame.
        """
        check_is_fitted(self, "n_clusters_")
        labels = np.append(self.piece_labels_, -1)
        rows = [
            {**row, "cluster": int(labels[row["cluster"]]), "piece": row["cluster"]}
            for row in self.pieces_._rows()
        ]
        rows = [{"cluster": row["cluster"], "piece": row["piece"], **row} for row in rows]
        title = f"{self.n_clusters_} manifold(s), from {self.pieces_.n_clusters_} piece(s)"
        return Summary(title, sorted(rows, key=lambda row: (row["cluster"] < 0, row["cluster"])))


_STRAY, _NOISE = -2, -1


def _unbroken(model: AfCEC, X: Array, labels: Indices) -> Indices:
    """Relabel the points by unbroken stretches of the pieces. The odd point beyond them is a stray."""
    owners = np.where(labels < 0, _NOISE, _STRAY)
    for label, component in zip(np.unique(labels[labels >= 0]), model.components_, strict=False):
        rows = np.flatnonzero(labels == label)
        fragments = Piece.of(component, X[rows]).fragments()
        sizes = np.bincount(fragments)
        for fragment in np.flatnonzero(sizes >= min(max(_FEWEST_ROWS, X.shape[1] + 3), sizes.max())):
            owners[rows[fragments == fragment]] = max(owners.max(), _NOISE) + 1
    return owners


def _refitted(model: AfCEC, X: Any, owners: Indices, weights: Array) -> AfCEC:
    """The same kind of model, with one cluster for each stretch."""
    start = np.where(owners == _STRAY, owners.max(), owners)
    settings = {"n_clusters": "auto", "max_clusters": None, "verbose": False, "callback": None}
    refitted = clone(model).set_params(init=start, max_iter=0, **settings)
    return refitted.fit(X, sample_weight=weights * (owners != _STRAY))  # type: ignore[no-any-return]


def _reach(own: Array, landmarks: Array) -> float:
    return float(KDTree(landmarks).query(own)[0].max())


def _look_up(
    landmarks: tuple[Array, ...], reach: Array, values: Indices, mixture: Mixture, X: Array
) -> Indices:
    if not landmarks:
        return np.full(len(X), _NOISE)
    distances = np.array([KDTree(points).query(X)[0] for points in landmarks])
    near = np.where(distances <= reach[:, None], mixture.log_joint(X)[-len(landmarks) :], -np.inf)
    owners = np.where(near.max(axis=0) > -np.inf, near.argmax(axis=0), distances.argmin(axis=0))
    return values[np.where(mixture.user_labels(X) < 0, _NOISE, owners)]
