"""The ManifoldClustering estimator."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.special import entr
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array, Indices, spread_evenly
from afcec.density import ManifoldFamily, Mixture
from afcec.density.mixture import normalised
from afcec.engine.settings import ROUGH_TOL
from afcec.estimators import parameters
from afcec.estimators.afcec import AfCEC
from afcec.estimators.clusterer import MixtureEstimator
from afcec.estimators.inputs import check_points, check_weights
from afcec.estimators.noise import NOISE
from afcec.estimators.summary import Summary
from afcec.geometry.links import join
from afcec.geometry.pieces import Piece

_MOST_ROWS = 15_000
_MOST_LANDMARKS = 150
# A stretch with fewer points is not a piece of its own.
_FEWEST_ROWS = 5
# The owner of a point that is in no such stretch.
_STRAY = -2
# Pieces overlap if their labels are this uncertain, in nats a point. EM then gets this many moves for each.
_LEAST_OVERLAP, _MOVES_FOR_EACH_PIECE = 0.03, 16


def _of_the_pieces(name: str) -> Any:
    return property(lambda self: getattr(self.pieces_, name), doc=f"The `{name}` of `pieces_`.")


@dataclass(eq=False, repr=False)
class ManifoldClustering(MixtureEstimator):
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
    components_, noise_, noise_weight_, cost_, cost_history_, n_iter_, converged_, n_parameters_, path_
        Those of the pieces, which are also what `score`, `bic` and `sample` use.
    weights_ : ndarray of shape (n_clusters_,)
        Each manifold's share of the data.

    Examples
    --------
    >>> from afcec.datasets import make_circle
    >>> ring = make_circle(500, noise=0.02, random_state=0)
    >>> ManifoldClustering(random_state=0).fit(np.vstack([ring, ring + [1.2, 0]])).n_clusters_
    2
    """

    n_clusters: int | None = None
    _: KW_ONLY
    estimator: AfCEC | None = None
    random_state: Any = None

    components_, noise_, noise_weight_ = map(_of_the_pieces, ["components_", "noise_", "noise_weight_"])
    cost_, cost_history_, n_iter_ = map(_of_the_pieces, ["cost_", "cost_history_", "n_iter_"])
    converged_, n_parameters_, path_ = map(_of_the_pieces, ["converged_", "n_parameters_", "path_"])

    @property
    def weights_(self) -> Array:  # type: ignore[override]
        return np.bincount(self.piece_labels_, self.pieces_.weights_).astype(np.float64)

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
        if whole := [f.name for f in parameters.families(template.family) if isinstance(f, ManifoldFamily)]:
            raise ValueError(
                f"The clusters of the family {whole[0]!r} are whole manifolds already. Use AfCEC alone."
            )
        if self.random_state is not None:
            template.set_params(random_state=parameters.seed(self.random_state))

        rows = np.flatnonzero(weights)[spread_evenly(int(np.count_nonzero(weights)), _MOST_ROWS)]
        rough, sample = (
            template.fit(X, sample_weight=weights),
            X.iloc[rows] if hasattr(X, "iloc") else points[rows],
        )
        labels = _untangled(rough, sample, np.asarray(rough.labels_)[rows], weights[rows])
        owners = _unbroken(_refitted(rough, sample, labels, weights[rows]), points[rows], labels)
        self.pieces_ = _refitted(rough, sample, owners, weights[rows])

        members = [points[rows][owners == index] for index in range(self.pieces_.n_clusters_)]
        pieces = list(map(Piece.of, self.pieces_.components_, members))
        self.piece_labels_, links = join(pieces, points[rows][owners != NOISE], self.pieces_.weights_, count)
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
        return self._by_blocks(partial(_look_up, self._nearby, self._component_labels), self._table(X))  # type: ignore[no-any-return]

    def predict_proba(self, X: ArrayLike) -> Array:
        """Compute the probability of each manifold for each point, among the pieces that are near it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_clusters_)
            With background noise there is one more column, the last.
        """
        labels = self._component_labels[: len(self._mixture.components)]
        membership = np.eye(self.n_clusters_ + self._mixture.n_background)[labels]
        return self._by_blocks(partial(_probabilities, self._nearby, membership), self._table(X))  # type: ignore[no-any-return]

    def summary(self) -> Summary:
        """Describe each piece, and name its manifold.

        Returns
        -------
        str
            A table. Its method ``to_frame()`` gives the same as a DataFrame.
        """
        labels, rows = self._component_labels, self.pieces_._rows()
        rows = [{"cluster": int(labels[piece := row.pop("cluster")]), "piece": piece, **row} for row in rows]
        title = f"{self.n_clusters_} manifold(s), from {self.pieces_.n_clusters_} piece(s)"
        rows.sort(key=lambda row: (row["cluster"] < 0, row["cluster"]))
        return Summary(title, rows, [self._parameters()[row["piece"]] for row in rows if row["piece"] >= 0])

    def _owners(self, X: ArrayLike) -> Indices:
        return self._by_blocks(  # type: ignore[no-any-return]
            partial(_look_up, self._nearby, self.pieces_._component_labels), self._table(X)
        )

    @property
    def _component_labels(self) -> Indices:
        check_is_fitted(self, "n_clusters_")
        return np.append(self.piece_labels_, NOISE)

    @property
    def _mixture(self) -> Mixture:
        check_is_fitted(self, "n_clusters_")
        return self.pieces_._mixture

    @property
    def _nearby(self) -> Callable[[Mixture, Array], Array]:
        check_is_fitted(self, "n_clusters_")
        return partial(_nearby_log_odds, self.landmarks_, self.reach_)

    @property
    def _runner(self) -> MixtureEstimator:
        return self.pieces_


