"""A whole fit of regressions: choose a law for the errors, search, and finish by Newton's method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.density import Mixture
from afcec.density.regression import RegressionComponent
from afcec.engine import settings
from afcec.engine.candidates.regression import Fitter, Regression
from afcec.engine.fits import memory
from afcec.engine.fits.memory import Solution
from afcec.engine.floor import arithmetic_floor
from afcec.engine.inference.information import Atlas, Information, responsibilities
from afcec.engine.inference.uncertainty import with_uncertainty
from afcec.engine.problem import Problem
from afcec.engine.steps.descent import Descent, Strategy
from afcec.engine.storage.curves import CurvePartition
from afcec.family.contract import stacked


def best_among(problems: Sequence[Problem], strategy: Strategy, seed: int) -> tuple[Problem, Solution]:
    """The best of several problems that differ in their law, the plainest first, and its solution."""
    samples, size = problems, settings.CURVE_SAMPLE_ROWS
    if len(problems[0].X) > 2 * size:
        samples = [problem.sample(size, np.random.default_rng([seed, 1]))[0] for problem in problems]
    descent = _best_law(samples, strategy, seed)
    problem = problems[samples.index(descent.partition.problem)]
    if samples is not problems:
        curves: Sequence[Any] = descent.partition.mixture().components[problem.n_background :]
        if all(map(_is_least_squares, curves)):
            # Newton's steps will finish the fit, in far fewer passes.
            strategy = strategy.rough()
        descent = memory.on_all_rows(descent, problem, strategy, seed)
    return problem, memory.finish(descent, strategy, "general")


def _best_law(problems: Sequence[Problem], strategy: Strategy, seed: int) -> Descent[CurvePartition]:
    def explore(
        problem: Problem, cap: int = strategy.max_clusters, **changes: Any
    ) -> Descent[CurvePartition]:
        own = attrs.evolve(
            strategy, max_clusters=min(cap, strategy.max_clusters, problem.capacity), **changes
        )
        return memory.explore(problem, partial(CurvePartition, problem), own, seed)

    def price(descent: Descent[CurvePartition]) -> float:
        """The criterion with every parameter paid for. Leaving the plainest law counts as one."""
        found, problem = descent.partition, descent.partition.problem
        unpaid = len(found.clusters()) * problem.free_parameters + (problem is not problems[0])
        return found.criterion() + unpaid * problem.parameter_price / problem.total_weight

    if len(problems) == 1:
        return explore(problems[0])
    # Under a wrong law a search goes on cutting curves up, and takes long. So the law that suits a single
    # curve best goes first, and the others must beat it with few more clusters before they are let loose.
    first, *others = sorted(problems, key=lambda problem: price(explore(problem, 1, n_moves=0)))
    best = explore(first)
    for problem in others:
        cap = len(best.partition.clusters()) + settings.RIVAL_LAW_CLUSTERS
        rival = explore(problem, cap, starts=best.partition.labels)
        if price(rival) < price(best):
            is_held_back = len(rival.partition.clusters()) == cap
            best = explore(problem, starts=rival.partition.labels) if is_held_back else rival
    return best


def finish(
    found: Solution, sample: Problem, total_weight: float, on_all_rows: Callable[[Atlas], Information]
) -> tuple[Mixture, float, bool]:
    """The mixture with its standard errors, its log-likelihood, and whether it is at its peak.

    EM creeps at the end, and has seen only a sample of a large input. Newton's steps mend both, from the
    information that the standard errors need in any case.
    """
    atlas = Atlas.of(
        _below_floors(found, sample),
        sample.X,
        sample.weights * (total_weight / sample.total_weight),
        sample.groups,
    )
    information, stride = on_all_rows(atlas), 1.0
    is_plain = all(_is_least_squares(curve) for curve in atlas.curves)
    for _ in range(settings.NEWTON_STEPS if is_plain else 0):
        root = information.axes()[0]
        if _shortfall(information) < settings.NEWTON_TOL:
            break
        moved = atlas.moved(stride * root @ (root.T @ information.slope))
        if (there := on_all_rows(moved)).log_likelihood > information.log_likelihood:
            atlas, information, stride = moved, there, 1.0
        elif (stride := stride / 4) < 0.05 or _shortfall(information) < settings.NEAR_PEAK / 100:
            break
    is_at_peak = is_plain and _shortfall(information) < settings.NEAR_PEAK
    log_likelihood = information.log_likelihood
    if total_weight != sample.total_weight and not is_at_peak:
        # The estimates are still only as good as the sample, so the errors must be the sample's.
        atlas = Atlas.of(atlas.mixture, sample.X, sample.weights, sample.groups)
        information = atlas.information(sample.X, sample.weights, sample.groups)
    return with_uncertainty(atlas, information, sample.X), log_likelihood, is_at_peak or found.converged


def _below_floors(found: Solution, sample: Problem) -> Mixture:
    """The mixture in which each curve has the scatter that its points show, if they show any."""
    labels = responsibilities(found.mixture, sample.X, sample.weights, sample.groups)[0].argmax(axis=0)
    components = list(found.mixture.components)
    for position, curve in enumerate(components):
        if isinstance(curve, RegressionComponent) and (own := labels == position).any():
            components[position] = _below_floor(curve, sample.X[own], sample.weights[own])
    return Mixture(found.mixture.weights, tuple(components))


def _below_floor(curve: RegressionComponent, X: Array, weights: Array) -> RegressionComponent:
    """A curve that the floor holds, with the scatter that its points show. If they show none, as it is."""
    if not curve._is_at_floor(X).any():
        return curve
    law = attrs.evolve(curve._law, least=np.sqrt(arithmetic_floor(X[:, curve.dependent_axes])))
    with np.errstate(all="ignore"):
        fitter = Fitter(Regression(curve.family, law, 0), X)
        free = fitter.through(curve.function.outputs, law.start(fitter.y, weights)[0], weights)
        for _ in range(settings.NEWTON_STEPS):
            (free,) = fitter.improved([free], weights[None])
    function = stacked(free.functions) if len(free.functions) > 1 else free.functions[0]
    released = attrs.evolve(curve, function=function, law=law, scatter=free.scatter)
    is_likelier = free.likelihood(weights) > weights @ curve.log_density(X)
    return released if is_likelier and not released._is_at_floor(X).any() else curve


def _is_least_squares(curve: RegressionComponent) -> bool:
    """Whether the family's own fit is the likeliest one, which Newton's method would otherwise overrule."""
    family = curve.function.family
    return family.is_exact and family.roughness(len(curve.explanatory_axes)) is None


def _shortfall(information: Information) -> float:
    """The nats that a Newton step should gain."""
    return float(np.sum((information.axes()[0].T @ information.slope) ** 2) / 2)
