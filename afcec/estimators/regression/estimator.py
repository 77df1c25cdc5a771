"""The RegressionMixture estimator."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from afcec._arrays import Indices, spread_evenly
from afcec._frames import as_pandas
from afcec._times import units_in
from afcec.density import Mixture
from afcec.density.errors import LAWS
from afcec.engine.candidates.regression import Regression
from afcec.engine.fits.memory import Solution, optimise, sample_size
from afcec.engine.floor import variance_floor
from afcec.engine.inference import newton
from afcec.engine.problem import Problem
from afcec.engine.workers import Workers
from afcec.estimators import large, noise, notes, parameters
from afcec.estimators.inputs import check_weights
from afcec.estimators.options import EngineEstimator
from afcec.estimators.regression import choices, formula, inputs
from afcec.estimators.regression.doubts import doubts
from afcec.estimators.regression.fitted import FittedRegressions
from afcec.estimators.training import Training
from afcec.family import Family

# The points on which a fit is checked for signs of a wrong model.
_CHECKED_ROWS = 20_000


@dataclass(eq=False, repr=False, kw_only=True)
class RegressionMixture(FittedRegressions, EngineEstimator):
    """A mixture of regressions: how many curves there are, which point is on which, and their parameters.

    Unlike `AfCEC` it models only y given X, so it does not care where along a curve the points lie. No
    starting values are needed.

    Parameters
    ----------
    n_clusters : int, "auto" or None, default="auto"
        "auto" or None counts the curves by the ICL criterion, which asks that most points can be told apart.
    max_clusters : int, optional
        An upper bound for "auto".
    family : str, FunctionFamily, function or a list of them, default="linear"
        What the curves may be; see `list_families`. A function is a plain ``f(x, a, k)``, as for
        `FunctionFamily.from_function`. From a list, each cluster takes its best under BIC.
    formula : str, optional
        In place of `family`, a formula such as ``"rate = V*conc/(K + conc)"``, which is fitted exactly as
        written. It names the columns of X that it uses, or else calls them ``x``, or ``x1, x2, ...``.
    errors : {"auto", "gaussian", "student", "relative"}, default="auto"
        How points scatter about a curve: normally, with heavy tails, or in proportion to the curve.
    noise : bool, default=False
        Whether to add a uniform component over the range of y. Its points get the label -1.
    init : {"auto", "k-means++", "random"} or array-like, default="auto"
        "auto" grows the curves from a single one. The rest are as for `AfCEC`, on X and y side by side.
    max_iter, tol
        As for `AfCEC`. They limit EM, and Newton's method then goes the rest of the way.
    min_cluster_size, n_jobs, verbose, callback, random_state
        As for `AfCEC`. A callback's `Progress` takes rows of X and then y.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The clusters are numbered by size, the largest first.
    n_clusters_ : int
    weights_ : ndarray of shape (n_clusters_,)
        Each curve's share of the points, or of the groups.
    components_ : tuple of RegressionComponent
        Each curve's function, equation, scale and confidence band.
    parameters_ : DataFrame
        One row for each parameter of each curve, with its error and its 95% interval.
    errors_ : str
        The law that was given or chosen.
    notes_ : tuple of str
        Signs that the model does not suit the data. Each is also a warning.
    log_likelihood_ : float
        The total over the fitted points.
    noise_weight_, noise_, n_parameters_, converged_, n_iter_, cost_, cost_history_, path_, n_samples_seen_
        As for `AfCEC`.
    column_names_ : tuple of str
        The explanatory columns, and then the responses.
    y_ndim_ : int
    n_features_in_ : int
        The columns of X that are used.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only when `X` had column names.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 200)
    >>> y = np.repeat([5, 9], [120, 80]) * x / (1 + x) + rng.normal(0, 0.1, 200)
    >>> model = RegressionMixture(formula="V*x/(K + x)", random_state=0).fit(x, y)
    >>> model.parameters_.query("parameter == 'V'").estimate.round(1).tolist()
    [5.0, 9.0]
    """

    family: str | Family | Callable[..., Any] | Sequence[str | Family] = "linear"
    formula: str | None = None
    errors: str = "auto"
    init: str | ArrayLike = "auto"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = tags.regressor_tags.poor_score = True  # Its score is not R².
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Find the curves.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features) or (n_samples,)
            A Dask collection, or a large memory-mapped array, is visited a block at a time.
        y : array-like of shape (n_samples,) or (n_samples, n_responses)
        sample_weight : array-like of shape (n_samples,), optional
            Whole numbers count repeated rows. Other weights are relative, and are scaled to average one.
        groups : array-like of shape (n_samples,), optional
            Rows of one value, such as a patient's, stay in one cluster. A large input is then loaded.

        Returns
        -------
        self
        """
        self.__dict__.pop("components_", None)
        table, seed = self._learn_columns(X, as_pandas(y)), parameters.seed(self.random_state)
        with self._running() as (workers, reporter):
            if groups is None and (large.is_large(table) or len(table) > large.MOST_ROWS_LOADED):
                source = large.as_source(table, sample_weight, workers, reporter.tick)
                data = Training.drawn(source, None, seed)
            else:
                table = inputs.loaded(table)
                data = Training.in_memory(table, check_weights(sample_weight, len(table)), None)
            numbers = None if groups is None else inputs.group_numbers(groups, len(table))
            problem, *rivals = self._problems(data, numbers, workers)
            strategy = self._strategy(data.own(self.init), problem, reporter, "em", "auto", 1)
            if sample_size(problem, strategy) and self._can_finish(problem):
                strategy = strategy.rough()  # Newton's method needs far fewer passes than EM.
            solution = optimise(problem, strategy, seed, rivals)
            reporter.begin("standard errors")
            found = newton.finish(
                solution.mixture, solution.problem, data.source, data.total_weight, self.max_iter
            )

        order, labels = _by_size(found.mixture, problem)
        self._keep(Mixture(found.mixture.weights[order], tuple(found.mixture.components[i] for i in order)))
        self._keep_history(solution)
        self.converged_ |= found.is_at_peak
        self.log_likelihood_, self.n_samples_seen_ = found.log_likelihood, data.total_weight
        self.errors_ = cast(Regression, solution.problem.simplest).law.name
        self.labels_ = self._labels(table, sample_weight, numbers)
        self._report(self._notes(solution, labels, order))
        return self

    def _can_finish(self, problem: Problem) -> bool:
        candidates = (c for c in problem.candidates if isinstance(c, Regression))
        return all(newton.can_finish(candidate.family, self.n_features_in_) for candidate in candidates)

    def _learn_columns(self, X: Any, y: Any) -> Any:
        """Note the columns, and return X and y as one table."""
        if self.formula is not None and not isinstance(self.formula, str):
            raise ValueError(f"formula must be text such as 'V*x/(K + x)', or None; got {self.formula!r}.")
        X, text = inputs.as_columns(X), self.formula or ""
        if used := formula.columns_in(text, list(getattr(X, "columns", ()))):
            X = X[used]
        U, responses = inputs.explanatory(self, X, reset=True), inputs.responses(y)
        q, self.y_ndim_ = self.n_features_in_, min(getattr(y, "ndim", None) or np.asarray(y).ndim, 2)
        own = getattr(self, "feature_names_in_", ["x"] if q == 1 else [f"x{i}" for i in range(1, q + 1)])
        self.column_names_ = (*own, *inputs.response_names(y, responses.shape[1], formula.response_of(text)))
        if units := units_in(y.to_frame(self.column_names_[-1]) if hasattr(y, "iloc") and y.ndim == 1 else y):
            self.time_units_ = self._time_units | units
        return inputs.side_by_side(U, responses)

    def _families(self) -> list[Family]:
        if self.formula is None:
            return parameters.families(self.family)
        if not (isinstance(self.family, str) and self.family == "linear"):
            raise ValueError("Give either a formula or a family, not both.")
        names = list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None
        return [formula.family_of(self.formula, names, self.n_features_in_)]

    def _problems(self, data: Training, groups: Indices | None, workers: Workers) -> list[Problem]:
        """One for each law that is in question, the plainest first."""
        names, q, size = self.column_names_, self.n_features_in_, float(data.weights.sum())
        errors, families = parameters.one_of("errors", self.errors, ["auto", *LAWS]), self._families()
        if len(data.X) < 3:
            raise ValueError(
                f"There are too few points to fit a curve to: {len(data.X)} sample(s). Give more."
            )
        inputs.check_responses(data.extent[:, q:], names[q:])
        is_named = hasattr(self, "feature_names_in_")
        counted = choices.counted_families(families, data.X, names if is_named else None, len(names) - q)
        if not self.noise:
            choices.check_domain([family for family, _ in counted], data.X[:, :q], data.X[:, q], names)
        if groups is not None:
            groups = np.unique(groups[data.rows], return_inverse=True)[1]

        problems = []
        for law, floor in choices.laws_for(errors, data.X[:, q:], variance_floor(data.X)):
            candidates = [Regression(family, law, count) for family, count in counted]
            options = {"is_penalised": True, "is_soft": True, "workers": workers, "groups": groups}
            problems.append(self._problem(data, candidates, floor, 0, **options))
        k, least = self._count() or 1, problems[0].simplest.min_size
        if min(size, len(data.X) * data.weights.max()) < k * least:
            raise ValueError(
                f"There are too few points: {k} curve(s) of {counted[0][1]} parameters need {k * least}, and "
                f"there are {size:g}. Give more, or use a simpler formula or fewer clusters."
            )
        return [problem for problem in problems if size >= k * problem.simplest.min_size]

    def _notes(self, solution: Solution, labels: Indices, order: Indices) -> Iterator[Warning]:
        """`labels` are those of the problem's rows, and `order` is how its components were rearranged."""
        X, count = solution.problem.X, self._count()
        rows = spread_evenly(len(X), _CHECKED_ROWS)
        yield from map(
            UserWarning, doubts(self.components_, X[rows], labels[rows], was_counted=count is None)
        )
        if count and self.n_clusters_ < min(count, self.max_clusters or count):
            yield UserWarning(
                f"The data supports only {self.n_clusters_} of the {count} clusters that were asked for."
            )
        floored = noise.as_labels(solution.mixture, np.flatnonzero(np.isin(order, solution.floored)))
        for note in notes.on_floor(floored.tolist()):
            yield UserWarning(f"{note} The standard errors rest on that floor.")
        yield from notes.on_min_size(solution, self.n_samples_seen_)
        if self.max_iter and not self.converged_:
            yield ConvergenceWarning(
                "The fit did not converge, as happens when curves nearly coincide. "
                "Try fewer clusters, or raise max_iter."
            )


def _by_size(mixture: Mixture, problem: Problem) -> tuple[Indices, Indices]:
    """The order of the components, and the labels that it gives the problem's rows.

    The largest cluster comes first. Of two that hold equally many points, the one with the lower curve does.
    """
    first, some_rows = mixture.n_background, problem.X[spread_evenly(len(problem.X), 1000)]
    responsibilities = mixture.expectation(problem.X, problem.weights, problem.groups).responsibilities
    positions = responsibilities.argmax(axis=0)
    sizes = np.bincount(positions, problem.weights, len(mixture.weights))[first:]
    heights = [-np.nanmedian(curve.residuals(some_rows)[:, 0]) for curve in mixture.components[first:]]
    order = np.append(np.arange(first), first + np.lexsort(np.array([heights, -sizes.round(6)])))
    return order, noise.as_labels(mixture, order.argsort()[positions])
