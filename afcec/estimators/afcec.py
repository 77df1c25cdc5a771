"""The AfCEC estimator, and the candidates that its options stand for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, combinations, compress, groupby
from typing import Any

import numpy as np

from afcec._arrays import MANY_ROWS, Array, Indices, default_names, rows_by_group, spread_evenly
from afcec._notes import Note
from afcec.density import Component, Density, ManifoldFamily
from afcec.density.uncertainty import Uncertainty
from afcec.engine.candidates import Candidate
from afcec.engine.candidates.bent import Bent
from afcec.engine.candidates.greedy import Greedy
from afcec.engine.candidates.manifold import Manifold, ProposedManifold
from afcec.engine.candidates.tilted import Tilted
from afcec.engine.fits.memory import Solution
from afcec.engine.problem import Problem
from afcec.engine.steps.descent import Strategy
from afcec.estimators import noise, parameters
from afcec.estimators.clusterer import MeasuringEstimator
from afcec.estimators.cross_entropy import CrossEntropyEstimator
from afcec.estimators.errors import uncertainty_of
from afcec.estimators.few_points import optimise_or_simplify
from afcec.estimators.inputs import feature_names
from afcec.estimators.table import ParameterTable
from afcec.family import Family, FitError, FunctionFamily
from afcec.family.base import implements
from afcec.family.precision import OriginError
from afcec.implicit import DistanceFamily, ImplicitComponent
from afcec.implicit.candidate import ImplicitCandidate
from afcec.implicit.diagnostics import on_overlap, on_smooth_joins

# Every choice of axes is tried if there are no more than this, or no more than columns.
MOST_SUBSETS = 64


@dataclass(eq=False, repr=False, kw_only=True)
class AfCEC(CrossEntropyEstimator, MeasuringEstimator, ParameterTable):
    """Active Function Cross-Entropy Clustering: each cluster is a Gaussian bent along a function.

    Parameters
    ----------
    n_clusters : int, "auto" or None, default="auto"
        "auto" or None adds and removes clusters under BIC's penalty. An int is the starting number and an
        upper bound, with no penalty. It is reduced if the data cannot hold that many.
    max_clusters : int, optional
        An upper bound for "auto", which is 1,000 by default.
    family : str, FunctionFamily, ManifoldFamily, function f(x, a, ...) or a list of them, default="auto"
        What clusters may follow; see `list_families`. From a list, each cluster takes the
        family with the lowest cost under BIC's penalty. "auto" is "quadratic", but in four or more columns
        with few points for its parameters, unbent and diagonal Gaussians compete with it by BIC.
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
    min_cluster_size : float, int or "auto", default="auto"
        Smaller clusters are removed. A float is a share of the data, and an int a number of
        points. "auto" is 0.01 if `n_clusters` is given, and otherwise leaves it to BIC's penalty.
        A cluster always needs more points than its function has coefficients.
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
    form_errors_ : ndarray of shape (n_clusters_,)
        For each shape, the root mean square of its smooth deviation from its equation, or 0.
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

    family: str | Family | Sequence[str | Family] = "auto"
    manifold_dim: int | str | None = None
    rotate: bool = False
    dependent_axis: int | str | Sequence[int | str] | None = None

    @property
    def _families(self) -> list[Family]:
        return parameters.families("quadratic" if parameters.is_auto(self.family) else self.family)

    @property
    def _shaping_options(self) -> list[str]:
        """Those that were given, of the options for families of functions."""
        are_given = self.manifold_dim is not None, self.rotate, self.dependent_axis is not None
        return list(compress(("manifold_dim", "rotate", "dependent_axis"), are_given))

    def _optimised(self, problem: Problem, strategy: Strategy, seed: int) -> Solution:
        if self._shaping_options or not parameters.is_auto(self.family) or not self.max_iter:
            return super()._optimised(problem, strategy, seed)
        return optimise_or_simplify(problem, strategy, seed)

    def _measure(self, X: Array, weights: Array, labels: Indices | None) -> None:
        rows = spread_evenly(len(X), MANY_ROWS)
        X, weights = X[rows], weights[rows]
        labels = noise.labels(self._mixture, X) if labels is None else labels[rows]
        members = rows_by_group(labels + 1, self.n_clusters_ + 1)[1:]
        self.uncertainties_ = tuple(
            uncertainty_of(cluster, X[own], weights[own], share * self.n_samples_seen_)
            for cluster, own, share in zip(self.components_, members, self.weights_, strict=True)
        )

    def _uncertainties(self) -> list[Uncertainty | None]:
        kept = getattr(self, "uncertainties_", [None] * self.n_clusters_)
        pairs = zip(self.components_, kept, strict=True)
        return [own or getattr(component, "_uncertainty", None) for component, own in pairs]

    @property
    def form_errors_(self) -> Array:
        """For each shape, the root mean square of its smooth deviation from its equation, or 0."""
        return np.array([own.form_error if own else 0.0 for own in self._uncertainties()])

    def _rows(self) -> list[dict[str, Any]]:
        rows, errors = super()._rows(), self.form_errors_.tolist()
        for row, error in compress(zip(rows, errors, strict=False), errors):
            row |= {"form error": error} | {key: row.pop(key) for key in ("family", "equation") if key in row}
        return rows

    def _notes_on_clusters(self, solution: Solution) -> Iterator[Note]:
        yield from super()._notes_on_clusters(solution)
        families = [self._manifold_family_of(component) for component in self.components_]
        if not any(families):
            return
        X = solution.problem.X[spread_evenly(len(solution.problem.X), MANY_ROWS)]
        labels = noise.labels(solution.mixture, X)
        for label, family in enumerate(families):
            if family and label in labels:
                for note in family.notes(self.components_[label], X[labels == label]):
                    yield Note(getattr(note, "code", "shape"), f"{{clusters}}: {note}", [label])
        yield from on_smooth_joins(self.components_, X, labels)
        if self.method != "em" and any(isinstance(c, ImplicitComponent) for c in self.components_):
            shares = noise.probabilities(solution.mixture, X)[:, : self.n_clusters_]
            yield from on_overlap(shares, labels, solution.problem.total_weight)

    def _manifold_family_of(self, component: Density) -> ManifoldFamily | None:
        if isinstance(component, Component):
            return None
        if isinstance(component, ImplicitComponent):
            return component.family  # type: ignore[no-any-return]
        families = (f for f in self._families if isinstance(f, ManifoldFamily))
        return next((family for family in families if type(component) is family.density), None)

    def _describe(self, component: Density) -> dict[str, Any]:
        cells = component.describe()
        if "family" in cells or component is self.noise_:
            return cells
        family = self._manifold_family_of(component)
        return {"family": family and family.name, **cells}

    def _candidates(self, X: Array) -> tuple[list[Candidate], bool]:
        d, families, pinned = X.shape[1], self._families, self._pinned_axes()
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
        idle = self._shaping_options
        if idle and not any(isinstance(family, FunctionFamily) for family in families):
            raise ValueError(
                f"{idle[0]} applies to families of functions, and {families[0].name!r} is one of manifolds."
            )
        for family in families if parameters.requested_floor(self.reg_covar) is not None else ():
            if isinstance(family, ManifoldFamily) and not implements(family, "floored"):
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


