"""Finishing a mixture of regressions by Newton's method.

EM slows to a crawl at its end, and has seen only a sample of a large input. Newton's steps mend both, from
the information that the standard errors need in any case.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from afcec.density import Mixture
from afcec.engine.inference.information import Information, MixtureParameters
from afcec.engine.inference.uncertainty import with_uncertainty
from afcec.engine.problem import Problem
from afcec.engine.sources import Source
from afcec.family import FunctionFamily

_MOST_STEPS = 10
# In nats: the gain that is worth a step, and the gain within which a fit counts as being at its peak.
_TOL = 1e-7
_NEAR_PEAK = 0.1
# A step that fails is tried shorter, down to this share of its length.
_SHORTEST_STRIDE = 0.05


class Estimate(NamedTuple):
    """A mixture whose curves have their standard errors."""

    mixture: Mixture
    log_likelihood: float
    is_at_peak: bool


def can_finish(family: FunctionFamily, n_axes: int) -> bool:
    """Whether a family's own fit is the likeliest one, which Newton's method would otherwise overrule."""
    return family.is_exact and family.roughness(n_axes) is None


def finish(
    mixture: Mixture,
    sample: Problem,
    source: Source | None,
    total_weight: float,
    max_steps: int,
    shared: tuple[str, ...],
) -> Estimate:
    """Climb to the peak of the likelihood of all rows: the source's, or else the sample's."""

    def information_at(parameters: MixtureParameters) -> Information:
        if source is None:
            return parameters.information(sample.X, sample.weights, sample.groups, sample.known)
        return source.total(parameters.information, Information.plus)

    weights = sample.weights * (total_weight / sample.total_weight)
    parameters = MixtureParameters.of(mixture, sample, weights, shared)
    information, stride = information_at(parameters), 1.0
    can_climb = all(can_finish(c.function.family, len(c.explanatory_axes)) for c in parameters.curves)
    # The information that groups leave is only Fisher's, with the spreads held, so EM has had the last word.
    can_climb &= not any(curve._effects for curve in parameters.curves)
    for _ in range(min(max_steps, _MOST_STEPS) if can_climb else 0):
        if _shortfall(information) < _TOL:
            break
        root = information.axes()[0]
        moved = parameters.moved(stride * root @ (root.T @ information.slope))
        there = information_at(moved)
        if there.log_likelihood > information.log_likelihood:
            parameters, information, stride = moved, there, 1.0
            continue
        stride /= 4
        if stride < _SHORTEST_STRIDE or _shortfall(information) < _NEAR_PEAK / 100:
            break
    is_at_peak = can_climb and _shortfall(information) < _NEAR_PEAK and not information.is_saddle
    log_likelihood = information.log_likelihood
    if total_weight != sample.total_weight and not is_at_peak:
        # The estimates are still only as good as the sample, so the errors must be the sample's.
        parameters = MixtureParameters.of(parameters.mixture, sample, sample.weights, shared)
        information = parameters.information(sample.X, sample.weights, sample.groups)
    return Estimate(with_uncertainty(parameters, information, sample.X), log_likelihood, is_at_peak)


def _shortfall(information: Information) -> float:
    """The nats that a Newton step should gain."""
    return float(np.sum((information.axes()[0].T @ information.slope) ** 2) / 2)
