"""What a fitted model holds of the user's rows and groups, and what a file gets in its place."""

from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, coarsened, neighbourhoods
from afcec.density import Mixture
from afcec.family.base import implements

# The fewest rows for each column that one local Gaussian stands for.
_ROWS_PER_COLUMN = 4


def without_data(model: Any, fitted: dict[str, Any]) -> dict[str, Any]:
    """A model's fitted attributes, without its groups, and with draws in place of a stream's sample."""
    fitted = fitted | dict.fromkeys(fitted.keys() & {"group_columns_"})
    if stream := fitted.get("stream_"):
        draws = _stand_ins(model._mixture, stream.reservoir.X, np.random.default_rng(stream.seed))
        reservoir = attrs.evolve(stream.reservoir, X=draws)
        fitted["stream_"] = attrs.evolve(stream, reservoir=reservoir, extent=coarsened(stream.extent))
    return fitted


def _stand_ins(mixture: Mixture, X: Array, rng: np.random.Generator) -> Array:
    """A draw for each row, from its own component or, if that cannot be sampled, from its neighbourhood."""
    draws, labels = np.empty_like(X), mixture.labels(X)
    for label, component in enumerate(mixture.components):
        own = np.flatnonzero(labels == label)
        if implements(component, "sample"):
            draws[own] = Mixture(np.ones(1), (component,)).sample(len(own), X.shape[1], rng)[0]
            continue
        for rows in neighbourhoods(X, own, _ROWS_PER_COLUMN * X.shape[1]) if len(own) else ():
            covariance = np.atleast_2d(np.cov(X[rows].T, bias=True))
            draws[rows] = rng.multivariate_normal(X[rows].mean(axis=0), covariance, len(rows))
    return draws
