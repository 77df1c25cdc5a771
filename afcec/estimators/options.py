"""The options of every estimator that the engine fits, and how they become a problem and a strategy."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from itertools import cycle, islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, Labels
from afcec.density.uniform import Uniform
from afcec.engine.candidates import Candidate
from afcec.engine.candidates.plain import Background
from afcec.engine.fits.memory import Solution
from afcec.engine.problem import Problem
from afcec.engine.seeding import SEEDERS
from afcec.engine.steps.descent import Observer, Strategy
from afcec.engine.workers import Workers
from afcec.estimators import noise, parameters
from afcec.estimators.base import FittedMixture
from afcec.estimators.progress import Progress, Reporter
from afcec.estimators.training import Training

# When the number of clusters is to be found, successive starts have this many.
_STARTING_COUNTS = 10, 3, 20
# Unless the user allows more. Exact points on a curve would pay for one cluster in every twenty.
_MOST_CLUSTERS = 1000
# The number of starts if there is no search. Before a search there is one.
_STARTS_WITHOUT_SEARCH = 10


@dataclass(eq=False, repr=False)
class EngineEstimator(FittedMixture):
    """A subclass says what a cluster may be, and calls the engine."""

    n_clusters: int | str | None = "auto"
    _: KW_ONLY
    max_clusters: int | None = None
    noise: bool = False
    init: str | ArrayLike = "k-means++"
    max_iter: int = 300
    tol: float = 1e-6
    min_cluster_size: float | str = "auto"
    n_jobs: int | None = None
    verbose: bool | int = False
    callback: Callable[[Progress], object] | None = None
    random_state: Any = None

    @contextmanager
    def _running(self) -> Iterator[tuple[Workers, Reporter]]:
        callback = parameters.optional_function("callback", self.callback)
        with (
            Workers(parameters.n_threads(self.n_jobs)) as workers,
            Reporter(bool(self.verbose), callback) as reporter,
        ):
            yield workers, reporter

    def _count(self) -> int | None:
        """The number of clusters, or None if it is to be found."""
        return parameters.count(self.n_clusters)

    def _min_size(self, total_weight: float) -> float:
        if parameters.is_auto(self.min_cluster_size):  # The paper's 1% does the work of a penalty.
            return 0.01 * total_weight if self._count() else 0.0
        return parameters.min_size(self.min_cluster_size, total_weight)

    def _problem(
        self, data: Training, candidates: Sequence[Candidate], floor: Array, n_tied: int = 0, **options: Any
    ) -> Problem:
        """`options` are further fields of the problem."""
        backgrounds = []
        if parameters.flag("noise", self.noise):
            backgrounds.append(self._background(data, floor, candidates[0]))
        min_size = self._min_size(data.total_weight) * (float(data.weights.sum()) / data.total_weight)
        return Problem(
            data.X,
            data.weights,
            self._columns,
            (*backgrounds, *candidates),
            floor,
            min_size,
            # With a given number of clusters, candidates pay only for what they have beyond the simplest.
            free_parameters=candidates[0].n_parameters if self._count() else 0,
            n_tied=len(backgrounds) + n_tied,
            **options,
        )

    def _background(self, data: Training, floor: Array, beside: Candidate) -> Candidate:
        return Background(Uniform(*noise.box(data.extent, floor), self._columns))

    def _strategy(
        self, init: Any, problem: Problem, observer: Observer, method: str, n_moves: Any, n_init: Any
    ) -> Strategy:
        """`init` is as the user gives it, for the problem's rows."""
        init = parameters.start(init, problem.X[:, : len(self._columns)], has_noise=problem.n_background > 0)
        count, max_iter = self._count(), parameters.whole("max_iter", self.max_iter, 0)
        cap = count or (_MOST_CLUSTERS if self.max_clusters is None else len(problem.X))
        if self.max_clusters is not None:
            cap = min(cap, parameters.whole("max_clusters", self.max_clusters, 1, ", or None"))
        n_moves = parameters.whole_or_auto("n_moves", n_moves, 0)
        if not max_iter or (n_moves is None and count and not isinstance(init, str)):
            n_moves = 0
        usual_starts = _STARTS_WITHOUT_SEARCH if n_moves == 0 else 1
        n_init = parameters.whole_or_auto("n_init", n_init, 1) or usual_starts

        starts: tuple[int, ...] | Labels
        if not isinstance(init, str):
            starts = noise.slots_for(init, problem.n_background, is_complete=not max_iter)
            given = np.count_nonzero(np.bincount(init[init >= 0]))
            if given > cap:
                raise ValueError(
                    f"init or the warm start has {given} clusters, but n_clusters allows only {cap}."
                )
        elif problem.policy.starts and n_moves != 0:
            starts = problem.policy.starts
        else:
            starts = tuple(islice(cycle([count] if count else _STARTING_COUNTS), n_init))
        seeder = SEEDERS[init if isinstance(init, str) else "auto"]
        tol = parameters.non_negative("tol", self.tol)
        return Strategy(starts, seeder, cap, method, n_moves, max_iter, tol, observer)

    def _keep_history(self, solution: Solution) -> None:
        self.cost_, self.cost_history_ = solution.history[-1], np.array(solution.history)
        self.n_iter_, self.converged_, self.path_ = solution.n_iter, solution.converged, solution.path
