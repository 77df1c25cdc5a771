"""The ManifoldClustering estimator."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array, Indices, spread_evenly
from afcec._columns import as_numbers, as_pandas
from afcec._notes import Note, keeps_notes, report
from afcec.density import ManifoldFamily, Mixture
from afcec.density.base import MappedNormal
from afcec.density.mixture import e_step
from afcec.estimators import parameters
from afcec.estimators.afcec import AfCEC
from afcec.estimators.clusterer import MeasuringEstimator, MixtureEstimator
from afcec.estimators.inputs import check_points, check_weights
from afcec.estimators.lines import Line
from afcec.estimators.noise import NOISE
from afcec.estimators.summary import Summary
from afcec.family import Family
from afcec.manifolds.joining import Joining
from afcec.manifolds.junctions import centre_lines, running_together
from afcec.manifolds.landmarks import LocalOdds, landmarks_of
from afcec.manifolds.pieces import Piece, is_on_sheet
from afcec.manifolds.segments import MOST, UNOWNED, tubes_through
from afcec.manifolds.tubes import Tube

# More rows would only give more pieces. Curves gain by them, as twins and narrow breaks then show.
_MOST_ROWS, _MOST_ROWS_OF_CURVES = 6000, 24_000
_MOSTLY = 0.6
_NOTABLE_UNOWNED = 0.02


def _of_the_pieces(name: str) -> Any:
    return property(lambda self: getattr(self.pieces_, name), doc=f"The `{name}` of `pieces_`.")


@dataclass(eq=False, repr=False)
class ManifoldClustering(MeasuringEstimator):
    """Find whole curves, surfaces and filled shapes, by joining the pieces that an `AfCEC` cuts them into.

    The curves are those that describe the points most briefly, as tubes about smooth splines. So they are
    followed through crossings and dashes, and end at corners. Surfaces are joined if they go on smoothly,
    and thick pieces unless the density has a valley between them.

    Parameters
    ----------
    n_clusters : int, "auto" or None, default=None
        The number of manifolds. The ranked joins are cut to reach it, and small clusters do not count.
        "auto" or None finds it.
    join : {"shapes", "curves"}, default="shapes"
        What one cluster is. A shape is anything connected, such as a blob, a surface, or curves that meet in
        a corner or a T. With "curves" each cluster is one smooth curve, in any number of columns. Curves that
        only cross are apart in both.
    tolerance : float, optional
        A distance in the data's units. Pieces that one function or equation explains within it are one
        manifold, however unevenly their points lie. With `noise`, a point that is further from every one is
        noise.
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
        Local means of each piece's points. `predict` gives a piece only points that are near them.
    reach_ : ndarray of shape (n_pieces,)
        How near that is, in `units_`. At 0, it gets the points whose nearest landmark is its own.
    tubes_, tube_pieces_ : tuple
        The smooth curves in `units_`, and the pieces along each. Read them by `centerline` and `project`.
    tolerance_ : float or None
        That of the fit.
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
    join: str = "shapes"
    tolerance: float | None = None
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

    @keeps_notes
    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the pieces as `AfCEC.fit` does, and join them. Rows of no weight make no contact."""
        X = as_pandas(X)
        points = check_points(self, X, reset=True)
        weights = check_weights(sample_weight, len(points))
        count = parameters.count(self.n_clusters)
        join = parameters.one_of("join", self.join, ["shapes", "curves"])
        tolerance = None if self.tolerance is None else parameters.positive("tolerance", self.tolerance)
        template = self._template()
        if join == "curves" and points.shape[1] < 2:
            raise ValueError("join='curves' needs at least two columns; got 1 feature(s).")

        most = _MOST_ROWS_OF_CURVES if template.manifold_dim == 1 else _MOST_ROWS
        rows = np.flatnonzero(weights)[spread_evenly(int(np.count_nonzero(weights)), most)]
        points, weights = points[rows], weights[rows]
        sample = as_numbers(X.iloc[rows]) if hasattr(X, "iloc") else points
        if parameters.is_auto(template.manifold_dim) and is_on_sheet(points).mean() > _MOSTLY:
            template.manifold_dim = None  # Otherwise the likeliest pieces are a scanner's lines.
        template.fit(sample, sample_weight=weights)
        with np.errstate(all="ignore"):  # A piece that is one repeated point has no length.
            joining = Joining(template, sample, points, weights, join, tolerance)
            found = joining.manifolds(count)
        self.pieces_ = joining.final_pieces(found.owners)
        self.piece_labels_, self.joins_ = found.labels, found.joins
        self.tubes_, self.tube_pieces_, self.tolerance_ = found.tubes, found.tube_pieces, tolerance
        kept = points[joining.labels != NOISE]
        members = [kept[found.owners == piece] for piece in range(len(found.labels))]
        self.units_ = joining.units
        # Where the tolerance tells noise, even a piece that is one repeated point must reach that far.
        reaches = found.reaches.clip(tolerance if tolerance and self.noise_ else 0)
        self.landmarks_, self.reach_ = landmarks_of(members, reaches, self.units_)
        self.__dict__.pop("_known_lines", None)
        self.n_clusters_ = int(self.piece_labels_.max(initial=-1)) + 1
        self.labels_ = self.predict(X)
        report(self._notes(joining, count, np.sum(found.owners == UNOWNED) / len(points)))
        return self

    def _notes(self, joining: Joining, count: int | None, unowned_share: float) -> Iterator[Note]:
        # Of the first fit's notes, those on the data still hold, and those on its clusters do not.
        yield from (
            note for note in joining.template.notes_ if not note.clusters and note.code != "all-noise"
        )
        for note in self.pieces_.notes_:
            if note.code == "all-noise" or (note.clusters and note.code != "pieces"):
                yield Note(note.code, note.text, self.piece_labels_[list(note.clusters)], note.warns)
        if count is not None and self.n_clusters_ < count:
            text = f"Only {self.n_clusters_} manifold(s) could be told apart, and n_clusters is {count}."
            yield Note("convergence", f"{text} AfCEC cuts the data into any number.")
        if joining.unexplained > 0.5:
            text = (
                f"{joining.unexplained:.0%} of the points are in pieces that are thicker than the tolerance,"
            )
            advice = "It is a distance in the data's units: try three times their scatter."
            yield Note("tolerance", f"{text} {self.tolerance:g}. {advice}")
        yield from self._notes_on_curves(0 if self.noise_ else unowned_share)

    def _notes_on_curves(self, unowned_share: float) -> Iterator[Note]:
        tubes = {cluster: self._tubes(cluster) for cluster in range(self.n_clusters_)}
        branched = [cluster for cluster, own in tubes.items() if len(own) > 1]
        if self.join == "shapes" and branched:
            listed = ", ".join(f"cluster {cluster} is {len(tubes[cluster])}" for cluster in branched)
            advice = "For a cluster to each, pass join='curves' (--curves)."
            yield Note(
                "branched", f"Some shapes are several smooth curves: {listed}. {advice}", branched, False
            )
        if self.join == "curves" and unowned_share > _NOTABLE_UNOWNED:
            text = f"{unowned_share:.0%} of the points lie on no curve, and have the nearest one's label."
            yield Note("off-curves", f"{text} For -1, pass noise=True.")
        thick = [cluster for cluster, own in tubes.items() if not (own and all(t.is_slender for t in own))]
        if self.join == "curves" and thick:
            text = "The points of {clusters} do not lie along a curve: they are too wide for their length."
            advice = "They may be clutter, for noise=True, or blobs or surfaces, for join='shapes'."
            yield Note("thick", f"{text} {advice}", thick)
        clusters = [int(self.piece_labels_[pieces[0]]) for pieces in self.tube_pieces_]
        together = {tuple(sorted({clusters[a], clusters[b]})) for a, b in running_together(self.tubes_)}
        if pairs := sorted(pair for pair in together if len(pair) == 2):
            listed = ", ".join(f"{a} and {b}" for a, b in pairs)
            text = f"Clusters {listed} run together for a stretch, so their tails may be swapped there."
            yield Note("tangent", text, np.ravel(pairs))

    def _template(self) -> AfCEC:
        """The estimator of the pieces, not yet fitted."""
        if not isinstance(self.estimator, AfCEC | None):
            raise ValueError(f"estimator must be an AfCEC, or None; got {self.estimator!r}.")
        template = AfCEC(manifold_dim="auto") if self.estimator is None else clone(self.estimator)
        for name in "family", "manifold_dim", "noise", "n_jobs", "verbose":
            if getattr(self, name) != getattr(ManifoldClustering, name):
                setattr(template, name, getattr(self, name))
        if self.random_state is not None:
            template.random_state = parameters.seed(self.random_state)
        families = template._families
        whole = [family.name for family in families if isinstance(family, ManifoldFamily)]
        if whole and (self.tolerance is None or self.join == "curves"):
            raise ValueError(
                f"The clusters of the family {whole[0]!r} are whole manifolds already. Use AfCEC alone, or "
                "give a tolerance, with join='shapes', to merge those that one equation explains."
            )
        if len(whole) == len(families) and parameters.is_auto(template.manifold_dim):
            template.manifold_dim = None
        if self.join == "curves":
            if not parameters.is_auto(template.manifold_dim) and template.manifold_dim not in (None, 1):
                raise ValueError(
                    f"join='curves' finds curves, so manifold_dim cannot be {template.manifold_dim!r}."
                )
            template.manifold_dim = 1
        return template

    @property
    def _label_rule(self) -> Callable[[Mixture, Array], Any]:
        """A point goes to the manifold of the likeliest piece among those that are near it."""
        return partial(_look_up, self._nearby, self._component_labels)

    @property
    def _probability_rule(self) -> Callable[[Mixture, Array], Any]:
        labels = self._component_labels[: len(self._mixture.components)]
        membership = np.eye(self.n_clusters_ + self._mixture.n_background)[labels]
        return partial(_probabilities, self._nearby, membership)

    def summary(self) -> Summary:
        """Describe each piece, and name its manifold. The table's ``to_frame()`` is a DataFrame."""
        labels, rows = self._component_labels, self.pieces_._rows()
        rows = [{"cluster": int(labels[piece := row.pop("cluster")]), "piece": piece, **row} for row in rows]
        title = f"{self.n_clusters_} manifold(s), from {self.pieces_.n_clusters_} piece(s)"
        for row in rows:  # A length is the whole manifold's.
            row.pop("length", None)
        rows = [{"cluster": row["cluster"], **self._measures(row["cluster"]), **row} for row in rows]
        rows.sort(key=lambda row: (row["cluster"] < 0, row["cluster"]))
        own = [self._parameters()[row["piece"]] for row in rows if row["piece"] >= 0]
        return Summary(title, rows, own, notes=self._summary_notes())

    def _tubes(self, cluster: int) -> list[Tube]:
        pairs = zip(self.tubes_, self.tube_pieces_, strict=True)
        return [tube for tube, pieces in pairs if cluster in self.piece_labels_[pieces]]

    @cached_property
    def _known_lines(self) -> dict[int, list[Line]]:
        return {}

    def _lines(self, cluster: int) -> list[Line]:
        if cluster not in self._known_lines:
            with np.errstate(all="ignore"):
                self._known_lines[cluster] = [
                    Line(own.vertices * self.units_) for own in self._scaled_lines(cluster)
                ]
        return self._known_lines[cluster]

    def _scaled_lines(self, cluster: int) -> list[Line]:
        own, tubes = np.flatnonzero(self.piece_labels_ == cluster), self._tubes(cluster)
        components, weights = [self.components_[i] for i in own], self.pieces_.weights_
        if not all(isinstance(component, MappedNormal) for component in components):
            return [line for component in components if (line := Line.of(component))]
        arcs = np.unique(np.concatenate([own[:0], *self.tube_pieces_]))
        # A curve that was cut to reach a count is not this cluster's alone.
        is_shared = any(len(set(self.piece_labels_[pieces])) > 1 for pieces in self.tube_pieces_)
        if is_shared or weights[np.intersect1d(own, arcs)].sum() < MOST * weights[own].sum():
            tubes = tubes_through(
                [Piece.of(self.components_[i], self.landmarks_[i], self.units_) for i in own]
            )
        tubes = [tube for tube in tubes if tube.is_slender]
        return centre_lines(tubes, spans_gaps=len(own) == 1) if tubes else []

    def _advice(self, cluster: int) -> str:
        return ""  # The pieces' dimension has been chosen or given.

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
        trees = [KDTree(own / self.units_) for own in self.landmarks_]
        tubes = dict(zip(self.tubes_, self.tube_pieces_, strict=True))
        return LocalOdds(trees, self.reach_, self.units_, tubes, self.tolerance_)

    @property
    def _runner(self) -> MixtureEstimator:
        return self.pieces_


def _look_up(
    log_odds: Callable[[Mixture, Array], Array], labels: Indices, mixture: Mixture, X: Array
) -> Indices:
    return labels[log_odds(mixture, X).argmax(axis=0)]  # type: ignore[no-any-return]


def _probabilities(
    log_odds: Callable[[Mixture, Array], Array], membership: Array, mixture: Mixture, X: Array
) -> Array:
    return e_step(log_odds(mixture, X)).responsibilities.T @ membership
