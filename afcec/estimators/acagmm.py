"""The AcaGMM estimator."""

from __future__ import annotations

from itertools import islice
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, log_sum
from afcec.density import Mixture
from afcec.engine.acagmm import Iterate, iterates, log_scores
from afcec.engine.floor import variance_floor
from afcec.engine.seeding import SEEDERS, nearest_centre
from afcec.estimators import parameters
from afcec.estimators.base import MixtureEstimator
from afcec.estimators.inputs import check_points, check_weights, feature_names, rows_to_fit
from afcec.estimators.progress import Reporter

# EM may wander for ever here, so it also stops after this many iterations without a new best.
_PATIENCE = 10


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
    labels_, n_clusters_, weights_, n_iter_, converged_, n_parameters_
        As for `AfCEC`.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        init: str | ArrayLike = "k-means++",
        n_init: int = 5,
        max_iter: int = 200,
        tol: float = 1e-4,
        reg_covar: float | str = "auto",
        n_jobs: int | None = None,
        verbose: bool | int = False,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.reg_covar = reg_covar
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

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
        rng, runs = np.random.default_rng(parameters.seed(self.random_state)), []
        n_init = parameters.whole("n_init", self.n_init, 1) if isinstance(init, str) else 1
        with Reporter(bool(self.verbose), None) as reporter:
            for number in range(1, n_init + 1):
                reporter.begin(f"start {number}")
                if isinstance(init, str):
                    labels = nearest_centre(points, SEEDERS[init](points, weights, count, rng))
                else:
                    labels = init[used]
                runs.append(
                    self._run(iterates(points, weights, labels, floor, feature_names(self)), reporter)
                )

        best, history, self.converged_ = max(runs, key=lambda run: run[0].log_likelihood)
        self._keep(best.mixture)
        self.cost_, self.cost_history_, self.n_iter_ = (
            -best.log_likelihood,
            -np.array(history),
            len(history) - 1,
        )
        self.labels_ = self.predict(X)
        self._warn_unless_converged(self.converged_, self.max_iter)
        return self

    def _run(self, run: Any, reporter: Reporter) -> tuple[Iterate, list[float], bool]:
        """The best iterate, every likelihood, and whether the run settled."""
        tol, best = parameters.non_negative("tol", self.tol), next(run)
        history = [best.log_likelihood]
        for iterate in islice(run, parameters.whole("max_iter", self.max_iter, 0)):
            reporter.tick()
            history.append(iterate.log_likelihood)
            best = max(best, iterate, key=lambda option: option.log_likelihood)
            if len(history) > _PATIENCE and best.log_likelihood - max(history[:-_PATIENCE]) <= tol:
                return best, history, True
        return best, history, False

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
        return super().score_samples(X) if corrected else self._by_blocks(_original_score, X)


def _original_score(mixture: Mixture, X: Array) -> Array:
    return log_sum(np.log(mixture.weights)[:, None] + [log_scores(c, X)[1] for c in mixture.components])
