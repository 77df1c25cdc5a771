"""The AcaGMM estimator."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, Labels, log_sum
from afcec.density import Mixture, ParabolicComponent
from afcec.density.covariance import Full
from afcec.engine.candidates.parabola import Parabola
from afcec.engine.candidates.plain import Plain
from afcec.engine.floor import variance_floor
from afcec.engine.problem import Problem
from afcec.engine.search.seeding import SEEDERS, nearest_centre
from afcec.engine.steps.expectation import Expectation
from afcec.engine.steps.lloyd import iterate, remove_small_clusters
from afcec.engine.storage.points import PointPartition
from afcec.estimators import notes, parameters
from afcec.estimators.clusterer import MixtureEstimator
from afcec.estimators.inputs import check_points, check_weights, feature_names, rows_to_fit
from afcec.estimators.progress import Reporter

# EM may wander for ever here, so it also stops after this many iterations without a new best.
_PATIENCE = 10


class _Run(NamedTuple):
    best: PointPartition
    history: list[float]  # minus the mean log-likelihood of each iterate
    converged: bool


class _SharedByScore(PointPartition):
    """As published, points are shared out by the original score. The true density measures the result."""

    def _expect(self) -> Expectation:
        (density, score), weights = _log_joints(self.mixture(), self.problem.X), self.problem.weights
        loss = -float(weights @ log_sum(density))
        return Expectation(
            Expectation.by_slot(np.array(list(self._clusters)), score, weights).shares, loss, loss
        )


@dataclass(eq=False, repr=False)
class AcaGMM(MixtureEstimator):
    """The active curve axis Gaussian mixture, fitted by EM: the rival in the afCEC paper.

    Each component takes its frame from weighted PCA, and is Gaussian in the arc length along a
    parabola ``y = a x² + b`` and in the distance from it. Further axes are plain Gaussians.

    Parameters
    ----------
    n_components : int, default=2
        A component that is left with too few points is dropped.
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

    n_components: int = 2
    _: KW_ONLY
    init: str | ArrayLike = "k-means++"
    n_init: int = 5
    max_iter: int = 200
    tol: float = 1e-4
    reg_covar: float | str = "auto"
    n_jobs: int | None = None
    verbose: bool | int = False
    random_state: Any = None

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the mixture.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            As for `AfCEC`.

        Returns
        -------
        self
        """
        every_point = check_points(self, X, reset=True)
        weights = check_weights(sample_weight, len(every_point))
        used, init = rows_to_fit(every_point, weights, 0), parameters.start(self.init, every_point)
        points, weights = every_point[used], weights[used]
        count = min(parameters.whole("n_components", self.n_components, 1), len(points))
        floor = variance_floor(points, parameters.requested_floor(self.reg_covar))
        candidate = Parabola(points.shape[1]) if points.shape[1] > 1 else Plain(Full(), 1)
        is_given = not parameters.is_auto(self.reg_covar)
        problem = Problem(
            points,
            weights,
            feature_names(self),
            (candidate,),
            floor,
            0,
            is_soft=True,
            is_floor_given=is_given,
        )
        rng, runs = np.random.default_rng(parameters.seed(self.random_state)), []
        with Reporter(bool(self.verbose), None) as reporter:
            for number in range(parameters.whole("n_init", self.n_init, 1) if isinstance(init, str) else 1):
                reporter.begin(f"start {number + 1}")
                labels = (
                    nearest_centre(points, SEEDERS[init](points, weights, count, rng))
                    if isinstance(init, str)
                    else init[used]
                )
                runs.append(self._run(problem, labels, reporter))

        best, history, self.converged_ = min(runs, key=lambda run: min(run.history))
        if best.release_floor():
            history.append(best.cost)
        self._keep(best.mixture())
        self.cost_, self.cost_history_, self.n_iter_ = best.cost, np.array(history), len(history) - 1
        self.labels_, self.path_ = self.predict(X), "general"
        self._report([*notes.on_convergence(self.converged_, self.max_iter), *notes.on_floor(best.floored())])
        return self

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
        """Compute the log-density of the mixture at each point.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        corrected : bool, default=True
            False gives AcaGMM's original score, which lacks the Jacobian and so is not a density.

        Returns
        -------
        ndarray of shape (n_samples,)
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
