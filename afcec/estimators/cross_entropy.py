"""Fitting by the engine, which AfCEC and CEC share."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, Indices
from afcec._notes import Note, keeps_notes, report
from afcec.density import Mixture
from afcec.engine.candidates import Candidate
from afcec.engine.fits.blocks import optimise_blocks
from afcec.engine.fits.memory import Solution, optimise
from afcec.engine.fits.stream import RESERVOIR, Stream, absorb
from afcec.engine.floor import variance_floor
from afcec.engine.problem import Problem
from afcec.engine.sources import Survey
from afcec.engine.steps.descent import Observer, Strategy
from afcec.engine.workers import Workers
from afcec.estimators import large, noise, notes, parameters
from afcec.estimators.clusterer import MixtureEstimator
from afcec.estimators.inputs import check_points, check_weights, warn_if_meant_as_response
from afcec.estimators.options import EngineEstimator
from afcec.estimators.progress import Progress
from afcec.estimators.training import Training
from afcec.family.base import implements

# A stream remembers the costs of this many batches.
_MOST_HISTORY = 100


@dataclass(eq=False, repr=False, kw_only=True)
class CrossEntropyEstimator(MixtureEstimator, EngineEstimator):
    """Fits densities over all the columns. A subclass says how a cluster may be modelled."""

    method: str = "auto"
    n_moves: int | str = "auto"
    n_init: int | str = "auto"
    reg_covar: float | str = "auto"
    warm_start: bool = False
    forgetting_factor: float = 1.0

    @abstractmethod
    def _candidates(self, X: Array) -> tuple[list[Candidate], bool]:
        """The candidates, simplest first, and whether they are rivals that must pay for their parameters."""

    def _n_tied(self) -> int:
        """The number of clusters, if each is tied to a candidate of its own, and otherwise 0."""
        return 0

    @keeps_notes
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
        """
        warn_if_meant_as_response(X, y)
        earlier = self._mixture if self.warm_start and hasattr(self, "components_") else None
        seed = parameters.seed(self.random_state)
        with self._running() as (workers, reporter):
            if large.is_large(X):
                reporter.begin("sampling")
                table = large.as_array(self, X, reset=earlier is None)
                source = large.as_source(table, sample_weight, workers, reporter.tick)
                data = Training.drawn(source, self._min_size, seed)
            else:
                points = check_points(self, X, reset=earlier is None)
                data = Training.in_memory(points, check_weights(sample_weight, len(points)), self._min_size)
            init = data.own(self.init) if earlier is None else self._warm_labels(earlier, data.X)
            problem, strategy = self._set_up(data, init, workers, reporter)
            if data.source:
                centres = np.array(init, np.float64) if np.ndim(init) == 2 else None
                solution = optimise_blocks(problem, data.source, data.total_weight, strategy, seed, centres)
            else:
                solution = self._optimised(problem, strategy, seed)

        self._keep(solution.mixture)
        self._keep_history(solution)
        self.n_samples_seen_, self.inlier_box_ = data.total_weight, data.inlier_box
        self.labels_ = self._labels_after(solution, data, X)
        self._measure(data.X, data.weights, self.labels_[data.rows] if data.survey is None else None)
        self.__dict__.pop("stream_", None)
        if not all(implements(component, "sample") for component in self.components_):
            # `partial_fit` would draw points from the model in place of these, so some must be kept.
            kept = problem.sample(min(RESERVOIR, len(problem.X)), np.random.default_rng(0))[0]
            self.stream_ = self._stream_after(kept.X, kept.weights)
        report(self._notes(solution, data))
        return self

    def _optimised(self, problem: Problem, strategy: Strategy, seed: int) -> Solution:
        return optimise(problem, strategy, seed)

    def _measure(self, X: Array, weights: Array, labels: Indices | None) -> None:
        """Keep whatever else is wanted of the clusters' points, which some rows stand for."""

    def _warm_labels(self, earlier: Mixture, X: Array) -> Indices:
        labels = noise.labels(earlier, X)
        return labels if self.noise else np.maximum(labels, 0)

    def _set_up(
        self, data: Training, init: Any, workers: Workers, observer: Observer
    ) -> tuple[Problem, Strategy]:
        floor = variance_floor(data.pilot, parameters.requested_floor(self.reg_covar))
        candidates, do_compete = self._candidates(data.X)
        method = parameters.one_of("method", self.method, ["auto", "lloyd", "hartigan", "em"])
        problem = self._problem(
            data,
            candidates,
            floor,
            self._n_tied(),
            is_penalised=do_compete or self._count() is None,
            workers=workers,
            is_soft=method == "em" and self.max_iter != 0,
            is_floor_given=not parameters.is_auto(self.reg_covar),
        )
        return problem, self._strategy(init, problem, observer, method, self.n_moves, self.n_init)

    def _count(self) -> int | None:
        return super()._count() or self._n_tied() or None

    def _labels_after(self, solution: Solution, data: Training, X: ArrayLike) -> Indices:
        """The solution's own labels where it has them, and otherwise predicted ones."""
        if data.survey or solution.positions is None:
            return self.predict(X)
        labels = self.predict(X) if len(data.X) < data.n_rows else np.empty(data.n_rows, np.intp)
        labels[data.rows] = noise.as_labels(solution.mixture, solution.positions)
        return labels

    def _notes(self, solution: Solution, data: Training) -> Iterator[Note]:
        yield from notes.on_convergence(self.converged_, self.max_iter)
        yield from notes.on_min_size(solution, data.total_weight)
        yield from notes.on_too_few_clusters(solution, self._count())
        if self.method == "hartigan" and (self.path_ != "moments" or data.source):
            yield Note("method", "Hartigan's moves could not be made on all of this data; Lloyd's were.")
        yield from data.notes()
        yield from self._notes_on_clusters(solution)

    def _notes_on_clusters(self, solution: Solution) -> Iterator[Note]:
        yield from notes.on_floor([position - solution.mixture.n_background for position in solution.floored])

    @keeps_notes
    def partial_fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Learn from one more batch, in constant memory.

        Clusters that fade are removed, and new structure gets new clusters, within `n_clusters`.
        It carries on from `fit` too. `labels_` is then the batch's, and `cost_` is measured on a
        sample of the stream.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`, but the weights are taken as they are: give them on the same scale in every batch.
        """
        mixture = self._mixture if hasattr(self, "components_") else None
        points = check_points(self, X, reset=True) if mixture is None else np.asarray(self._table(X), float)
        weights = check_weights(sample_weight, len(points), rescale=False)
        batch = Training.in_memory(points, weights, self._min_size)
        fading = parameters.share("forgetting_factor", self.forgetting_factor)
        callback = parameters.optional_function("callback", self.callback)
        if np.ndim(self.init) == 1 and mixture is None:
            raise ValueError("partial_fit cannot start from labels. Give init as centres, or call fit first.")
        init = self.init if mixture is None else "k-means++"

        def set_up(sample: Array, shares: Array, extent: Array) -> tuple[Problem, Strategy]:
            seen = Survey(extent[0], extent[1], max(self.n_samples_seen_, len(sample)), len(sample), False)
            data = Training(np.array(sample), shares, slice(None), len(sample), 0, sample, seen)
            return self._set_up(data, init, Workers(), Observer())

        stream = getattr(self, "stream_", None) or self._new_stream(mixture)
        self.n_samples_seen_ = stream.weight * fading + batch.total_weight
        self.stream_, solution = absorb(stream, mixture, batch.X, batch.weights, fading, set_up)
        self._keep(solution.mixture)
        earlier_costs = getattr(self, "cost_history_", [])[-_MOST_HISTORY:]
        self._keep_history(attrs.evolve(solution, history=[*earlier_costs, *solution.history]))
        self.labels_, self.inlier_box_ = self.predict(X), batch.inlier_box
        self._measure(self.stream_.reservoir.X, np.ones(len(self.stream_.reservoir.X)), None)
        report([*batch.notes(), *self._notes_on_clusters(solution)])
        if callback:
            callback(Progress._after_batch(self.n_iter_, solution.mixture, self.cost_, self._columns))
        return self

    def _new_stream(self, mixture: Mixture | None) -> Stream:
        """A sample of the fitted model, if there is one, takes the place of the points that are gone."""
        X, rng = np.empty((0, self.n_features_in_)), np.random.default_rng(parameters.seed(self.random_state))
        if mixture is not None:
            X = mixture.sample(int(np.clip(self.n_samples_seen_, 1, RESERVOIR)), X.shape[1], rng)[0]
        return self._stream_after(X, np.ones(len(X)))

    def _stream_after(self, X: Array, weights: Array) -> Stream:
        scale = self.n_samples_seen_ / weights.sum() if len(X) else 0
        return Stream.after(X, weights * scale, parameters.seed(self.random_state))
