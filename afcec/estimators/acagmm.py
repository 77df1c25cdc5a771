"""The AcaGMM estimator."""

import itertools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, Labels, log_sum
from afcec._notes import keeps_notes, report
from afcec.density import Mixture, ParabolicComponent
from afcec.density.covariance import Full
from afcec.density.mixture import Expectation, e_step
from afcec.engine.candidates.parabola import Parabola
from afcec.engine.candidates.plain import Plain
from afcec.engine.floor import variance_floor
from afcec.engine.problem import Problem
from afcec.engine.seeding import SEEDERS, Seeder, nearest_centre
from afcec.engine.steps.lloyd import iterate, remove_small_clusters
from afcec.engine.storage.points import PointPartition
from afcec.estimators import notes, parameters
from afcec.estimators.clusterer import MixtureEstimator
from afcec.estimators.inputs import check_points, check_weights, feature_names
from afcec.estimators.progress import Reporter
from afcec.estimators.training import Training

# EM may wander for ever here, so it also stops after this many iterations without a new best.
_PATIENCE = 10
# The search for the number of components ends after this many that do not improve BIC.
_COUNTS_WITHOUT_GAIN = 3


class _Run(NamedTuple):
    best: PointPartition
    history: list[float]  # minus the mean log-likelihood of each iterate
    converged: bool


class _SharedByScore(PointPartition):
    """As published, points are shared out by the original score. The true density measures the result."""

    def _e_step(self) -> Expectation:
        (density, score), weights = _log_joints(self.mixture(), self.problem.X), self.problem.weights
        loss = -float(weights @ log_sum(density))
        return Expectation(e_step(score).responsibilities, loss, loss).in_rows(np.array(list(self._clusters)))


@dataclass(eq=False, repr=False)
class AcaGMM(MixtureEstimator):
    """The active curve axis Gaussian mixture, fitted by EM: the rival in the afCEC paper.

    Each component takes its frame from weighted PCA, and is Gaussian in the arc length along a
    parabola ``y = a x² + b`` and in the distance from it. Further axes are plain Gaussians.

    Parameters
    ----------
    n_clusters : int, "auto" or None, default=2
        A component that is left with too few points is dropped. "auto" or None adds components for as long
        as BIC improves.
    init : {"k-means++", "random"} or array-like, default="k-means++"
        As for `AfCEC`.
    n_init : int, default=5
        The number of starts. The one with the highest likelihood is kept.
    max_iter : int, default=200
    tol : float, default=1e-4
        A start ends when ten iterations fail to raise its best mean log-likelihood by this much.
    reg_covar, n_jobs, verbose, random_state
        As for `AfCEC`. Only prediction uses threads.

    Attributes
    ----------
    components_ : tuple of ParabolicComponent
        Those of the best iterate, since the likelihood need not rise at every one.
    cost_ : float
        Minus the mean log-likelihood.
    cost_history_ : ndarray of shape (n_iter_ + 1,)
    labels_, n_clusters_, weights_, n_iter_, converged_, n_parameters_, path_, notes_
        As for `AfCEC`.
    """

    n_clusters: int | str | None = 2
    _: KW_ONLY
    init: str | ArrayLike = "k-means++"
    n_init: int = 5
    max_iter: int = 200
    tol: float = 1e-4
    reg_covar: float | str = "auto"
    n_jobs: int | None = None
    verbose: bool | int = False
    random_state: Any = None

    @keeps_notes
    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the mixture. The arguments are as for `AfCEC.fit`."""
        points = check_points(self, X, reset=True)
        data = Training.in_memory(points, check_weights(sample_weight, len(points)), lambda _: 0)
        problem = Problem(
            data.X,
            data.weights,
            feature_names(self),
            (Parabola(points.shape[1]) if points.shape[1] > 1 else Plain(Full(), 1),),
            variance_floor(data.X, parameters.requested_floor(self.reg_covar)),
            requested_min_size=0,
            is_soft=True,
            is_floor_given=not parameters.is_auto(self.reg_covar),
        )
        init = parameters.start(data.own(self.init), data.X)
        with Reporter(bool(self.verbose), None) as reporter:
            if isinstance(init, str):
                best, history, self.converged_ = self._from_seeds(problem, SEEDERS[init], reporter)
            else:
                reporter.begin("start 1")
                best, history, self.converged_ = self._run(problem, init, reporter)
        self.n_iter_ = len(history) - 1
        if best.release_floor():
            history[-1] = best.cost
        self._keep(best.mixture())
        self.cost_, self.cost_history_ = best.cost, np.array(history)
        self.labels_, self.path_, self.inlier_box_ = self.predict(X), "general", data.inlier_box
        unconverged = notes.on_convergence(self.converged_, self.max_iter)
        report([*unconverged, *data.notes(), *notes.on_floor(best.floored())])
        return self

    def _from_seeds(self, problem: Problem, seeder: Seeder, reporter: Reporter) -> _Run:
        rng, numbers = np.random.default_rng(parameters.seed(self.random_state)), itertools.count(1)

        def best_with(count: int) -> _Run:
            runs = []
            for _ in range(parameters.whole("n_init", self.n_init, 1)):
                reporter.begin(f"start {next(numbers)}")
                centres = seeder(problem.X, problem.weights, min(count, len(problem.X)), rng)
                runs.append(self._run(problem, nearest_centre(problem.X, centres), reporter))
            return min(runs, key=lambda run: run.best.cost)

        def bic(run: _Run) -> float:
            n = problem.total_weight
            return 2 * n * run.best.cost + run.best.mixture().n_parameters * math.log(n)

        if count := parameters.count(self.n_clusters):
            return best_with(count)
        runs = [best_with(1)]
        while min(runs, key=bic) in runs[-_COUNTS_WITHOUT_GAIN:] and len(runs) < problem.capacity:
            runs.append(best_with(len(runs) + 1))
        return min(runs, key=bic)

    def _run(self, problem: Problem, labels: Labels, reporter: Reporter) -> _Run:
        tol, partition = parameters.non_negative("tol", self.tol), _SharedByScore(problem, labels)
        if remove_small_clusters(partition):
            partition.refit()
        best, history = partition.copy(), [partition.cost]
        for _ in range(parameters.whole("max_iter", self.max_iter, 0)):
            iterate(partition)
            reporter.tick()
            best = partition.copy() if partition.cost < min(history) else best
            history.append(partition.cost)
            if len(history) > _PATIENCE and min(history[:-_PATIENCE]) - min(history) <= tol:
                return _Run(best, history, True)
        return _Run(best, history, False)

    def score_samples(self, X: ArrayLike, *, corrected: bool = True) -> Array:
        """Compute the log-density of the mixture at each row of X.

        With ``corrected=False`` it is AcaGMM's original score, which lacks the Jacobian and is no density.
        """
        return super().score_samples(X) if corrected else self._by_blocks(_original_score, self._table(X))


def _original_score(mixture: Mixture, X: Array) -> Array:
    return log_sum(_log_joints(mixture, X)[1])


def _log_joints(mixture: Mixture, X: Array) -> Array:
    """ln(weight * density) and ln(weight * score), of shape (2, k, n). In one dimension they are the same."""
    logs = [
        c.log_scores(X) if isinstance(c, ParabolicComponent) else [c.log_density(X)] * 2
        for c in mixture.components
    ]
    return np.stack(logs, axis=1) + np.log(mixture.weights)[:, None]
