"""A problem that moments can search, and that resembles one which they cannot."""

from __future__ import annotations

import attrs
import numpy as np

from afcec._arrays import spread_evenly
from afcec.engine import settings
from afcec.engine.candidates.base import Table
from afcec.engine.problem import Problem
from afcec.engine.search.seeding import spread_centres, squared_distances
from afcec.family import FitError


def stand_in_for(problem: Problem, rng: np.random.Generator) -> Problem | None:
    """Knots, nonlinear shapes and frames are each frozen at a few values. None if a candidate cannot be."""
    pilot = spread_evenly(len(problem.X), settings.PILOT_ROWS)
    points, count = problem.scaled_points[pilot], min(settings.FROZEN_SHAPES, len(pilot))
    centres = spread_centres(points, problem.weights[pilot], count, rng)
    ranks = np.array([squared_distances(points, centre).argsort().argsort() for centre in centres])
    sizes = np.geomspace(settings.LEAST_REGION, 1, count)[:, None] * len(pilot)
    table = Table(problem.X, problem.floor, pilot, ranks <= np.maximum(sizes, 2 * problem.min_points))
    try:
        lists = [candidate.stand_ins(table) for candidate in problem.candidates]
    except (FitError, np.linalg.LinAlgError):
        return None
    if not all(lists):
        return None
    return attrs.evolve(
        problem, X=table.X, floor=table.floor, candidates=tuple(c for own in lists for c in own)
    )
