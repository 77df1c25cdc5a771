"""The component that suits one cluster's points."""

import math
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, Indices, finite, spread_evenly
from afcec.density.form import MOST_ROWS, Offsets, efficiency, form_error, log_profile
from afcec.family import FitError
from afcec.implicit import fitting
from afcec.implicit.component import ImplicitComponent
from afcec.implicit.fitting import Shapes
from afcec.implicit.sampson import VAST, Sampson
from afcec.implicit.structure import Structure

# A fit from nothing has this many starts, or if no search will repeat it, this many.
_STARTS, _CAREFUL_STARTS = 32, 256
# They see this many rows. So many of the best are measured.
_START_ROWS, _FINALISTS = 160, 2
# Each start takes this many times more of the points nearest to it, and then this many steps.
_GROWTH, _GROWTH_STEPS = 2.5, 2
# The most steps of a refit and of a final fit, and the relative changes of the scatter that end them.
_ROUGH_STEPS, _FINAL_STEPS = 3, 50
_ROUGH_TOL, _FINAL_TOL = 0.1, 1e-6
# Before a final fit, the ratios of the columns' scatters get at most this many refits, on this many rows.
_RATIO_ROUNDS, _RATIO_ROWS = 20, 2000
# The window has this many times the points' covariance, so that it is nearly even over them.
_WINDOW_FACTOR = 1.5
# It is also this many scatters wider, so that it does not count the thickness twice.
_WINDOW_MARGIN = 20
# A component keeps this many places on its shape.
_SUPPORT, _SLIDE = 256, 0.02
_NO_SOLUTIONS = "No solutions were found near the points. Check the equation's signs, constants and bounds."


def searched(family: Any, X: Array, weights: Array, is_careful: bool, seed: int = 0) -> ImplicitComponent:
    """A fit from nothing. Shapes start on neighbourhoods and grow, since a long helix has many optima."""
    structure, rng = family._structure(X.shape[1]), np.random.default_rng(seed)
    rows = rng.permutation(by_weight(weights))
    points, own, n = np.ascontiguousarray(X[rows].T)[:, None], np.ones(len(rows)), len(rows)
    n_starts = _CAREFUL_STARTS if is_careful else _STARTS
    spread = X[rows].std(axis=0)
    if not spread[structure.is_used].any():
        raise FitError("The points do not differ.")
    # Nothing says yet whether the columns have the same units, so half of the starts assume each.
    is_standardised = np.arange(n_starts) % 2 == 1
    metrics = np.where(is_standardised[:, None] & (spread > 0), spread, spread.max())
    seeds = points[:, 0, rng.integers(n, size=n_starts), None]
    ranks = np.sum(((points - seeds) / metrics.T[..., None]) ** 2, axis=0).argsort().argsort()
    size = min(family.minimal_sample_size(X.shape[1]) + (0 if family._minimal_fit else 2), n)
    reach = np.geomspace(min(2 * size, n), n, n_starts)[:, None]
    picks = np.where(ranks < reach, rng.random(ranks.shape), 1).argsort()[:, :size]
    shapes = fitting.started(
        structure, points[:, 0, picks], np.ones(picks.shape), metrics, family._minimal_fit, rng
    )
    for power in range(math.ceil(math.log(n / reach.min(), _GROWTH)) + 2):
        shapes = fitting.grown(
            structure, points, own * (ranks < reach * _GROWTH**power), shapes, _GROWTH_STEPS
        )

    crowding = fitting.crowding(structure, points[:, 0, picks], shapes._replace(metrics=metrics))
    crowding[~fitting.is_reached(structure, points, shapes)] = np.inf
    order = ((shapes.metrics / metrics)[:, 0] ** structure.n_equations * crowding).argsort()
    finalists = [order[is_standardised[order] == kind][:_FINALISTS] for kind in (False, True)]
    found = [refitted(family, shapes.take([i]), X[rows], own, False) for i in np.concatenate(finalists)]
    best = max(found, key=lambda component: _log_likelihood(component, X[rows], own))
    component = refitted(family, best._shape, X, weights, is_final=False)
    if not (_is_near(structure, best._shape, points[:, 0]) and math.isfinite(component._normaliser())):
        raise FitError(_NO_SOLUTIONS)
    return component


