"""The ManifoldClustering estimator."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.special import entr
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array, Indices, spread_evenly
from afcec._frames import as_pandas
from afcec._times import as_numbers
from afcec.density import ManifoldFamily, Mixture
from afcec.density.mixture import e_step
from afcec.engine.problem import units_of
from afcec.estimators import noise, parameters
from afcec.estimators.afcec import AfCEC
from afcec.estimators.clusterer import MeasuringEstimator, MixtureEstimator
from afcec.estimators.inputs import check_points, check_weights
from afcec.estimators.noise import NOISE
from afcec.estimators.notes import Note
from afcec.estimators.summary import Summary
from afcec.family import Family
from afcec.geometry.atoms import STRAY
from afcec.geometry.centre import centre_line
from afcec.geometry.landmarks import LocalOdds, landmarks_of
from afcec.geometry.lines import Line
from afcec.geometry.manifolds import manifolds_of
from afcec.geometry.pieces import Piece

_MOST_ROWS = 6000
# The owner of a point that is in no piece, and is not noise either.
_STRAY = -2
# A piece is clutter if it beats the background by less than this many nats a column, and half the best gain.
_LEAST_GAIN = 1.0


def _of_the_pieces(name: str) -> Any:
    return property(lambda self: getattr(self.pieces_, name), doc=f"The `{name}` of `pieces_`.")


@dataclass(eq=False, repr=False)
class ManifoldClustering(MeasuringEstimator):
    """Find whole curves, surfaces and filled shapes, by joining the pieces that an `AfCEC` cuts them into.

    Thin pieces are joined if their directions agree, or one function explains them, and a curve is followed
    through a crossing. Thick ones are joined unless the density dips between them.

    Parameters
    ----------
    n_clusters : int, "auto" or None, default=None
        The number of manifolds. The ranked joins are cut to reach it, and specks do not count. "auto" or None
        finds it.
    family : str, FunctionFamily or a list of them, default="quadratic"
    manifold_dim : int, "auto" or None, default="auto"
    noise, n_jobs, verbose
        These five are as for `AfCEC`, and apply to the pieces.
    estimator : AfCEC, optional
        Fits the pieces, for any other option of theirs. Those five replace its own, unless they are at
        their defaults.
    random_state : int, numpy generator or None
        If given, it replaces the estimator's.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The largest manifold is 0. Noise, if the estimator models it, is -1.
    n_clusters_ : int
    pieces_ : AfCEC
        The final pieces. A manifold that one function explains is one piece.
    piece_labels_ : ndarray of shape (n_pieces,)
        The manifold of each piece.
    joins_ : ndarray of shape (n_joins, 2)
        The edges of the graph of joins, as pairs of pieces.
    landmarks_ : tuple of ndarray
        Some of each piece's points. `predict` gives a piece only points that are near them.
    reach_ : ndarray of shape (n_pieces,)
        How near that is, in `units_`. At 0, it gets the points whose nearest landmark is its own.
    units_ : ndarray of shape (n_features,)
        What each column is divided by to measure distance: 1, unless it is over 30 times wider than another.
    components_, noise_, noise_weight_, cost_, cost_history_, n_iter_, converged_, n_parameters_, path_
        Those of the pieces, which are also what `score`, `bic` and `sample` use.
    weights_ : ndarray of shape (n_clusters_,)
        Each manifold's share of the data.
    notes_ : tuple of str
        As for `AfCEC`.

    Examples
    --------
    >>> from afcec.datasets import make_circle
    >>> ring = make_circle(500, noise=0.02, random_state=0)
    >>> ManifoldClustering(random_state=0).fit(np.vstack([ring, ring + [1.2, 0]])).n_clusters_
    2
    """

    n_clusters: int | str | None = None
    _: KW_ONLY
    family: str | Family | Sequence[str | Family] = "quadratic"
    manifold_dim: int | str | None = "auto"
    noise: bool = False
    n_jobs: int | None = None
    verbose: bool | int = False
    estimator: AfCEC | None = None
    random_state: Any = None

    components_, noise_, noise_weight_ = map(_of_the_pieces, ["components_", "noise_", "noise_weight_"])
    cost_, cost_history_, n_iter_ = map(_of_the_pieces, ["cost_", "cost_history_", "n_iter_"])
    converged_, n_parameters_, path_ = map(_of_the_pieces, ["converged_", "n_parameters_", "path_"])

    @property
    def weights_(self) -> Array:  # type: ignore[override]
        """Each manifold's share of the data."""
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
        X = as_pandas(X)
        points = check_points(self, X, reset=True)
        weights = check_weights(sample_weight, len(points))
        count, template = parameters.count(self.n_clusters), self._template()

        # More points would only give more pieces.
        rows = np.flatnonzero(weights)[spread_evenly(int(np.count_nonzero(weights)), _MOST_ROWS)]
        points, weights = points[rows], weights[rows]
        sample = as_numbers(X.iloc[rows]) if hasattr(X, "iloc") else points
        labels = _without_clutter(template.fit(sample, sample_weight=weights), points)
        entropies, kept = entr(template.predict_proba(sample)).sum(axis=1), labels != NOISE
        self.units_ = units = units_of(points)

        def refitted(owners: Indices) -> AfCEC:
            every = np.full(len(points), NOISE)
            every[kept] = np.where(owners == STRAY, _STRAY, owners)
            return _refitted(template, sample, every, weights)

        with np.errstate(all="ignore"):  # A piece that is one repeated point has no length.
            parts = points[kept], weights[kept], labels[kept], entropies[kept], template.components_, units
            found = manifolds_of(*parts, lambda owners: refitted(owners).components_, count)
        self.pieces_, self.piece_labels_, self.joins_ = refitted(found.owners), found.labels, found.joins
        members = [points[kept][found.owners == piece] for piece in range(len(found.labels))]
        self.landmarks_, self.reach_ = landmarks_of(members, found.reaches, units)
        self.__dict__.pop("_lines", None)
        self.n_clusters_ = int(self.piece_labels_.max(initial=-1)) + 1
        self.labels_ = self.predict(X)
        # Of the first fit's notes, those that name no cluster still hold. It has warned of them already.
        notes: list[Note] = [note for note in template.notes_ if not re.search(r"clusters? \d", note)]
        notes += [f"Among the pieces: {note}" for note in self.pieces_.notes_ if note not in notes]
        if count is not None and self.n_clusters_ < count:
            message = f"Only {self.n_clusters_} manifold(s) could be told apart, and n_clusters is {count}."
            notes.append(ConvergenceWarning(f"{message} AfCEC cuts the data into any number."))
        self._report(notes)
        return self

    def _template(self) -> AfCEC:
        """The estimator of the pieces, not yet fitted."""
        if not isinstance(self.estimator, AfCEC | None):
            raise ValueError(f"estimator must be an AfCEC, or None; got {self.estimator!r}.")
        template = self.default_pieces() if self.estimator is None else clone(self.estimator)
        for name in "family", "manifold_dim", "noise", "n_jobs", "verbose":
            if getattr(self, name) != getattr(ManifoldClustering, name):
                setattr(template, name, getattr(self, name))
        if self.random_state is not None:
            template.random_state = parameters.seed(self.random_state)
        if whole := [f.name for f in parameters.families(template.family) if isinstance(f, ManifoldFamily)]:
            raise ValueError(
                f"The clusters of the family {whole[0]!r} are whole manifolds already. Use AfCEC alone."
            )
        return template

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
        for row in rows:  # A length is the whole manifold's.
            row.pop("length", None)
        rows = [{"cluster": row["cluster"], **self._measures(row["cluster"]), **row} for row in rows]
        rows.sort(key=lambda row: (row["cluster"] < 0, row["cluster"]))
        own = [self._parameters()[row["piece"]] for row in rows if row["piece"] >= 0]
        return Summary(title, rows, own, notes=self._summary_notes())

    @cached_property
    def _lines(self) -> dict[int, Line | None]:
        return {}

    def _line(self, cluster: int) -> Line | None:
        if cluster not in self._lines:
            with np.errstate(all="ignore"):
                own = np.flatnonzero(self.piece_labels_ == cluster)
                pieces = [Piece.of(self.components_[i], self.landmarks_[i], self.units_) for i in own]
                self._lines[cluster] = centre_line(pieces, self.units_)
        return self._lines[cluster]

    @property
    def _units(self) -> Array:
        return self.units_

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
        return LocalOdds([KDTree(own / self.units_) for own in self.landmarks_], self.reach_, self.units_)

    @property
    def _runner(self) -> MixtureEstimator:
        return self.pieces_


