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
from afcec.engine.candidates import Candidate
from afcec.engine.descent import Strategy
from afcec.engine.floor import variance_floor
from afcec.engine.optimise import optimise
from afcec.engine.problem import Problem, undefined_error
from afcec.engine.seeding import SEEDERS
from afcec.engine.workers import Workers
from afcec.estimators import parameters
from afcec.estimators.base import MixtureEstimator
from afcec.estimators.inputs import check_points, check_weights, feature_names
from afcec.estimators.progress import Progress, Reporter

# With n_clusters="auto", successive starts have this many clusters.
_STARTING_COUNTS = 10, 3, 20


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
    verbose: bool | int
    callback: Callable[[Progress], object] | None

    @abstractmethod
    def _candidates(self, X: Array) -> tuple[list[Candidate], bool]:
        """The candidates, simplest first, and whether they are rivals that must pay for their parameters."""

    def _assigned_count(self) -> int | None:
        """The number of clusters, if each is assigned a candidate of its own."""
        return None

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Cluster the points.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            Whole numbers count repeated rows. Other weights are relative, and are scaled to
            average one. A row of weight zero takes no part, and is labelled by `predict`.

        Returns
        -------
        self
        """
        points = check_points(self, X, reset=True)
        weights = check_weights(sample_weight, len(points))
        used = slice(None) if weights.all() else weights > 0
        strategy, seed = self._strategy(points, used), parameters.seed(self.random_state)
        with Workers(parameters.n_threads(self.n_jobs)) as workers:
            problem = self._problem(points[used], weights[used], workers)
            with Reporter(
                bool(self.verbose), parameters.optional_function("callback", self.callback)
            ) as reporter:
                solution = optimise(problem, attrs.evolve(strategy, observer=reporter), seed)

        self._keep(solution.mixture)
        self.labels_ = solution.labels
        if len(solution.labels) < len(points):
            self.labels_ = self.predict(X)
            self.labels_[used] = solution.labels
        self.cost_, self.cost_history_ = solution.history[-1], np.array(solution.history)
        self.n_iter_, self.converged_, self.path_ = solution.n_iter, solution.converged, solution.path
        self._warn_unless_converged(self.converged_, self.max_iter)
        if self.method == "hartigan" and self.path_ != "moments":
            warnings.warn(
                "Moments cannot describe this data, so Lloyd's method ran, not Hartigan's.", stacklevel=2
            )
        return self

    def _problem(self, X: Array, weights: Array, workers: Workers) -> Problem:
        floor = variance_floor(X, parameters.requested_floor(self.reg_covar))
        min_size = parameters.min_size(self.min_cluster_size, weights.sum())
        candidates, are_rivals = self._candidates(X)
        if not candidates:
            raise undefined_error()
        # With a given number of clusters, rivals pay only for what they have beyond the simplest.
        is_auto = self._count() is None
        return Problem(
            X,
            weights,
            feature_names(self),
            tuple(candidates),
            floor,
            min_size,
            is_penalised=is_auto or are_rivals,
            free_parameters=0 if is_auto else candidates[0].n_parameters,
            workers=workers,
            is_assigned=self._assigned_count() is not None,
        )

    def _count(self) -> int | None:
        return parameters.whole_or_auto("n_clusters", self.n_clusters, 1) or self._assigned_count()

    def _strategy(self, X: Array, used: Any) -> Strategy:
        count = self._count()
        cap = (
            len(X)
            if self.max_clusters is None
            else parameters.whole("max_clusters", self.max_clusters, 1, ", or None")
        )
        cap = min(cap, count or cap)
        init, max_iter = parameters.start(self.init, X), parameters.whole("max_iter", self.max_iter, 0)
        n_moves = parameters.whole_or_auto("n_moves", self.n_moves, 0)
        if not max_iter or (n_moves is None and count and not isinstance(init, str)):
            n_moves = 0
        n_init = parameters.whole_or_auto("n_init", self.n_init, 1) or (10 if n_moves == 0 else 3)

        starts: tuple[int, ...] | Labels
        if isinstance(init, str):
            starts = tuple(islice(cycle([count] if count else _STARTING_COUNTS), n_init))
        else:
            starts, init = init[used], "k-means++"
            if (given := np.count_nonzero(np.bincount(starts))) > cap:
                raise ValueError(
                    f"init has {given} clusters, but n_clusters or max_clusters allows {cap}. Raise it."
                )
        method = parameters.one_of("method", self.method, ["auto", "lloyd", "hartigan"])
        return Strategy(
            starts, SEEDERS[init], cap, method, n_moves, max_iter, parameters.non_negative("tol", self.tol)
        )
