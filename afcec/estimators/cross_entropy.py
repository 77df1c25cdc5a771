"""Fitting by the engine, which AfCEC and CEC share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from itertools import cycle, islice
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, Labels
from afcec.density import Mixture
from afcec.density.base import offers
from afcec.engine import settings
from afcec.engine.blockwise.sources import is_lazy
from afcec.engine.candidates import Candidate
from afcec.engine.fits.blocks import optimise_blocks
from afcec.engine.fits.memory import Solution, optimise
from afcec.engine.fits.stream import RESERVOIR, Stream, absorb
from afcec.engine.floor import variance_floor
from afcec.engine.problem import Problem
from afcec.engine.search.seeding import SEEDERS
from afcec.engine.steps.descent import Observer, Strategy
from afcec.engine.workers import Workers
from afcec.estimators import large, noise, notes, parameters
from afcec.estimators.clusterer import MixtureEstimator
from afcec.estimators.inputs import (
    check_points,
    check_weights,
    feature_names,
    rows_to_fit,
    warn_if_meant_as_response,
)
from afcec.estimators.progress import Progress, Reporter

# A Dask input with no more rows is simply fitted in memory.
_FEW_ROWS = 16_000
# A stream remembers the costs of this many batches.
_MOST_HISTORY = 100


@dataclass(eq=False, repr=False)
class CrossEntropyEstimator(MixtureEstimator):
    """Turns parameters into a problem and a strategy. A subclass says how a cluster may be modelled."""

    n_clusters: int | str = "auto"
    _: KW_ONLY
    max_clusters: int | None = None
    method: str = "auto"
    n_moves: int | str = "auto"
    init: str | ArrayLike = "k-means++"
    n_init: int | str = "auto"
    max_iter: int = 300
    tol: float = 1e-6
    min_cluster_size: float = 0.01
    reg_covar: float | str = "auto"
    warm_start: bool = False
    forgetting_factor: float = 1.0
    n_jobs: int | None = None
    verbose: bool | int = False
    callback: Callable[[Progress], object] | None = None
    random_state: Any = None

    @abstractmethod
    def _candidates(self, X: Array) -> tuple[list[Candidate], bool]:
        """The candidates, simplest first, and whether they are rivals that must pay for their parameters."""

    def _has_noise(self) -> bool:
        return False

    def _n_tied(self) -> int:
        """The number of clusters, if each is tied to a candidate of its own, and otherwise 0."""
        return 0

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Cluster the points.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            A Dask array or dataframe, or a large memory-mapped array, is visited a block at a time.
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            Whole numbers count repeated rows. Other weights are relative, and are scaled to
            average one. A row of weight zero takes no part, and is labelled by `predict`.

        Returns
        -------
        self
        """
        warn_if_meant_as_response(X, y)
        earlier = self._mixture if self.warm_start and hasattr(self, "components_") else None
        callback = parameters.optional_function("callback", self.callback)
        with (
            Workers(parameters.n_threads(self.n_jobs)) as workers,
            Reporter(bool(self.verbose), callback) as reporter,
        ):
            run = self._fit_blocks if large.is_large(X) else self._fit_in_memory
            solution, problem, used = run(X, sample_weight, earlier, workers, reporter)

        self.__dict__.pop("stream_", None)
        self._keep(solution.mixture)
        self.cost_, self.cost_history_ = solution.history[-1], np.array(solution.history)
        self.n_iter_, self.converged_, self.path_ = solution.n_iter, solution.converged, solution.path
        labels = noise.as_labels(solution.mixture, solution.positions)
        self.labels_ = labels if isinstance(used, slice) else self.predict(X)
        if isinstance(used, np.ndarray):
            self.labels_[used] = labels
        if not all(offers(component, "sample") for component in self.components_):
            # `partial_fit` would draw stand-ins for these points from the model, so some must be kept.
            kept = problem.sample(min(RESERVOIR, len(problem.X)), np.random.default_rng(0))[0]
            self.stream_ = self._stream_after(kept.X, kept.weights)
        self._report(self._notes(solution, problem, is_in_blocks=used is None))
        return self

    def _notes(self, solution: Solution, problem: Problem, is_in_blocks: bool) -> Iterator[notes.Note]:
        yield from notes.on_convergence(self.converged_, self.max_iter)
        yield from notes.on_min_size(solution.blocked, problem, self.n_samples_seen_)
        if self.method == "hartigan" and (self.path_ != "moments" or is_in_blocks):
            yield UserWarning("Hartigan's moves could not be made on all of this data; Lloyd's were.")
        yield from self._notes_on_clusters(solution, problem.X)

    def _notes_on_clusters(self, solution: Solution, X: Array) -> Iterator[notes.Note]:
        """`X` holds the points that were fitted, or some of them."""
        yield from notes.on_floor([position - solution.mixture.n_background for position in solution.floored])

    def _fit_in_memory(
        self, X: Any, sample_weight: Any, earlier: Mixture | None, workers: Workers, reporter: Reporter
    ) -> tuple[Solution, Problem, Any]:
        """The solution, the problem that was searched, and the rows that the solution labels."""
        points = check_points(self, X, reset=earlier is None)
        weights = check_weights(sample_weight, len(points))
        used = rows_to_fit(points, weights, self._min_size(weights.sum()))
        init = self._start(self.init, points, earlier)
        problem = self._problem(points[used], weights[used], workers)
        strategy = self._strategy(init if isinstance(init, str) else init[used], problem, reporter)
        self.n_samples_seen_ = problem.total_weight
        return optimise(problem, strategy, parameters.seed(self.random_state)), problem, used

    def _fit_blocks(
        self, X: Any, sample_weight: Any, earlier: Mixture | None, workers: Workers, reporter: Reporter
    ) -> tuple[Solution, Problem, None]:
        reporter.begin("sampling")
        source = large.as_source(
            large.as_array(self, X, reset=earlier is None), sample_weight, workers, reporter.tick
        )
        seed = parameters.seed(self.random_state)
        drawn = large.draw(source, self._min_size, seed)
        given: Any = self.init
        if np.shape(given) == (source.n_rows,):
            given = np.asarray((given if is_lazy(given) else np.asarray(given))[drawn.rows])
        centres = np.array(given, np.float64) if earlier is None and np.ndim(given) == 2 else None
        sample = attrs.evolve(
            self._problem(drawn.X, drawn.weights, workers, np.array([drawn.whole.low, drawn.whole.high])),
            floor=variance_floor(drawn.pilot, parameters.requested_floor(self.reg_covar)),
            requested_min_size=self._min_size(drawn.whole.weight)
            * (drawn.weights.sum() / drawn.whole.weight),
        )
        strategy = self._strategy(self._start(given, drawn.X, earlier), sample, reporter)
        self.n_samples_seen_ = drawn.whole.weight
        if len(drawn.rows) == drawn.whole.n_weighted <= _FEW_ROWS:
            return optimise(sample, strategy, seed), sample, None
        return (
            optimise_blocks(sample, source, drawn.weighing, drawn.whole.weight, strategy, seed, centres),
            sample,
            None,
        )

    def partial_fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Learn from one more batch, in constant memory.

        Clusters that fade are removed, and new structure gets new clusters, within `n_clusters`.
        It carries on from `fit` too. `labels_` is then the batch's, and `cost_` is measured on a
        sample of the stream.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            On the same scale in every batch.

        Returns
        -------
        self
        """
        mixture = self._mixture if hasattr(self, "components_") else None
        points = check_points(self, X, reset=mixture is None)
        weights = check_weights(sample_weight, len(points), rescale=False)
        used = rows_to_fit(points, weights, self._min_size(weights.sum()))
        fading = parameters.share("forgetting_factor", self.forgetting_factor)
        callback = parameters.optional_function("callback", self.callback)
        if np.ndim(self.init) == 1 and mixture is None:
            raise ValueError("partial_fit cannot start from labels. Give init as centres, or call fit first.")
        init = self.init if mixture is None else "k-means++"

        def setup(sample: Array, shares: Array, extent: Array) -> tuple[Problem, Strategy]:
            problem = self._problem(np.array(sample), shares, Workers(), extent)
            seen = max(self.n_samples_seen_, len(sample))
            least = self._min_size(seen) / seen
            strategy = self._strategy(self._start(init, sample, None), problem, Observer())
            return attrs.evolve(problem, requested_min_size=least * len(sample)), strategy

        stream = getattr(self, "stream_", None) or self._new_stream(mixture)
        self.n_samples_seen_ = stream.weight * fading + float(weights[used].sum())
        self.stream_, solution = absorb(stream, mixture, points[used], weights[used], fading, setup)
        self._keep(solution.mixture)
        self.cost_ = solution.history[-1]
        self.cost_history_ = np.append(getattr(self, "cost_history_", [])[-_MOST_HISTORY:], self.cost_)
        self.n_iter_, self.converged_, self.path_ = solution.n_iter, solution.converged, solution.path
        self.labels_ = self.predict(X)
        self._report(self._notes_on_clusters(solution, self.stream_.reservoir.X))
        if callback:
            callback(Progress._after_batch(self.n_iter_, solution.mixture, self.cost_, self._columns))
        return self

    def _new_stream(self, mixture: Mixture | None) -> Stream:
        """A sample of the fitted model, if there is one, stands for the points that are gone."""
        X, rng = np.empty((0, self.n_features_in_)), np.random.default_rng(parameters.seed(self.random_state))
        if mixture is not None:
            X = mixture.sample(int(np.clip(self.n_samples_seen_, 1, RESERVOIR)), X.shape[1], rng)[0]
        return self._stream_after(X, np.ones(len(X)))

    def _stream_after(self, X: Array, weights: Array) -> Stream:
        scale = self.n_samples_seen_ / weights.sum() if len(X) else 0
        return Stream.after(X, weights * scale, parameters.seed(self.random_state))

    def _start(self, init: Any, X: Array, earlier: Mixture | None) -> Any:
        """The name of a seeder, or labels as users see them."""
        if earlier is None:
            return parameters.start(init, X, self._has_noise())
        return np.maximum(noise.labels(earlier, X), -self._has_noise())

    def _min_size(self, total_weight: float) -> float:
        return parameters.min_size(self.min_cluster_size, total_weight)

    def _problem(self, X: Array, weights: Array, workers: Workers, extent: Array | None = None) -> Problem:
        floor = variance_floor(X, parameters.requested_floor(self.reg_covar))
        candidates, are_rivals = self._candidates(X)
        # With a given number of clusters, rivals pay only for what they have beyond the simplest.
        is_auto, names = self._count() is None, feature_names(self)
        backgrounds = (
            [noise.background(X if extent is None else extent, floor, names)] if self._has_noise() else []
        )
        method = parameters.one_of("method", self.method, ["auto", "lloyd", "hartigan", "em"])
        return Problem(
            X,
            weights,
            names,
            (*backgrounds, *candidates),
            floor,
            self._min_size(weights.sum()),
            is_penalised=is_auto or are_rivals,
            free_parameters=0 if is_auto else candidates[0].n_parameters,
            workers=workers,
            n_tied=len(backgrounds) + self._n_tied(),
            is_soft=method == "em" and self.max_iter != 0,
            is_floor_given=not parameters.is_auto(self.reg_covar),
        )

    def _count(self) -> int | None:
        return parameters.whole_or_auto("n_clusters", self.n_clusters, 1) or self._n_tied() or None

    def _strategy(self, init: Any, problem: Problem, observer: Observer) -> Strategy:
        """`init` is the name of a seeder, or the starting labels."""
        count, max_iter = self._count(), parameters.whole("max_iter", self.max_iter, 0)
        cap = count or len(problem.X)
        if self.max_clusters is not None:
            cap = min(cap, parameters.whole("max_clusters", self.max_clusters, 1, ", or None"))
        n_moves = parameters.whole_or_auto("n_moves", self.n_moves, 0)
        if not max_iter or (n_moves is None and count and not isinstance(init, str)):
            n_moves = 0
        n_init = parameters.whole_or_auto("n_init", self.n_init, 1) or (
            settings.STARTS_ALONE if n_moves == 0 else settings.STARTS_BEFORE_SEARCH
        )

        starts: tuple[int, ...] | Labels
        if isinstance(init, str):
            starts = tuple(islice(cycle([count] if count else settings.STARTING_COUNTS), n_init))
        else:
            starts = noise.slots_for(init, problem.n_background, is_complete=not max_iter)
            given, init = np.count_nonzero(np.bincount(init[init >= 0])), "k-means++"
            if given > cap:
                raise ValueError(
                    f"init or the warm start has {given} clusters, but n_clusters allows only {cap}."
                )
        return Strategy(
            starts,
            SEEDERS[init],
            cap,
            self.method,
            n_moves,
            max_iter,
            parameters.non_negative("tol", self.tol),
            observer,
        )