def _without_clutter(model: AfCEC, X: Array) -> Indices:
    """The model's labels. Clutter is seldom even, so a fat cluster may have taken some, and gives it back."""
    labels: Indices = model._by_blocks(noise.labels, X)
    if model.noise_ is None:
        return labels
    parts = [(component, X[labels == i]) for i, component in enumerate(model.components_)]
    gains = (
        np.array([c.log_density(own).sum() / max(len(own), 1) for c, own in parts]) + model.noise_.log_volume
    )
    is_clutter = gains < min(_LEAST_GAIN * X.shape[1], gains.max(initial=0) / 2)
    return np.where(np.append(is_clutter, True)[labels], NOISE, labels)


def _refitted(model: AfCEC, X: Any, owners: Indices, weights: Array) -> AfCEC:
    """The same kind of model, with one cluster for each owner."""
    start = np.where(owners == _STRAY, owners.max(), owners)
    settings = {"n_clusters": "auto", "max_clusters": None, "verbose": False, "callback": None}
    refitted = clone(model).set_params(init=start, max_iter=0, **settings)
    with warnings.catch_warnings():  # The first fit has said what there is to say about the data.
        warnings.simplefilter("ignore", UserWarning)
        return refitted.fit(X, sample_weight=weights * (owners != _STRAY))  # type: ignore[no-any-return]


def _look_up(
    log_odds: Callable[[Mixture, Array], Array], labels: Indices, mixture: Mixture, X: Array
) -> Indices:
    return labels[log_odds(mixture, X).argmax(axis=0)]  # type: ignore[no-any-return]


def _probabilities(
    log_odds: Callable[[Mixture, Array], Array], membership: Array, mixture: Mixture, X: Array
) -> Array:
    return e_step(log_odds(mixture, X)).responsibilities.T @ membership
