"""The RegressionMixture estimator."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from afcec._arrays import Array, Indices, spread_evenly
from afcec._frames import as_pandas
from afcec._times import units_in
from afcec.density import Mixture
from afcec.density.errors import LAWS
from afcec.engine.blockwise.sources import Pass
from afcec.engine.blockwise.survey import Weighing
from afcec.engine.candidates.regression import Regression
from afcec.engine.fits.regression import best_among, finish
from afcec.engine.floor import variance_floor
from afcec.engine.inference.information import Atlas, Information, responsibilities
from afcec.engine.problem import Problem
from afcec.engine.search.seeding import spread_centres
from afcec.engine.steps.descent import Blocked, Strategy
from afcec.engine.workers import Workers
from afcec.estimators import large, noise, notes, parameters
from afcec.estimators.inputs import check_weights
from afcec.estimators.progress import Reporter
from afcec.estimators.regression import choices, formula, inputs
from afcec.estimators.regression.doubts import doubts
from afcec.estimators.regression.fitted import FittedRegressions
from afcec.family import Family

# EM stops here, and Newton's method goes the rest of the way.
_MAX_ITER, _TOL = 300, 1e-6
# The points on which a fit is checked for signs of a wrong model.
_CHECKED_ROWS = 20_000


@attrs.frozen(eq=False)
class _Data:
    """The rows that are searched, and what holds for all rows."""

    rows: Array
    weights: Array
    groups: Indices | None
    total_weight: float
    extent: Array  # (2, columns)
    information: Callable[[Atlas], Information]


@dataclass(eq=False, repr=False)
class RegressionMixture(FittedRegressions):
    """A mixture of regressions: how many curves there are, which point is on which, and their parameters.

    Unlike `AfCEC` it models only y given X, so it does not care where along a curve the points lie. No
    starting values are needed.

    Parameters
    ----------
    n_clusters : int or "auto", default="auto"
        "auto" counts the curves by the ICL criterion, which asks that most points can be told apart.
    max_clusters : int, optional
        An upper bound for "auto".
    family : str, FunctionFamily or a list of them, default="linear"
        What the curves may be; see `list_families`. From a list, each cluster takes its best under BIC.
    formula : str, optional
        In place of `family`, a formula such as ``"rate = V*conc/(K + conc)"``, which is fitted exactly as
        written. It names the columns of X that it uses, or else calls them ``x``, or ``x1, x2, ...``.
    errors : {"auto", "gaussian", "student", "relative"}, default="auto"
        How points scatter about a curve: normally, with heavy tails, or in proportion to the curve.
    noise : bool, default=False
        Whether to add a uniform component over the range of y. Its points get the label -1.
    min_cluster_size : float or int, default=0.01
        Smaller clusters are removed. A float is a share of the data, and an int a number of points.
    n_jobs : int, optional
        The number of threads for a large input; by default, every core. It does not change the result.
    verbose : bool, default=False
        Whether to show a progress bar on standard error.
    random_state : int, numpy generator or None
        Pass an int for the same result on every run.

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

    n_clusters: int | str = "auto"
    _: KW_ONLY
    max_clusters: int | None = None
    family: str | Family | Sequence[str | Family] = "linear"
    formula: str | None = None
    errors: str = "auto"
    noise: bool = False
    min_cluster_size: float = 0.01
    n_jobs: int | None = None
    verbose: bool | int = False
    random_state: Any = None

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
        weights = numbers = None
        with (
            Workers(parameters.n_threads(self.n_jobs)) as workers,
            Reporter(bool(self.verbose), None) as reporter,
        ):
            if groups is None and (large.is_large(table) or len(table) > large.MOST_ROWS_LOADED):
                data = _in_blocks(large.as_source(table, sample_weight, workers, reporter.tick), seed)
            else:
                table = inputs.loaded(table)
                weights = check_weights(sample_weight, len(table))
                numbers = None if groups is None else inputs.group_numbers(groups, len(table))
                data = _in_memory(table, weights, numbers)
            problems = self._problems(data, workers)
            problem, found = best_among(problems, self._strategy(problems[0], reporter), seed)
            reporter.begin("standard errors")
            mixture, self.log_likelihood_, self.converged_ = finish(
                found, problem, data.total_weight, data.information
            )

        self._keep(_by_size(mixture, data))
        self.n_samples_seen_ = data.total_weight
        self.errors_, self.path_ = cast(Regression, problem.simplest).law.name, found.path
        self.cost_, self.cost_history_, self.n_iter_ = (
            found.history[-1],
            np.array(found.history),
            found.n_iter,
        )
        self.labels_ = (
            self._by_blocks(noise.labels, table) if numbers is None else self._labels(table, weights, numbers)
        )
        self._report(self._doubts(data, found.blocked, problem))
        return self

    def _labels(self, rows: Array, weights: Any, groups: Indices | None) -> Indices:
        return noise.as_labels(
            self._mixture, responsibilities(self._mixture, rows, weights, groups)[0].argmax(axis=0)
        )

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

    def _count(self) -> int | None:
        return parameters.whole_or_auto("n_clusters", self.n_clusters, 1)

    def _problems(self, data: _Data, workers: Workers) -> list[Problem]:
        """One for each law that is in question."""
        names, q, size = self.column_names_, self.n_features_in_, float(data.weights.sum())
        errors, families = parameters.one_of("errors", self.errors, ["auto", *LAWS]), self._families()
        if len(data.rows) < 3:
            raise ValueError(
                f"There are too few points to fit a curve to: {len(data.rows)} sample(s). Give more."
            )
        inputs.check_responses(data.extent[:, q:], names[q:])
        is_named = hasattr(self, "feature_names_in_")
        counted = choices.counted_families(families, data.rows, names if is_named else None, len(names) - q)
        floor, is_auto = variance_floor(data.rows), self._count() is None
        has_noise = parameters.flag("noise", self.noise)
        if not has_noise:
            choices.check_domain([family for family, _ in counted], data.rows[:, :q], data.rows[:, q], names)
        backgrounds = [noise.background(data.extent[:, q:], floor[q:], names)] if has_noise else []
        problems = [
            Problem(
                data.rows,
                data.weights,
                names,
                (*backgrounds, *(Regression(family, law, count) for family, count in counted)),
                floor,
                parameters.min_size(self.min_cluster_size, data.total_weight) * size / data.total_weight,
                is_penalised=True,
                free_parameters=0 if is_auto else Regression(counted[0][0], law, counted[0][1]).n_parameters,
                workers=workers,
                n_tied=len(backgrounds),
                is_soft=True,
                groups=data.groups,
            )
            for law in choices.laws_for(errors, data.rows[:, q:])
        ]
        k, least = self._count() or 1, problems[0].simplest.min_size
        if min(size, len(data.rows) * data.weights.max()) < k * least:
            raise ValueError(
                f"There are too few points: {k} curve(s) of {counted[0][1]} parameters need {k * least}, and "
                f"there are {size:g}. Give more, or use a simpler formula or fewer clusters."
            )
        return [problem for problem in problems if size >= k * problem.simplest.min_size]

    def _strategy(self, problem: Problem, observer: Reporter) -> Strategy:
        cap = self._count() or len(problem.X)
        if self.max_clusters is not None:
            cap = min(cap, parameters.whole("max_clusters", self.max_clusters, 1, ", or None"))
        # Places along a curve say nothing about clusters, so the search grows them all from one.
        return Strategy((1,), spread_centres, cap, "em", None, _MAX_ITER, _TOL, observer)

    def _doubts(self, data: _Data, blocked: Blocked, problem: Problem) -> Iterator[Warning]:
        rows, count = spread_evenly(len(data.rows), _CHECKED_ROWS), self._count()
        X = data.rows[rows]
        labels = self._labels(data.rows, data.weights, data.groups)[rows]
        yield from map(UserWarning, doubts(self.components_, X, labels, was_counted=count is None))
        if count and self.n_clusters_ < min(count, self.max_clusters or count):
            yield UserWarning(
                f"The data supports only {self.n_clusters_} of the {count} clusters that were asked for."
            )
        floored = [
            label
            for label, curve in enumerate(self.components_)
            if (own := labels == label).any() and curve._is_at_floor(X[own]).mean() > 0.5
        ]
        for note in notes.on_floor(floored):
            yield UserWarning(f"{note} The standard errors rest on that floor.")
        yield from notes.on_min_size(blocked, problem, data.total_weight)
        if not self.converged_:
            yield ConvergenceWarning(
                "The fit did not converge, as happens when curves nearly coincide. Try fewer clusters."
            )


