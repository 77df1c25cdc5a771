"""The law across a shape: Student's t, since real surfaces have heavy tails and clutter lies near any."""

from __future__ import annotations

import math

import numpy as np

from afcec._arrays import Array

FREEDOM = 4.0


def log_profile(squares: Array | float, r: int) -> Array:
    """The log-density of r residuals, from their sum of squares."""
    peak = math.lgamma((FREEDOM + r) / 2) - math.lgamma(FREEDOM / 2) - r / 2 * math.log(FREEDOM * math.pi)
    return peak - (FREEDOM + r) / 2 * np.log1p(squares / FREEDOM)


def robust_weights(squares: Array, r: int) -> Array:
    """What each point counts for in an M-step."""
    return (FREEDOM + r) / (FREEDOM + squares)