def _fills_space(component: ImplicitComponent, X: Array) -> bool:
    """Whether a shape winds everywhere, and does no better than a blob. The true optimum is then narrow."""
    shape = component._shape._replace(metrics=np.full((1, X.shape[1]), X.std(axis=0).max()))
    is_winding = fitting.crowding(component._structure, X.T[:, None], shape)[0] > 3
    blob = np.linalg.slogdet(2 * np.pi * np.e * np.atleast_2d(np.cov(X.T)))[1] / 2
    return bool(is_winding and -component.log_density(X).mean() > blob - 0.5)


def finished(component: ImplicitComponent, X: Array, weights: Array) -> ImplicitComponent:
    """The final fit. The ratios of the columns' scatters first move for as long as the likelihood rises."""
    family, rows = component.family, spread_evenly(len(X), _RATIO_ROWS)
    for seed in range(_CAREFUL_STARTS // _STARTS):
        if not _fills_space(component, X[rows]):
            break
        with suppress(FitError):
            other = searched(family, X[rows], weights[rows], True, seed)
            component = max(component, other, key=lambda own: _log_likelihood(own, X[rows], weights[rows]))
    best = -math.inf, component
    for _ in range(_RATIO_ROUNDS):
        trial = refitted(family, best[1]._shape, X[rows], weights[rows], is_final=False)
        if not (likelihood := _log_likelihood(trial, X[rows], weights[rows])) > best[0]:
            break
        best = likelihood, trial
    return refitted(family, best[1]._shape, X, weights, is_final=True)


def floored(component: ImplicitComponent, floor: Array) -> ImplicitComponent:
    """The component with at least these variances."""
    variances, covariance = component.scatter**2, component._covariance
    lack = np.where(component._structure.is_used, np.maximum(floor - variances, 0), 0)
    widening = np.maximum(_WINDOW_MARGIN**2 * lack, floor - covariance.diagonal())
    if not widening.any():
        return component
    scatter, covariance = np.sqrt(variances + lack), covariance + np.diag(widening)
    return attrs.evolve(component, scatter=scatter, covariance=covariance, log_normaliser=math.nan)


def by_weight(weights: Array) -> Indices:
    """A few rows that stand for all, with equal weights."""
    if len(weights) <= _START_ROWS and not np.ptp(weights):
        return np.arange(len(weights))
    places = (spread_evenly(10**9, _START_ROWS) + 0.5) / 10**9
    return weights.cumsum().searchsorted(places * weights.sum())  # type: ignore[no-any-return]


def _is_near(structure: Structure, shape: Shapes, points: Array) -> bool:
    """Whether Newton's method takes any of some points (d, n) onto a shape, within their own extent."""
    extent = np.ptp(points, axis=1).max()
    feet = shape._replace(metrics=1e-3 * shape.metrics).feet(structure, points, steps=20)
    return bool((np.abs(feet - points).max(axis=0) <= extent).any())


def _log_likelihood(component: ImplicitComponent, X: Array, weights: Array) -> float:
    return float(weights @ np.fmax(component.log_density(X), -1e100))


def refitted(family: Any, shape: Shapes, X: Array, weights: Array, is_final: bool) -> ImplicitComponent:
    """The nearest optimum to a start."""
    structure, points = family._structure(X.shape[1]), np.ascontiguousarray(X.T)[:, None]
    mean = weights @ X / weights.sum()
    offsets = points[:, 0] - mean[:, None]
    covariance = (offsets * weights) @ offsets.T / weights.sum()
    thinnest = 1e-13 * (np.abs(mean) + np.sqrt(covariance.trace()))
    shape, here, plain = _converged(structure, points, weights, shape, thinnest, is_final)
    t, r, rows = len(structure.low), structure.n_equations, spread_evenly(len(X), _SUPPORT)
    information = _information(structure, weights, here) if is_final else np.zeros((t, t))
    information, form_share = (
        _with_form(structure, information, points, weights, shape, here) if is_final else (information, 0)
    )
    feet = points[:, 0, rows] - shape.metrics.T * here.offsets[:, 0, rows]
    if is_final:  # A foot is nearly a row. It slides at random, by a seed that only the rows can give.
        slides = np.random.default_rng(here.squares[0, rows].argsort()).normal(size=feet.shape)
        feet = shape.feet(structure, feet + _SLIDE * np.sqrt(covariance.diagonal())[:, None] * slides)

    scatter = _scatter(structure, weights, shape.metrics[0], here, plain, thinnest.max())
    margins = (
        (_WINDOW_MARGIN * scatter * structure.is_used) ** 2 + 1e-12 * covariance.diagonal() + thinnest**2
    )
    return family.density(  # type: ignore[no-any-return]
        family,
        shape.origins[0],
        shape.parameters[0],
        shape.scales[0],
        shape.sizes[0],
        information,
        scatter,
        residual_sd := math.sqrt(weights @ plain.squares[0] / weights.sum() / r),
        mean,
        _WINDOW_FACTOR * covariance + np.diag(margins),
        feet.T[np.isfinite(feet).all(axis=0)],
        is_final=is_final,
        form_error=form_share * residual_sd,
    )


def _converged(
    structure: Structure, points: Array, weights: Array, shape: Shapes, thinnest: Array, is_final: bool
) -> tuple[Shapes, Sampson, Sampson]:
    """Fit a shape and each column's scatter in turn. The distances come in those, and in the data's units."""
    steps, tol = (_FINAL_STEPS, _FINAL_TOL) if is_final else (_ROUGH_STEPS, _ROUGH_TOL)
    here, r = shape.sampson(structure, points), structure.n_equations
    variances, robust = fitting.scatter(here.squares, r, weights[None])
    for _ in range(steps):
        shape, before = fitting.Geometric(structure, points, robust, shape, here).stepped(), variances
        here = shape.sampson(structure, points)
        variances, robust = fitting.scatter(here.squares, r, weights[None])
        # Ratios that the points hardly show would drift over many steps, so a final fit holds them.
        ratios = np.ones(1) if is_final else fitting.column_ratios(here, robust, variances)
        change = max(abs(math.log(variances.item() / before.item())), ((ratios - 1) ** 2).max() / 4)
        shape = shape._replace(metrics=np.maximum(shape.metrics * np.sqrt(variances * ratios), thinnest))
        here, variances = shape.sampson(structure, points), np.ones((1, 1))
        if change < tol:
            break
    return shape, here, shape._replace(metrics=np.ones_like(shape.metrics)).sampson(structure, points)


def _scatter(
    structure: Structure, weights: Array, own: Array, here: Sampson, plain: Sampson, thinnest: float
) -> Array:
    """One scatter for all the columns, unless their `own` pay for themselves by BIC."""
    r, n = structure.n_equations, weights.sum()
    start = (
        float(np.sqrt(np.partition(plain.squares[0], len(weights) // 2)[len(weights) // 2] / r)) + thinnest
    )
    variance = fitting.scatter(plain.squares / start**2, r, weights[None])[0].item()
    common = max(start * math.sqrt(variance), thinnest)
    apart = log_profile(here.squares, r) - np.log(here.volumes)
    together = log_profile(plain.squares / common**2, r) - np.log(plain.volumes * common**r)
    price = (structure.is_used.sum() - 1) * math.log(max(n, 2)) / 2
    return own if finite(apart - together)[0] @ weights > price else np.full(len(own), common)


def _information(structure: Structure, weights: Array, here: Sampson) -> Array:
    """The inverse of the covariance."""
    derivatives = here.jacobian[:, :, 0]
    derivatives = np.where(np.abs(derivatives) < VAST, derivatives, 0)
    normal = np.sum(derivatives * weights @ derivatives.swapaxes(1, 2), axis=0)
    return normal * efficiency(here.squares[0], structure.n_equations, weights, structure.rank)  # type: ignore[no-any-return]


def _with_form(
    structure: Structure, information: Array, points: Array, weights: Array, shape: Shapes, here: Sampson
) -> tuple[Array, float]:
    """The information left if a shape is out of true, and the share of form in its residuals."""
    rows = np.flatnonzero(here.squares[0] < VAST)
    rows = rows[spread_evenly(len(rows), MOST_ROWS)]
    feet = points[:, 0, rows] / shape.metrics.T - here.offsets[:, 0, rows]
    jacobian = shape.sampson(structure, (feet * shape.metrics.T)[:, None]).jacobian[:, :, 0].mT
    offsets = Offsets(feet.T, here.residuals[:, 0, rows].T, np.moveaxis(here.normals[:, :, 0, rows], 2, 0))
    error, loadings = form_error(offsets, jacobian, weights[rows])
    if not error:
        return information, 0.0
    shared = information @ loadings  # By Woodbury's identity, since the information may be singular.
    lost = shared @ np.linalg.solve(np.eye(loadings.shape[1]) + loadings.T @ shared, shared.T)
    return information - lost, error / math.sqrt(np.average(here.squares[0, rows], weights=weights[rows]))
