"""Fitting by the engine, which AfCEC and CEC share."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Callable
from itertools import cycle, islice
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, Labels
from afcec.density import Mixture
from afcec.density.uniform import Uniform
from afcec.engine.blockwise.optimise import optimise_blocks
from afcec.engine.blockwise.sources import is_lazy
from afcec.engine.candidates import Candidate
from afcec.engine.candidates.noise import Noise
from afcec.engine.descent import Observer, Strategy
from afcec.engine.floor import variance_floor
from afcec.engine.optimise import Solution, optimise
from afcec.engine.problem import Problem
from afcec.engine.seeding import SEEDERS
from afcec.engine.stream import Stream, absorb
from afcec.engine.workers import Workers
from afcec.estimators import large, parameters
from afcec.estimators.base import MixtureEstimator
from afcec.estimators.inputs import check_points, check_weights, feature_names, rows_to_fit
from afcec.estimators.progress import Progress, Reporter

# With n_clusters="auto", successive starts have this many clusters.
_STARTING_COUNTS = 10, 3, 20
# A Dask input with no more rows is simply fitted in memory.
_FEW_ROWS = 16_000
# A stream remembers the costs of this many batches.
_MOST_HISTORY = 100


class CrossEntropyEstimator(MixtureEstimator):
    """Turns parameters into a problem and a strategy. A subclass says how a cluster may be modelled."""

    n_clusters: int | str
    max_clusters: int | None
    method: str
    n_moves: int | str
    init: str | ArrayLike
    n_init: int | str
    max_iter: int
    tol: float
    min_cluster_size: float
    reg_covar: float | str
    warm_start: bool
    forgetting_factor: float
    callback: Callable[[Progress], object] | None

    @abstractmethod
    def _candidates(self, X: Array) -> tuple[list[Candidate], bool]:
        """The candidates, simplest first, and whether they are rivals that must pay for their parameters."""

    def _has_noise(self) -> bool:
        return False

    def _assigned_count(self) -> int | None:
        """The number of clusters, if each is assigned a candidate of its own."""
        return None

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
        earlier = self._mixture if self.warm_start and hasattr(self, "components_") else None
        callback = parameters.optional_function("callback", self.callback)
        with (
            Workers(parameters.n_threads(self.n_jobs)) as workers,
            Reporter(bool(self.verbose), callback) as reporter,
        ):
            run = self._fit_blocks if large.is_large(X) else self._fit_in_memory
            solution, used = run(X, sample_weight, earlier, workers, reporter)

        self.__dict__.pop("stream_", None)
        self._keep(solution.mixture)
        self.cost_, self.cost_history_ = solution.history[-1], np.array(solution.history)
        self.n_iter_, self.converged_, self.path_ = solution.n_iter, solution.converged, solution.path
        self.labels_ = solution.labels if isinstance(used, slice) else self.predict(X)
        if isinstance(used, np.ndarray):
            self.labels_[used] = solution.labels
        self._warn_unless_converged(self.converged_, self.max_iter)
        if self.method == "hartigan" and (self.path_ != "moments" or used is None):
            warnings.warn(
                "Hartigan's moves could not be made on all of this data; Lloyd's were.", stacklevel=2
            )
        return self

    def _fit_in_memory(
        self, X: Any, sample_weight: Any, earlier: Mixture | None, workers: Workers, reporter: Reporter
    ) -> tuple[Solution, Any]:
        """The solution, and the rows that it labels."""
        points = check_points(self, X, reset=earlier is None)
        weights = check_weights(sample_weight, len(points))
        used = rows_to_fit(points, weights, self._min_size(weights.sum()))
        init = self._start(self.init, points, earlier)
        problem = self._problem(points[used], weights[used], workers)
        strategy = self._strategy(init if isinstance(init, str) else init[used], problem, reporter)
        self.n_samples_seen_ = problem.total_weight
        return optimise(problem, strategy, parameters.seed(self.random_state)), used

    def _fit_blocks(
        self, X: Any, sample_weight: Any, earlier: Mixture | None, workers: Workers, reporter: Reporter
    ) -> tuple[Solution, None]:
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
            self._problem(drawn.X, drawn.weights, workers, (drawn.whole.low, drawn.whole.high)),
            floor=variance_floor(drawn.pilot, parameters.requested_floor(self.reg_covar)),
            requested_min_size=self._min_size(drawn.whole.weight)
            * (drawn.weights.sum() / drawn.whole.weight),
        )
        strategy = self._strategy(self._start(given, drawn.X, earlier), sample, reporter)
        self.n_samples_seen_ = drawn.whole.weight
        if len(drawn.rows) == drawn.whole.n_weighted <= _FEW_ROWS:
            return optimise(sample, strategy, seed), None
        return optimise_blocks(
            sample, source, drawn.weighing, drawn.whole.weight, strategy, seed, centres
        ), None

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
        if np.ndim(self.init) == 1 and mixture is None:
            raise ValueError("partial_fit cannot start from labels. Give init as centres, or call fit first.")
        init = self.init if mixture is None else "k-means++"

        def setup(sample: Array, shares: Array, extent: Array) -> tuple[Problem, Strategy]:
            problem = self._problem(np.array(sample), shares, Workers(), (extent[0], extent[1]))
            seen = max(self.n_samples_seen_, len(sample))
            least = self._min_size(seen) / seen
            strategy = self._strategy(self._start(init, sample, None), problem, Observer())
            return attrs.evolve(problem, requested_min_size=least * len(sample)), strategy

        stream = getattr(self, "stream_", None) or self._new_stream(mixture)
        self.n_samples_seen_ = stream.weight * fading + float(weights[used].sum())
        self.stream_, mixture, self.cost_ = absorb(
            stream, mixture, points[used], weights[used], fading, setup
        )
        self._keep(mixture)
        self.cost_history_ = np.append(getattr(self, "cost_history_", [])[-_MOST_HISTORY:], self.cost_)
        self.n_iter_, self.converged_ = self.stream_.n_batches, False
        self.path_ = "moments" if all(self.stream_.tallies) else "general"
        self.labels_ = self.predict(X)
        return self

    def _new_stream(self, mixture: Mixture | None) -> Stream:
        stream = Stream.empty(self.n_features_in_, parameters.seed(self.random_state))
        return stream if mixture is None else stream.standing_for(mixture, self.n_samples_seen_)

    def _start(self, init: Any, X: Array, earlier: Mixture | None) -> Any:
        """The name of a seeder, or labels as users see them."""
        if earlier is None:
            return parameters.start(init, X, self._has_noise())
        return np.maximum(earlier.user_labels(X), -self._has_noise())

    def _min_size(self, total_weight: float) -> float:
        return parameters.min_size(self.min_cluster_size, total_weight)

    def _problem(
        self, X: Array, weights: Array, workers: Workers, extent: tuple[Array, Array] | None = None
    ) -> Problem:
        floor = variance_floor(X, parameters.requested_floor(self.reg_covar))
        candidates, are_rivals = self._candidates(X)
        if self._has_noise():
            # Each point stands for a cell as wide as the floor, which also gives a flat column a width.
            (low, high), margin = extent or (X.min(axis=0), X.max(axis=0)), np.sqrt(3 * floor)
            candidates.append(Noise(Uniform(low - margin, high + margin, feature_names(self))))
        # With a given number of clusters, rivals pay only for what they have beyond the simplest.
        is_auto = self._count() is None
        return Problem(
            X,
            weights,
            feature_names(self),
            tuple(candidates),
            floor,
            self._min_size(weights.sum()),
            is_penalised=is_auto or are_rivals,
            free_parameters=0 if is_auto else candidates[0].n_parameters,
            workers=workers,
            is_assigned=self._assigned_count() is not None,
            n_reserved=int(self._has_noise()),
        )

    def _count(self) -> int | None:
        return parameters.whole_or_auto("n_clusters", self.n_clusters, 1) or self._assigned_count()

    def _strategy(self, init: Any, problem: Problem, observer: Observer) -> Strategy:
        """`init` is the name of a seeder, or the starting labels."""
        count, max_iter = self._count(), parameters.whole("max_iter", self.max_iter, 0)
        cap = count or len(problem.X)
        if self.max_clusters is not None:
            cap = min(cap, parameters.whole("max_clusters", self.max_clusters, 1, ", or None"))
        n_moves = parameters.whole_or_auto("n_moves", self.n_moves, 0)
        if not max_iter or (n_moves is None and count and not isinstance(init, str)):
            n_moves = 0
        n_init = parameters.whole_or_auto("n_init", self.n_init, 1) or (10 if n_moves == 0 else 3)

        starts: tuple[int, ...] | Labels
        if isinstance(init, str):
            starts = tuple(islice(cycle([count] if count else _STARTING_COUNTS), n_init))
        else:
            is_complete = (init < 0).any() or not max_iter
            starts = (init + problem.n_reserved if is_complete else problem.slots_for(init)).astype(np.int32)
            given, init = np.count_nonzero(np.bincount(init[init >= 0])), "k-means++"
            if given > cap:
                raise ValueError(
                    f"init or the warm start has {given} clusters, but n_clusters allows only {cap}."
                )
        method = parameters.one_of("method", self.method, ["auto", "lloyd", "hartigan"])
        return Strategy(
            starts,
            SEEDERS[init],
            cap,
            method,
            n_moves,
            max_iter,
            parameters.non_negative("tol", self.tol),
            observer,
        )
