"""Ordinary tables, whose points may be too few for the parameters of bent Gaussians."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from afcec.density.covariance import Diagonal
from afcec.engine.candidates import Candidate
from afcec.engine.candidates.bent import Bent
from afcec.engine.candidates.plain import Plain
from afcec.engine.fits.memory import Solution, affordable, optimise
from afcec.engine.problem import Problem
from afcec.engine.steps.descent import Strategy
from afcec.registry import get_family

# With more points for each parameter of a cluster, bending costs too little to matter.
_AMPLE = 30


def optimise_or_simplify(problem: Problem, strategy: Strategy, seed: int) -> Solution:
    """The best by BIC of three models of all the clusters: bent, unbent and diagonal."""
    n = problem.total_weight / problem.repetition
    if problem.X.shape[1] < 4 or n > _AMPLE * problem.simplest.n_parameters:
        return optimise(problem, strategy, seed)

    def criterion(solution: Solution) -> float:
        """As in the search, a cluster of m points and c coefficients pays m / (m - c) times the price."""
        mixture, c = solution.mixture, solution.problem.simplest.min_size - 1
        factors = 1 + c / np.maximum(n * mixture.weights - c, 1)
        n_parameters = [component.n_parameters + 1 for component in mixture.components]
        price = (factors * n_parameters)[mixture.n_background :].sum() * math.log(n) / 2
        return float(solution.history[-1] * n + price)

    strategy = affordable(strategy, problem.X.shape[1], 4)  # Few points have many optima, and quick moves.
    *richer, simplest = problem, *_simpler(problem)
    models = [model for model in richer if model.simplest.n_parameters < n] + [simplest]
    return min((optimise(model, strategy, seed) for model in models), key=criterion)


def _simpler(problem: Problem) -> Iterator[Problem]:
    X, d = problem.X, problem.X.shape[1]

    def with_only(candidate: Candidate, price: float = 1.0) -> Problem:
        free = candidate.n_parameters * (1 - price * problem.counts_clusters)
        candidates = (*problem.candidates[: problem.n_background], candidate)
        return attrs.evolve(problem, candidates=candidates, free_parameters=free, has_own_units=True)

    yield with_only(Bent.on(X, get_family("linear"), [d - 1], None))
    # A diagonal Gaussian counts correlated columns as separate evidence. So its price is multiplied by the
    # number of times that an average column is counted, as for any composite likelihood.
    correlations = np.atleast_2d(np.corrcoef(X[:, np.ptp(X, axis=0) > 0].T))
    yield with_only(Plain(Diagonal(), d), max(np.sum(correlations**2) / d, 1))
