"""Starting from the clusters that a family proposes, where it finds them better than the moves could."""

import math
from typing import Any

import numpy as np

from afcec._arrays import Labels
from afcec.engine.problem import Problem


@np.errstate(all="ignore")
def proposed_start(
    problem: Problem, most: int, rng: np.random.Generator
) -> tuple[Labels, dict[int, Any]] | None:
    """Labels, and each slot's start. The proposal that adds most to an even background is taken, in turn."""
    X, weights, first = problem.X, problem.weights, problem.n_background
    if not (densities := problem.simplest.propose(problem.members(X, weights), int(rng.integers(2**31)))):
        return None
    volume = np.log(np.ptp(X, axis=0) + np.sqrt(problem.floor)).sum()
    odds = np.exp(np.clip([density.log_density(X) + volume for density in densities], -300, 300))
    price = problem.penalty(problem.simplest.n_parameters) * problem.counts_clusters
    taken, chosen, mixing = list[int](), np.ones((1, len(X))), np.ones(1)
    while len(taken) < min(most, len(densities)):
        ratios, shares = odds / (mixing @ chosen), np.full((len(densities), 1), 0.2)
        for _ in range(5):  # EM for the share that each would have.
            shares = np.average(1 / (1 + (1 / shares - 1) / ratios), 1, weights, keepdims=True)
        gains = np.log(shares * ratios + 1 - shares) @ weights
        gains[taken] = -math.inf
        if taken and not gains.max() > price:
            break
        taken.append(best := int(gains.argmax()))
        chosen, mixing = np.vstack([chosen, odds[best]]), np.append(mixing, shares[best])
        for _ in range(3):
            mixing *= np.average(chosen / (mixing @ chosen), 1, weights)
    labels = (mixing[:, None] * chosen)[1 - first :].argmax(axis=0).astype(np.int32)
    return labels, {first + slot: {first: densities[number]} for slot, number in enumerate(taken)}
