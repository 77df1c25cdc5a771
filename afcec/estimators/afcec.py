"""The AfCEC estimator."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from afcec._arrays import MANY_ROWS, Array, spread_evenly
from afcec.density import Component, Density, ManifoldFamily
from afcec.engine.candidates import Candidate
from afcec.engine.candidates.listing import list_candidates
from afcec.engine.fits.memory import Solution
from afcec.estimators import noise, notes, parameters
from afcec.estimators.clusterer import MeasuringEstimator
from afcec.estimators.cross_entropy import CrossEntropyEstimator
from afcec.estimators.inputs import feature_names
from afcec.family import Family, FunctionFamily
from afcec.implicit import ImplicitComponent
from afcec.implicit.doubts import smooth_joins


@dataclass(eq=False, repr=False, kw_only=True)
class AfCEC(CrossEntropyEstimator, MeasuringEstimator):
    """Active Function Cross-Entropy Clustering: each cluster is a Gaussian bent along a function.

    Parameters
    ----------
    n_clusters : int, "auto" or None, default="auto"
        "auto" or None adds and removes clusters under BIC's penalty. An int is the starting number and an
        upper bound, with no penalty. It is reduced if the data cannot hold that many.
    max_clusters : int, optional
        An upper bound for "auto".
    family : str, FunctionFamily, ManifoldFamily, function f(x, a, ...) or a list of them, default="quadratic"
        What clusters may follow; see `list_families`. From a list, each cluster takes the
        family with the lowest cost under BIC's penalty.
    manifold_dim : int or "auto", optional
        The number of explanatory coordinates: 1 for curves, 2 for surfaces. The others are dependent,
        with a full residual covariance. By default it is ``n_features - 1``. With "auto" each cluster
        chooses, under BIC's penalty.
    rotate : bool, default=False
        Whether each cluster gets an orthonormal frame of its own.
    noise : bool, default=False
        Whether to add a uniform component over the data's extent. Its points get the label -1.
    method : {"auto", "lloyd", "hartigan", "em"}, default="auto"
        "lloyd" moves all points at once. "hartigan" also moves single points, counting what the
        refit gains; it needs a linear family with a fixed basis. "auto" uses it wherever it pays.
        "em" shares each point among the clusters, and maximises the likelihood.
    n_moves : int or "auto", default="auto"
        How many splits, merges and new seeds to try after the best start. "auto" goes on while they
        pay; it tries none when both `init` and `n_clusters` are given.
        ``method="lloyd", n_moves=0`` is the paper's Algorithm 1.
    init : {"k-means++", "random", "auto"} or array-like, default="k-means++"
        How to draw starting centres from the data, where "auto" is "k-means++"; or labels of shape
        (n_samples,); or centres of shape (n_clusters, n_features). An array makes a single start.
    n_init : int or "auto", default="auto"
        The number of starts, of which the best is kept. "auto" is 1 before a search, and 10 without.
    max_iter : int, default=300
        The most iterations of one start. 0 just evaluates `init`.
    tol : float, default=1e-6
        A start ends when an iteration lowers the cost by no more than this, in nats a point.
    min_cluster_size : float or int, default=0.01
        Smaller clusters are removed. A float is a share of the data, and an int a number of
        points. A cluster always needs more points than its function has coefficients.
    reg_covar : "auto" or float, default="auto"
        A floor under every variance. "auto" follows each column's units and rounding, and gives way to a
        thinner scatter that a cluster's points show.
    dependent_axis : int, str or a list of them, optional
        Columns that every function predicts. By default each cluster takes its best. With `rotate`
        they are axes of the cluster's frame.
    warm_start : bool, default=False
        Whether `fit` starts from the labels that the fitted model gives, in place of `init`.
        To let it add clusters up to an int `n_clusters`, also give `n_moves`.
    forgetting_factor : float, default=1
        At each `partial_fit`, the weight of all earlier batches is multiplied by this.
    n_jobs : int, optional
        The number of threads; by default, every core. It does not change the result.
    verbose : bool, default=False
        Whether to show a progress bar on standard error.
    callback : callable, optional
        Called with a `Progress` after each iteration and each accepted move, or after each batch of
        `partial_fit`.
    random_state : int, numpy generator or None
        Pass an int for the same result on every run.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        From 0 to ``n_clusters_ - 1``. Once converged, they are what `predict` gives.
    n_clusters_ : int
    weights_ : ndarray of shape (n_clusters_,)
        Each cluster's share of the data.
    noise_weight_ : float
        The share of the noise, which with `weights_` sums to one.
    noise_ : object or None
        The noise's box, from ``low`` to ``high``.
    components_ : tuple of Component, or of a manifold family's Density
        Each cluster's function, Gaussian and equation.
    cost_ : float
        The cross-entropy of the partition, in nats a point. Lower is better.
    cost_history_ : ndarray
        The cost of the winning start, then after each of its iterations and each accepted move.
        After a search on a sample, it covers the iterations on all rows.
    notes_ : tuple of str
        What there is to say about the result. They end the summary, and those that cast doubt on it are
        warnings too.
    n_iter_ : int
        The iterations in `cost_history_`.
    converged_ : bool
    n_parameters_ : int
        The number of free parameters, counted as `GaussianMixture` counts them.
    path_ : {"moments", "general"}
        Whether the fast engine ran, or the one that serves every family.
    n_samples_seen_ : float
        The total weight that has been fitted, after any forgetting.
    stream_ : object
        What `partial_fit` carries to the next batch, if there is any. Its contents are private.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only when `X` had column names.

    Examples
    --------
    >>> from afcec.datasets import make_circle
    >>> X = make_circle(random_state=0)
    >>> AfCEC(4, random_state=0).fit(X).n_clusters_
    4
    """

    family: str | Family | Sequence[str | Family] = "quadratic"
    manifold_dim: int | str | None = None
    rotate: bool = False
    dependent_axis: int | str | Sequence[int | str] | None = None

    def _notes_on_clusters(self, solution: Solution) -> Iterator[notes.Note]:
        yield from super()._notes_on_clusters(solution)
        families = [self._manifold_family_of(component) for component in self.components_]
        if not any(families):
            return
        X = solution.problem.X[spread_evenly(len(solution.problem.X), MANY_ROWS)]
        labels = noise.labels(solution.mixture, X)
        for label, family in enumerate(families):
            if family and label in labels:
                for note in family.notes(self.components_[label], X[labels == label]):
                    yield UserWarning(f"Cluster {label}: {note}")
        yield from notes.on_smooth_joins(smooth_joins(self.components_, X, labels))
        if self.method != "em" and any(isinstance(c, ImplicitComponent) for c in self.components_):
            shares = noise.probabilities(solution.mixture, X)[:, : self.n_clusters_]
            yield from notes.on_overlap(shares, labels, solution.problem.total_weight)

    def _manifold_family_of(self, component: Density) -> ManifoldFamily | None:
        if isinstance(component, Component):
            return None
        if isinstance(component, ImplicitComponent):
            return component.family  # type: ignore[no-any-return]
        families = (f for f in parameters.families(self.family) if isinstance(f, ManifoldFamily))
        return next((family for family in families if type(component) is family.density), None)

    def _describe(self, component: Density) -> dict[str, Any]:
        cells = component.describe()
        if "family" in cells or component is self.noise_:
            return cells
        family = self._manifold_family_of(component)
        return {"family": family and family.name, **cells}

    def _candidates(self, X: Array) -> tuple[list[Candidate], bool]:
        d, families, pinned = X.shape[1], parameters.families(self.family), self._pinned_axes()
        self._refuse_idle_options(families)
        most = d - max(len(pinned), 1)
        given = self.manifold_dim
        q = most if given is None else parameters.whole_or_auto("manifold_dim", given, 1)
        if q is not None and q > most:
            raise ValueError(
                f"manifold_dim is {q}, but with n_features = {d} it can be at most {most}, "
                "to leave the dependent axes."
            )
        dims = range(min(1, most), most + 1) if q is None else range(q, q + 1)
        names = getattr(self, "feature_names_in_", None)
        candidates = list_candidates(X, names, families, dims, pinned, parameters.flag("rotate", self.rotate))
        if self.method == "hartigan" and not all(candidate.layout for candidate in candidates):
            slow = (f"the family {f.name!r}" for f in families if not getattr(f, "has_fixed_span", False))
            raise ValueError(
                f"method='hartigan' does not apply to {next(slow, 'rotated frames or greedy axes')}: "
                "it needs a fixed basis that is linear in its parameters. Use method='auto' or 'lloyd'."
            )
        return candidates, len(families) > 1 or len(dims) > 1

    def _refuse_idle_options(self, families: list[Family]) -> None:
        """Refuse an option that a family of manifolds would ignore."""
        given = {
            "manifold_dim": self.manifold_dim,
            "rotate": self.rotate or None,
            "dependent_axis": self.dependent_axis,
        }
        idle = [name for name, value in given.items() if value is not None]
        if idle and not any(isinstance(family, FunctionFamily) for family in families):
            raise ValueError(
                f"{idle[0]} applies to families of functions, and {families[0].name!r} is one of manifolds."
            )
        for family in families if parameters.requested_floor(self.reg_covar) is not None else ():
            if isinstance(family, ManifoldFamily) and type(family).floored is ManifoldFamily.floored:
                raise ValueError(
                    f"reg_covar does not apply to the family {family.name!r}, which has no method `floored`."
                )

    def _pinned_axes(self) -> tuple[int, ...]:
        given = [] if self.dependent_axis is None else self.dependent_axis
        listed = given if isinstance(given, list | tuple) else [given]
        axes = {parameters.axis("dependent_axis", axis, feature_names(self)) for axis in listed}
        if len(axes) == self.n_features_in_ > 1:
            raise ValueError("dependent_axis lists every column. Leave at least one to be explanatory.")
        return tuple(sorted(axes))
