"""A surrogate problem: one that moments can search, and that resembles one which they cannot."""

import attrs
import numpy as np

from afcec._arrays import spread_evenly
from afcec.engine.candidates.frozen import SurrogateTable
from afcec.engine.problem import Problem
from afcec.engine.seeding import spread_centres, squared_distances
from afcec.family import FitError

# A nonlinear family is frozen at the shapes that suit this many regions of this many rows.
_REGIONS = 12
_PILOT_ROWS = 300
# The regions hold from this share of those rows up to all of them.
_LEAST_REGION = 0.08


def surrogate_for(problem: Problem, rng: np.random.Generator) -> Problem | None:
    """Knots, nonlinear shapes and frames are each frozen at a few values. None if a candidate cannot be."""
    pilot = spread_evenly(len(problem.X), _PILOT_ROWS)
    points, count = problem.scaled_points[pilot], min(_REGIONS, len(pilot))
    centres = spread_centres(points, problem.weights[pilot], count, rng)
    ranks = np.array([squared_distances(points, centre).argsort().argsort() for centre in centres])
    sizes = np.geomspace(_LEAST_REGION, 1, count)[:, None] * len(pilot)
    table = SurrogateTable(
        problem.X, problem.floor, pilot, ranks <= np.maximum(sizes, 2 * problem.min_points)
    )
    try:
        lists = [candidate.surrogates(table) for candidate in problem.candidates]
    except (FitError, np.linalg.LinAlgError):
        return None
    if not all(lists):
        return None
    candidates = tuple(surrogate for own in lists for surrogate in own)
    return attrs.evolve(problem, X=table.X, floor=table.floor, candidates=candidates)
