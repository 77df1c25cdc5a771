"""Covariance models on the moments path: the kernels sum and score, and the model fits."""

import math

import numpy as np

from afcec._arrays import triangular_factor
from afcec.engine.kernels.tables import ENTROPY, LEAST_SCORE, PENALTY, SIZE, Fits, Moments
from afcec.engine.problem import Problem


def constrain(problem: Problem, moments: Moments, fits: Fits, slot: int) -> None:
    """Replace a slot's full Gaussian by the one that its candidate allows."""
    candidate, d = problem.candidates[fits.candidate[slot]], problem.X.shape[1]
    if (layout := candidate.layout) is None or layout.constrain is None:
        return
    sums, facts = moments.sums[slot] / fits.facts[slot, SIZE], fits.facts[slot]
    shift = sums[-2, :d]
    covariance = sums[:d, :d] - np.outer(shift, shift)  # Only its lower triangle is right, or read.
    scale = np.sqrt(np.maximum(covariance.diagonal(), problem.floor))
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    mean, root = moments.origin[slot, :d] + shift, np.sqrt(variances.clip(0))[:, None] * axes.T * scale
    gaussian = layout.constrain(mean, root, problem.floor)

    # The kernels want a lower triangle, which is QR with both orders reversed.
    whitener = triangular_factor(gaussian.whitening[:, ::-1])[::-1, ::-1]
    fits.whitener[slot, :d, :d], fits.whitener[slot, :d, -1] = whitener, -whitener @ gaussian.mean
    facts[ENTROPY], facts[PENALTY] = (
        gaussian.cross_entropy(mean, root),
        problem.penalty(candidate.n_parameters),
    )
    facts[LEAST_SCORE] = gaussian.log_normaliser - math.log(facts[SIZE])