def list_candidates(
    X: Array,
    names: Sequence[str] | None,
    families: Sequence[Family],
    dims: range,
    pinned: tuple[int, ...],
    rotate: bool,
) -> list[Candidate]:
    """The ways to model a cluster as a manifold of one of these dimensions, the simplest first.

    The `pinned` axes are dependent in all of them.
    """
    d = X.shape[1]
    groups: list[Sequence[Candidate]] = []
    manifolds: list[Candidate] = []
    for family in families:
        if isinstance(family, ManifoldFamily):
            try:
                kind = ImplicitCandidate if isinstance(family, DistanceFamily) else Manifold
                kind = ProposedManifold if implements(family, "propose") else kind
                manifolds.append(kind.on(X, family.for_columns(d, names)))
            except FitError as refusal:
                raise ValueError(f"The family {family.name!r} does not suit this data. {refusal}") from None
            continue
        assert isinstance(family, FunctionFamily)
        dependent = _with_own_axis(family, names, d, pinned, dims[0])
        # The last columns first, so that a tie gives the familiar y = f(x).
        free = tuple(axis for axis in reversed(range(d)) if axis not in dependent)
        sizes = [q for q in dims if q <= len(free)]
        if sum(math.comb(len(free), q) for q in sizes) > max(MOST_SUBSETS, d):
            windows = [free[:start] + free[start + dims[0] :] for start in range(len(free) - dims[0] + 1)]
            groups.append([Greedy(_usable(X, None, family, dependent, windows)[0], sizes[-1], d, free)])
        else:
            subsets = [axes for q in sizes for axes in combinations(free, len(free) - q)]
            usable = _usable(X, names, family, dependent, subsets)
            groups += [list(same) for _, same in groupby(usable, lambda bent: len(bent.dependent_axes))]
    if rotate and d > 1:
        groups = [[Tilted(tuple(group), d)] for group in groups]
    return sorted(chain(*groups, manifolds), key=lambda candidate: candidate.n_parameters)


def _with_own_axis(
    family: FunctionFamily, names: Sequence[str] | None, d: int, pinned: tuple[int, ...], n_explanatory: int
) -> tuple[int, ...]:
    """The pinned axes, and the column that the family itself predicts, if it names one."""
    positions = {name: axis for axis, name in enumerate(default_names(d) if names is None else names)}
    if names is None:
        positions["y"] = d - 1
    axis = positions.get(family.dependent_column)  # type: ignore[arg-type]
    if axis is None or axis in pinned:
        return pinned
    if d - len(pinned) > n_explanatory:
        return (*pinned, axis)
    text = f"{family!r} predicts {family.dependent_column!r}, but dependent_axis names another column,"
    Note("formula", f"{text} which is used instead.").report()
    return pinned


def _usable(
    X: Array,
    names: Sequence[str] | None,
    family: FunctionFamily,
    pinned: tuple[int, ...],
    subsets: Sequence[tuple[int, ...]],
) -> list[Bent]:
    """A candidate for each set of further dependent axes that the family can serve. There must be one."""
    usable, refusals = [], []
    for axes in subsets:
        try:
            usable.append(Bent.on(X, family, sorted([*pinned, *axes]), names))
        except FitError as refusal:
            refusals.append(refusal)
    if not usable:
        raise ValueError(
            f"The family {family.name!r} does not suit this data, whichever axis is dependent. {refusals[0]}"
        )
    if overflow := next((refusal for refusal in refusals if isinstance(refusal, OriginError)), None):
        Note("origin", f"Not every column could be tried as the dependent one. {overflow}").report()
    return usable
