"""What the checks of families and laws share."""

import warnings
from typing import Any

import numpy as np

from afcec._arrays import Array
from afcec.estimators.afcec import AfCEC
from afcec.family import Family


class Fault(AssertionError):
    """A broken rule, as opposed to an error in the family's own code."""


def require(holds: object, fault: str) -> None:
    """Raise a Fault unless something holds."""
    if not holds:
        raise Fault(fault)


def require_descent(family: Family, points: Array, **options: Any) -> None:
    """Run the engine on points whose two halves are clusters, from labels that mix them."""
    start = np.random.default_rng(0).random(len(points)) < np.repeat([0.3, 0.7], len(points) // 2)
    model = AfCEC(2, family=family, method="lloyd", n_moves=0, init=start, max_iter=30, **options)
    with warnings.catch_warnings(action="ignore"):
        rises = np.diff(model.fit(points).cost_history_) > 1e-7
    require(rises.sum() <= 2 - model.n_clusters_, f"The cost rose in the engine: {model.cost_history_}.")