def _in_memory(table: Array, weights: Array, groups: Indices | None) -> _Data:
    rows, own = table[weights > 0], weights[weights > 0]
    numbers = None if groups is None else np.unique(groups[weights > 0], return_inverse=True)[1]
    extent = np.array([rows.min(axis=0), rows.max(axis=0)])
    return _Data(
        rows, own, numbers, float(own.sum()), extent, lambda atlas: atlas.information(rows, own, numbers)
    )


def _in_blocks(source: Any, seed: int) -> _Data:
    drawn = large.draw(source, None, seed)

    def information(atlas: Atlas) -> Information:
        return source.total(Pass(partial(_information, atlas, drawn.weighing), Information.plus))  # type: ignore[no-any-return]

    extent = np.array([drawn.whole.low, drawn.whole.high])
    return _Data(drawn.X, drawn.weights, None, drawn.whole.weight, extent, information)


def _information(atlas: Atlas, weighing: Weighing, X: Array, weights: Array, start: int) -> Information:
    return atlas.information(*weighing.counted(X, weights))


def _by_size(mixture: Mixture, data: _Data) -> Mixture:
    """The largest cluster first. Of two that hold equally many points, the one with the lower curve."""
    first, rows = mixture.n_background, data.rows[spread_evenly(len(data.rows), 1000)]
    labels = responsibilities(mixture, data.rows, data.weights, data.groups)[0].argmax(axis=0)
    sizes = np.bincount(labels, data.weights, len(mixture.weights))[first:]
    heights = [-np.nanmedian(curve.residuals(rows)[:, 0]) for curve in mixture.components[first:]]
    order = [*range(first), *(first + np.lexsort(np.array([heights, -sizes.round(6)])))]
    return Mixture(mixture.weights[order], tuple(mixture.components[i] for i in order))