def _untangled(rough: AfCEC, X: Any, labels: Indices, weights: Array) -> Indices:
    """Labels under which curves run through their crossings.

    A hard partition pays for every overlap, so it would rather give a busy crossing to one fat cluster.
    The likelihood does not. Without moments, a second search would take too long.
    """
    overlap = np.average(entr(rough.predict_proba(X)).sum(axis=1), weights=weights)
    if overlap < _LEAST_OVERLAP or rough.path_ != "moments" or not rough.max_iter or rough.n_moves == 0:
        return labels
    n_moves = _MOVES_FOR_EACH_PIECE * rough.n_clusters_ if rough.n_moves == "auto" else rough.n_moves
    soft = clone(rough).set_params(method="em", init=labels, n_moves=n_moves, tol=max(rough.tol, ROUGH_TOL))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return soft.set_params(verbose=False, callback=None).fit_predict(X, sample_weight=weights)  # type: ignore[no-any-return]


def _unbroken(model: AfCEC, X: Array, labels: Indices) -> Indices:
    """Relabel the points by unbroken stretches of the pieces. The odd point beyond them is a stray."""
    owners = np.where(labels < 0, NOISE, _STRAY)
    for label, component in zip(np.unique(labels[labels >= 0]), model.components_, strict=False):
        rows = np.flatnonzero(labels == label)
        fragments = Piece.of(component, X[rows]).fragments()
        sizes = np.bincount(fragments)
        for fragment in np.flatnonzero(sizes >= min(max(_FEWEST_ROWS, X.shape[1] + 3), sizes.max())):
            owners[rows[fragments == fragment]] = max(owners.max(), NOISE) + 1
    return owners


def _refitted(model: AfCEC, X: Any, owners: Indices, weights: Array) -> AfCEC:
    """The same kind of model, with one cluster for each stretch."""
    start = np.where(owners == _STRAY, owners.max(), owners)
    settings = {"n_clusters": "auto", "max_clusters": None, "verbose": False, "callback": None}
    refitted = clone(model).set_params(init=start, max_iter=0, **settings)
    return refitted.fit(X, sample_weight=weights * (owners != _STRAY))  # type: ignore[no-any-return]


def _reach(own: Array, landmarks: Array) -> float:
    return float(KDTree(landmarks).query(own)[0].max())


def _nearby_log_odds(landmarks: tuple[Array, ...], reach: Array, mixture: Mixture, X: Array) -> Array:
    """The log-odds (k, n) of the pieces, then of any noise. A piece has no claim far from itself."""
    log_odds = np.roll(mixture.log_odds(X), -mixture.n_background, axis=0)
    if landmarks:
        distances, pieces = (
            np.array([KDTree(points).query(X)[0] for points in landmarks]),
            log_odds[: len(landmarks)],
        )
        near = np.where(distances <= reach[:, None], pieces, -np.inf)
        is_remote = near.max(axis=0) == -np.inf
        near[distances.argmin(axis=0)[is_remote], is_remote] = 0
        # The pieces keep their odds against the noise.
        pieces[:] = near - near.max(axis=0) + pieces.max(axis=0)
    return log_odds


def _look_up(
    log_odds: Callable[[Mixture, Array], Array], labels: Indices, mixture: Mixture, X: Array
) -> Indices:
    return labels[log_odds(mixture, X).argmax(axis=0)]  # type: ignore[no-any-return]


def _probabilities(
    log_odds: Callable[[Mixture, Array], Array], membership: Array, mixture: Mixture, X: Array
) -> Array:
    return normalised(log_odds(mixture, X)).T @ membership
