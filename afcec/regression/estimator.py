"""The RegressionMixture estimator."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Self, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, Indices, spread_evenly
from afcec._columns import as_pandas, units_in
from afcec._notes import Note, keeps_notes, report
from afcec.density import Mixture
from afcec.density.law import ErrorLaw
from afcec.engine.candidates import Candidate
from afcec.engine.candidates.plain import Background
from afcec.engine.fits.memory import Solution, sample_size
from afcec.engine.floor import variance_floor
from afcec.engine.problem import Problem
from afcec.engine.steps.descent import Observer
from afcec.engine.workers import Workers
from afcec.estimators import large, noise, notes, parameters
from afcec.estimators.inputs import check_weights
from afcec.estimators.options import EngineEstimator
from afcec.estimators.training import Training
from afcec.family import Family, FunctionFamily
from afcec.regression import families, ties
from afcec.regression.candidate import Regression, errors_of
from afcec.regression.component import UniformResponse
from afcec.regression.counts import grid_step
from afcec.regression.diagnostics import diagnose, on_autocorrelation, on_sigma, on_weights
from afcec.regression.errors import least_deviation
from afcec.regression.estimates import can_finish, finish
from afcec.regression.families import Pilot
from afcec.regression.fitted import FittedRegressions
from afcec.regression.inference import lack_of_fit
from afcec.regression.influence import on_influence
from afcec.regression.labels import count_of, drawn_labels, from_labels, on_unlabelled, order_of, with_labels
from afcec.regression.models import Model, Models, competing_errors
from afcec.regression.pooling import Pooling
from afcec.regression.rows import Rows, as_columns, explanatory, response_names, vary_by_row
from afcec.regression.screens import Outcome, on_curves, screened
from afcec.regression.selection import DECISIVE, Ranking, optimise_among

# The points on which a fit is checked for signs of a wrong model.
_CHECKED_ROWS = 20_000
# The most curves that each get a note of their own on one matter.
_MOST_ALIKE = 16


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
    initial, bounds, fixed : dict, optional
        For the parameters of a `formula` or a plain function, by name: starting values, a ``(low, high)``
        with None for an open side, and values that are held and not fitted.
    errors : str, ErrorLaw or a list of them, default="auto"
        How points scatter about a curve: "gaussian", "student", "relative", "combined", "lognormal",
        "skewed", "flexible", "poisson", "negative_binomial", "binomial", "beta_binomial", or a plugin's.
        Those of a list compete, and with "auto" all that could have given the responses do.
    limits : (low, high), optional
        A response at or beyond one is censored, as by a detection limit. Either may be None. By default
        ``errors="auto"`` takes a point mass of ties at an extreme for a limit, and warns.
    varying : "auto" or list of str, default="auto"
        The parameters of which each group has its own value, normal about its curve's: random effects.
        "auto" lets the data decide, and [] makes a curve's groups alike.
        A family such as "linear" or "spline" takes "level", "slope" and "scale".
    shared : list of str, optional
        The parameters that have one value in all the curves. "scatter" stands for those of the errors.
    autocorrelation : bool or "auto", default="auto"
        Whether errors are correlated along x, within each group, each labelled curve or a lone series.
        "auto" lets the data decide, unless `errors` is given.
    noise : bool, default=False
        Whether to add a uniform component over the range of y. Its points get the label -1.
    init : {"auto", "k-means++", "random"} or array-like, default="auto"
        "auto" grows the curves from a single one. The rest are as for `AfCEC`, on X and y side by side.
    max_iter, tol
        As for `AfCEC`. They limit EM, and Newton's method then goes the rest of the way.
    min_cluster_size : float or int, default=0.01
        Smaller curves are removed. A float is a share of the data, and an int a number of points.
    n_jobs, verbose, callback, random_state
        As for `AfCEC`. A callback's `Progress` takes rows of X and then y.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The clusters are numbered by size, the largest first, after any that `labels` named.
    cluster_names_ : tuple
        The sorted `labels`, which name the first clusters. Empty if there were none.
    n_clusters_ : int
    weights_ : ndarray of shape (n_clusters_,)
        Each curve's share of the points, or of the groups.
    components_ : tuple of RegressionComponent
        Each curve's function, equation, scale and confidence band.
    parameters_ : DataFrame
        One row for each parameter of each curve, with its error and its 95% interval.
    parameter_covariance_, selection_ : DataFrame
        The covariance of those; the counts, error distributions and effects that were tried.
    lack_of_fit_ : (F, p-value, degrees of freedom) or None
        The test of the curves against the means at each x, if x is replicated.
    varying_ : tuple of str
        What was given or found to vary between groups.
    autocorrelation_ : float
        That of neighbouring errors, or zero.
    group_parameters_ : DataFrame
        Each group's cluster, the probability of that, and its own estimates.
    errors_ : str
        The error distribution that was given or chosen.
    limits_ : (low, high)
        The limits that were given or found, with None for none.
    ties_ : tuple of tuple
        The x and y of any point mass that was left out, as `score`, `bic` and `aic` then do too.
    margin_ : float or None
        The penalised log-likelihood by which the curves beat the best explanation with fewer. None if there
        is one curve, or the count was given. On over 5,000 rows it is measured on a sample.
    notes_ : tuple of str
        What was assumed, and signs that the model does not suit the data. Each sign is also a warning.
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

    min_cluster_size: float | str = 0.01
    family: str | Family | Callable[..., Any] | Sequence[str | Family] = "linear"
    formula: str | None = None
    initial: Mapping[str, float] | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    fixed: Mapping[str, float] | None = None
    errors: str | ErrorLaw | Sequence[str | ErrorLaw] = "auto"
    limits: tuple[float | None, float | None] | None = None
    varying: str | Sequence[str] = "auto"
    shared: str | Sequence[str] | None = None
    autocorrelation: bool | str = "auto"
    init: str | ArrayLike = "auto"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = tags.regressor_tags.poor_score = True  # Its score is not R².
        return tags

    @keeps_notes
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        limits: tuple[Any, Any] | None = None,
    ) -> Self:
        """Find the curves.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features) or (n_samples,)
            A Dask collection, or a large memory-mapped array, is visited a block at a time. It is loaded
            if there are groups, labels, sigma, trials, or limits that vary by row.
        y : array-like of shape (n_samples,) or (n_samples, n_responses)
            Text such as ``"<0.5"`` or ``">100"`` is a censored response.
        sample_weight : array-like of shape (n_samples,), optional
            Whole numbers count repeated rows. Other weights are relative, and are scaled to average one.
            They are not precisions: for those, see `sigma`.
        groups : array-like of shape (n_samples,), optional
            Rows of one value, such as a patient's, stay in one cluster. See also `varying`.
        labels : array-like of shape (n_samples,), optional
            The curve that each row is known to be on, as a name or a number. Rows with -1, "" or a missing
            value are clustered, on those curves or on further ones. One label is enough for a group.
        sigma : float or array-like of shape (n_samples,), optional
            The known standard deviation of each response, as in `scipy.optimize.curve_fit` with
            ``absolute_sigma=True``.
        trials : int or array-like of shape (n_samples,), optional
            Then y counts the successes in so many trials, and a curve is the probability of success.
        limits : (low, high), optional
            In place of the estimator's own. If either is an array with a limit for each row, besides them.
        """
        self.__dict__.pop("components_", None)
        by_row, limits = (limits, None) if vary_by_row(limits) else (None, limits)
        limits, seed = self.limits if limits is None else limits, parameters.seed(self.random_state)
        U, y = self._learn_explanatory(X), as_pandas(y)
        known = {"groups": groups, "labels": labels, "sigma": sigma, "trials": trials, "limits": by_row}
        rows = Rows.read(U, y, None, limits, weights=sample_weight, **known)
        self._learn_responses(y, rows.n_responses)
        names, q = self.column_names_, self.n_features_in_
        with self._running() as (workers, reporter):
            if rows.is_plain and (large.is_large(rows.table) or len(rows.table) > large.MOST_ROWS_LOADED):
                source = large.as_source(rows.table, sample_weight, workers, reporter.tick)
                data = Training.drawn(source, None, seed)
            else:
                rows = rows.in_memory()
                data = Training.in_memory(rows.table, check_weights(sample_weight, len(rows.table)), None)
            self.n_samples_seen_, pilots = data.total_weight, self._pilots(data)
            tied = ties.Ties.among(data, pilots, names, q, rows.recording)
            if limits is None:
                tied = tied.with_point_masses(is_acted_on=parameters.is_auto(self.errors))
            data, fitted = tied.data, rows if rows.is_plain else rows.take(tied.data.rows)
            pooling = Pooling.of(self.varying, self.shared, pilots, data, names, q, fitted.groups)
            if fitted.is_labelled:
                totals: Any = np.bincount(np.asarray(fitted.classes), data.weights)
                pooling = pooling.with_scatter_for(totals, pilots[0].function.n_parameters)
            models = self._models(tied, pilots, pooling, fitted, workers)
            is_exact = tied.recording.split(data.X, names, rows.n_responses)[1].is_exact
            count = count_of(fitted, self._count(), self.max_clusters) or 1
            sizes = families.check_size(models.null_model, is_exact, count, rows.class_names)
            solve = partial(self._solve, data=data, shared=pooling.shared, observer=reporter, seed=seed)
            solution, ranking, found = (
                screened(models, solve, sizes, pooling.shared, reporter)
                if fitted.is_labelled
                else solve(models)
            )

        problem = solution.problem
        order = order_of(found.mixture, problem)
        self._keep(Mixture(found.mixture.weights[order], tuple(found.mixture.components[i] for i in order)))
        self._keep_history(solution)
        self.converged_ |= found.is_at_peak
        self.errors_, self.ties_ = errors_of(problem).law.name, tied.dropped_rows
        self.log_likelihood_, n_shared = found.log_likelihood, problem.simplest.n_shared
        # If every row is labelled, the shares are no part of the model.
        self.n_parameters_ -= (self.n_clusters_ - 1) * (n_shared + fitted.is_labelled)
        self.n_parameters_ -= cast(Regression, problem.simplest).n_of_gate
        self.n_parameters_ -= sum(c.n_parameters - n_shared for c in self.components_ if not c._is_fitted)
        self.margin_ = ranking.margin(self.n_clusters_) if problem.counts_clusters else None
        self.selection_columns_ = ranking.columns(problem, self.n_clusters_)
        self._keep_members(rows, sample_weight)
        assumed = [*tied.notes(errors_of(problem)), *on_unlabelled(rows)]
        assumed += pooling.notes(problem.counts_clusters and self.n_clusters_ > 1)
        report([*assumed, *self._notes(solution, ranking, order, data)])
        return self

    def _learn_explanatory(self, X: Any) -> Any:
        """Note the columns of X that are used, and return them as numbers."""
        if self.formula is not None and not isinstance(self.formula, str):
            raise ValueError(f"formula must be text such as 'V*x/(K + x)', or None; got {self.formula!r}.")
        X = as_columns(X)
        used = families.columns_in(self.formula or "", list(getattr(X, "columns", ())))
        return explanatory(self, X[used] if used else X, reset=True)

    def _learn_responses(self, y: Any, count: int) -> None:
        q, self.y_ndim_ = self.n_features_in_, min(getattr(y, "ndim", None) or np.asarray(y).ndim, 2)
        given = getattr(self, "feature_names_in_", ["x"] if q == 1 else [f"x{i}" for i in range(1, q + 1)])
        self.column_names_ = (*given, *response_names(y, count, families.response_of(self.formula or "")))
        is_series = self.y_ndim_ == 1 and hasattr(y, "loc")
        if units := units_in(y.to_frame(self.column_names_[-1]) if is_series else y):
            self.time_units_ = self._time_units | units

    def _families(self) -> list[Family]:
        options = {name: own for name in ("initial", "bounds", "fixed") if (own := getattr(self, name))}
        if self.formula is None and options:
            if isinstance(self.family, Family) or not callable(self.family):
                raise ValueError(
                    f"{min(options)} needs a formula or a plain function. A family takes its own."
                )
            return [FunctionFamily.from_function(self.family, **options)]
        if self.formula is None:
            return parameters.families(self.family)
        if not (isinstance(self.family, str) and self.family == "linear"):
            raise ValueError("Give either a formula or a family, not both.")
        names = list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None
        return [families.family_of(self.formula, names, self.n_features_in_, **options)]

    def _pilots(self, data: Training) -> list[Pilot]:
        """Each family, once it is known to suit the data."""
        names, q, given = self.column_names_, self.n_features_in_, self._families()
        if len(data.X) < 3:
            raise ValueError(
                f"There are too few points to fit a curve to: {len(data.X)} sample(s). Give more."
            )
        families.check_responses(data.extent[:, q : len(names)], names[q:])
        is_named = hasattr(self, "feature_names_in_")
        pilots = families.piloted(given, data.X[:, : len(names)], names if is_named else None, len(names) - q)
        if not self.noise:
            families.check_domain(pilots, data.X[:, :q], data.X[:, q], names)
        return pilots

    def _models(
        self, tied: ties.Ties, pilots: Sequence[Pilot], pooling: Pooling, rows: Rows, workers: Workers
    ) -> Models:
        """The candidate models."""
        data, names, q = tied.data, self.column_names_, self.n_features_in_
        y, floor, responses = data.X[:, q : len(names)], variance_floor(data.X), slice(q, len(names))
        everything = np.vstack([data.X, data.extent]) if data.source else data.X
        step = 1.0 if "trials" in tied.recording.known else grid_step(everything[:, responses])
        is_coarse = np.ptp(y) < step * len(y)
        options = {"is_penalised": True, "is_soft": True, "workers": workers, "groups": rows.groups}
        options["has_chance_ties"] = is_coarse or tied.censored.is_censored
        least = least_deviation(floor[responses])
        competing = competing_errors(
            self.errors, everything[:, q:], least, step, tied.recording, tied.censored
        )
        every_law = competing.laws
        is_one_curve = rows.is_plain and not self.noise and self._count() in (None, 1)
        # A distribution that the user names is taken at its word, as least squares is.
        is_independent = parameters.is_auto(self.autocorrelation) and not parameters.is_auto(self.errors)
        pooling, serial = pooling.with_series(
            False if is_independent else self.autocorrelation, pilots, every_law[0], data, rows, is_one_curve
        )

        def build(model: Model) -> Problem:
            errors, own, length = every_law[model.law], floor.copy(), step if is_coarse else float(y.std())
            own[responses] = errors.floor
            linked = [families.linked(pilot, errors.law.link, step, data.X[:, : q + 1]) for pilot in pilots]
            candidates = [pooling.candidate(pilot, errors, model, names, length) for pilot in linked]
            if rows.groups is not None and not (self._count() or rows.is_labelled):
                share = math.log(rows.groups.max() + 1) / math.log(max(data.total_weight, 2))
                candidates = [candidate.priced_by_groups(share) for candidate in candidates]
            problem = with_labels(rows, self._problem(data, candidates, own, 0, **options))
            if rows.groups is not None and problem.counts_clusters:  # No search need go where it cannot win.
                problem = attrs.evolve(problem, free_parameters=-DECISIVE / problem.parameter_price)
            if model.is_serial and rows.series is None:  # It is one curve, which takes every row.
                return attrs.evolve(problem, requested_min_size=0.999 * problem.total_weight)
            return problem

        may_gate = rows.is_plain and not self.noise
        return Models(build, *competing.numbered(), pooling.varying, pooling.is_optional, serial, may_gate)

    def _background(self, data: Training, floor: Array, beside: Candidate) -> Candidate:
        responses = slice(self.n_features_in_, len(self._columns))
        recording = cast(Regression, beside).errors.recording
        if "trials" in recording.known:
            return Background(UniformResponse([0], [1], self._columns, recording, is_discrete=True))
        low, high = noise.box(data.extent[:, responses].clip(*recording.limits), floor[responses])
        return Background(UniformResponse(low, high, self._columns, recording))

    def _solve(
        self, models: Models, data: Training, shared: tuple[str, ...], observer: Observer, seed: int
    ) -> Outcome:
        null_model = models.null_model
        strategy = self._strategy(data.own(self.init), null_model, observer, "em", "auto", 1)
        if isinstance(self.init, str) and self.init == "auto":
            # Places along a curve say nothing about its cluster.
            strategy = attrs.evolve(strategy, starts=(1,))
        if null_model.known is not None:
            strategy = from_labels(strategy, null_model)
        fitted = [c.family for c in null_model.candidates if isinstance(c, Regression)]
        is_smooth = not models.varying and all(can_finish(f, self.n_features_in_) for f in fitted)
        if is_smooth and sample_size(null_model, strategy):
            strategy = strategy.rough()  # Newton's method needs far fewer passes than EM.
        solution, scores = optimise_among(models, strategy, seed)
        null_model = models.with_law(solution.problem, 0)
        if errors_of(null_model).is_absolute and solution.problem is not null_model:
            # The other models find the curves, but known errors stay as given, and may not tell them apart.
            assert solution.slots is not None
            alone, count = Models.only(null_model), len(solution.mixture.weights)
            solution, _ = optimise_among(
                alone, attrs.evolve(strategy, starts=solution.slots, n_moves=0), seed
            )
            if len(solution.mixture.weights) < count:
                text = "The residuals show further curves, which sigma is too large to tell apart. Check it."
                report([Note("sigma", text)])
        observer.begin("standard errors")
        total_weight = data.total_weight if solution.problem.known is None else solution.problem.total_weight
        found = finish(solution.mixture, solution.problem, data.source, total_weight, self.max_iter, shared)
        outcome = Outcome(solution, Ranking.of(scores), found)
        if solution.problem is not null_model and outcome.n_undetermined:
            # A distribution under which the errors cannot be computed must not displace one that has them.
            alone = attrs.evolve(models, nests=[[0]], checks=[])
            plain = self._solve(alone, data, shared, observer, seed)
            is_same_count = len(plain.estimate.mixture.weights) == len(found.mixture.weights)
            if is_same_count and not plain.n_undetermined:
                return plain._replace(ranking=outcome.ranking)
        return outcome

    def _notes(self, solution: Solution, ranking: Ranking, order: Indices, data: Training) -> Iterator[Note]:
        """`order` is how the solution's components were rearranged."""
        problem, count, curves = solution.problem, self._count(), self.components_
        labels, is_fitted = drawn_labels(self._mixture, problem), [curve._is_fitted for curve in curves]
        rows = spread_evenly(len(problem.X), _CHECKED_ROWS)
        rows = rows[np.array([*is_fitted, True])[labels[rows]]]
        X, labels = problem.X[rows], labels[rows]
        is_whole = len(problem.X) <= _CHECKED_ROWS
        test = lack_of_fit(curves, X, labels, problem.weights[rows]) if is_whole else None
        self.lack_of_fit_ = test and tuple(test)
        yield from on_curves(curves)
        yield from on_weights(curves, X, labels, problem.weights[rows], self.n_samples_seen_)
        yield from islice(on_sigma(curves, X, labels), _MOST_ALIKE)
        yield from on_autocorrelation(curves) if parameters.is_auto(self.autocorrelation) else ()
        is_assigned = len(curves) == 1 or (problem.known is not None and problem.known.min() >= 0)
        if is_assigned and len(curves) <= _MOST_ALIKE and len(X) == problem.total_weight and not data.source:
            numbers = np.arange(data.n_rows)[data.rows][rows]
            for label, curve in enumerate(curves):
                yield from on_influence(curve, label, X[labels == label], numbers[labels == label])
        groups = None if problem.groups is None else problem.groups[rows]
        yield from diagnose(curves, X, labels, groups, was_counted=problem.counts_clusters)
        yield from ranking.notes(self.n_clusters_)
        yield from notes.on_too_few_clusters(solution, None)
        if count and self.n_clusters_ < min(count, self.max_clusters or count):
            text = f"The data supports only {self.n_clusters_} of the {count} clusters that were asked for."
            yield Note("fewer-clusters", text)
        floored = noise.as_labels(solution.mixture, np.flatnonzero(np.isin(order, solution.floored)))
        yield from notes.on_floor(floored.tolist(), " The standard errors rest on that floor.")
        yield from notes.on_min_size(solution, self.n_samples_seen_)
        if self.max_iter and not self.converged_:
            text = "The fit did not converge, as happens when curves nearly coincide."
            yield Note("convergence", f"{text} Try fewer clusters, or raise max_iter.")
