"""The checks of a family of manifolds."""

import pickle
from contextlib import suppress
from functools import cached_property

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from afcec._arrays import Array
from afcec.density import Density, ManifoldFamily
from afcec.density.base import fields_of
from afcec.density.manifold import require_sound
from afcec.density.uncertainty import Uncertainty
from afcec.estimators.lines import feet_on
from afcec.family.base import implements
from afcec.implicit import DistanceFamily
from afcec.parametric import ParametricFamily
from afcec.testing.faults import require, require_descent

_ROWS, _PROBES = 300, 400_000
# For a family of distances, the points lie this far about the widest of this many shapes.
_SCATTER, _SHAPES, _MOST_COLUMNS = 0.04, 6, 8


@attrs.frozen(eq=False)
class _ManifoldCase:
    family: ManifoldFamily
    X: Array

    def fit(self) -> Density:
        return self.family.fit(self.X.copy(), np.ones(len(self.X)))  # type: ignore[no-any-return]

    def require_same(self, other: Density, fault: str) -> None:
        require(np.allclose(other.log_density(self.X), self.fit().log_density(self.X), atol=1e-8), fault)

    @cached_property
    def probes(self) -> tuple[Array, Array]:
        """The log-density at points all over space, and importance weights whose mean is its integral."""
        spread = np.atleast_2d(np.cov(self.X.T))
        spread = spread + 0.01 * spread.trace() * np.eye(len(spread))
        proposal = stats.multivariate_t(self.X.mean(axis=0), spread, df=2, seed=0)
        points = proposal.rvs(_PROBES).reshape(_PROBES, -1)
        with np.errstate(all="ignore"):
            log_density = np.fmax(self.fit().log_density(points), -np.inf)
            return log_density, np.exp(log_density - proposal.logpdf(points))


def cases(family: ManifoldFamily, X: ArrayLike | None, y: ArrayLike | None) -> list[_ManifoldCase]:
    """The points to check on: those given, or the first default that the family accepts."""
    if y is not None:
        raise ValueError("y does not apply to a family of manifolds. Give whole points as X.")
    if X is not None:
        return [_ManifoldCase(family, np.asarray(X, dtype=np.float64))]
    if isinstance(family, DistanceFamily) and (points := _about_a_shape(family)) is not None:
        return [_ManifoldCase(family, points)]
    if isinstance(family, ParametricFamily):
        return [_ManifoldCase(family, _about_a_curve(family))]
    rng, usable, unusable = np.random.default_rng(0), [], []
    for d in 2, 3:
        directions = rng.normal(0.4, 1, (_ROWS, d))
        sphere = 1 + 2 * directions / np.linalg.norm(directions, axis=1)[:, None]
        case = _ManifoldCase(family, rng.normal(sphere, 0.1))
        try:
            case.fit().log_density(case.X)
        except Exception:  # A family may serve only one dimension. If it serves none, _shapes says why.
            unusable.append(case)
        else:
            usable.append(case)
    # Only the first, since a family for the plane may run in space without being meant for it.
    return usable[:1] or unusable[:1]


def _about_a_curve(family: ParametricFamily) -> Array:
    curves, rng = family._curves, np.random.default_rng(0)
    points = curves.at(rng.uniform(curves.low, curves.high, (1, _ROWS)), curves.examples[:1])[0].T
    return rng.normal(points, 0.2 * _SCATTER * points.std(axis=0).max())  # type: ignore[no-any-return]


def _about_a_shape(family: DistanceFamily) -> Array | None:
    """Points about one of the family's own shapes, in the fewest columns that it takes."""
    rng = np.random.default_rng(0)
    for d in range(2, _MOST_COLUMNS + 1):
        cloud, options = rng.normal(1, 1, (2 * _ROWS, d)), []
        for _ in range(_SHAPES):
            with suppress(Exception), np.errstate(all="ignore"):  # It may not take so few columns.
                size = family.for_columns(d, None).minimal_sample_size(d) or d
                sample = rng.normal(cloud[:size].repeat(8, axis=0), _SCATTER)
                shape = family.rough_fit(sample, np.ones(8 * size))
                feet = feet_on(shape, cloud, np.ones(d))
                options.append(feet[np.abs(shape.residuals(feet)).max(axis=1) < 1e-6][:_ROWS])
            cloud = np.roll(cloud, 17, axis=0)
        if options := [own for own in options if len(own) == _ROWS and np.abs(own).max() < 6]:
            return rng.normal(max(options, key=lambda own: np.linalg.det(np.cov(own.T))), _SCATTER)  # type: ignore[no-any-return]
    return None


def _shapes(case: _ManifoldCase) -> None:
    X, weights = case.X.copy(), np.ones(len(case.X))
    density = case.family.fit(X, weights)
    for rows in X, X[:1]:
        require_sound(case.family, density, rows)
    require((X == case.X).all() and (weights == 1).all(), "The family modifies its input.")
    log_density = density.log_density(X)
    is_finite = np.isfinite(log_density).any() and (log_density < np.inf).all()
    require(is_finite, "log_density gives NaN or infinity. Pass an X that suits the family.")
    require(isinstance(density.equation, str) and density.describe(), "The equation must be text.")
    if implements(density, "residuals"):
        require(len(density.residuals(X)) == len(X), "residuals must give a row for each point.")
    if (mesh := density.mesh()) is not None:
        require(mesh.ndim in (2, 3) and mesh.shape[-1] == X.shape[1], "mesh must give a grid of points.")


def _determinism(case: _ManifoldCase) -> None:
    case.require_same(case.fit(), "Two fits to the same points disagree.")


def _independent_rows(case: _ManifoldCase) -> None:
    density, part = case.fit(), case.X[:, 0] < np.median(case.X[:, 0])
    is_same = np.allclose(density.log_density(case.X)[part], density.log_density(case.X[part]))
    require(is_same, "A row's log-density depends on the other rows.")


def _weights(case: _ManifoldCase) -> None:
    # Heavy weights on a fifth of the points, moved outwards, make a family that ignores them stand out.
    is_heavy, mean = np.arange(len(case.X)) % 5 == 0, case.X.mean(axis=0)
    X, counts = np.where(is_heavy[:, None], mean + 1.5 * (case.X - mean), case.X), np.where(is_heavy, 30, 1)
    repeated = X.repeat(counts, axis=0)
    fits = case.family.fit(X, counts.astype(np.float64)), case.family.fit(repeated, np.ones(len(repeated)))
    ours, best = (np.fmax(fit.log_density(X), -50) @ counts / counts.sum() for fit in fits)
    fault = f"Weights must act as repeated rows, but they do {best - ours:.3g} nats a point worse."
    require(ours > best - 0.1, fault)


def _integral(case: _ManifoldCase) -> None:
    weights = case.probes[1]
    total, error = weights.mean(), weights.std() / len(weights) ** 0.5
    fault = f"The density must integrate to 1, but gives about {total:.3g}."
    require(abs(total - 1) < np.clip(4 * error, 0.02, 0.25), f"{fault} Is a constant or a Jacobian missing?")


def _sampling(case: _ManifoldCase) -> None:
    density, (log_density, weights) = case.fit(), case.probes
    if implements(density, "sample"):
        points = density.sample(20_000, np.random.default_rng(0))
        require(np.shape(points) == (20_000, case.X.shape[1]), "sample must give shape (n_samples, d).")
        expected = np.average(log_density[weights > 0], weights=weights[weights > 0])
        tolerance = 0.05 + 5 * np.sqrt(weights @ weights) / weights.sum()
        gap = abs(density.log_density(points).mean() - expected)
        require(gap < tolerance, "sample does not follow log_density.")


def _floor(case: _ManifoldCase) -> None:
    spread = np.full(case.X.shape[1], case.X.var(axis=0).max())
    case.require_same(case.family.floored(case.fit(), 1e-20 * spread), "A tiny floor must change nothing.")
    if type(case.family).floored is not ManifoldFamily.floored:
        peak = case.family.floored(case.fit(), 4 * spread).log_density(case.X).max()
        require(peak < case.fit().log_density(case.X).max(), "A large floor must widen the density.")


def _fields(case: _ManifoldCase) -> None:
    fields = fields_of(density := case.fit())
    is_record = attrs.has(type(density)) or fields
    require(is_record, "To be saved, a density must be an attrs class or a dataclass.")
    for name, value in fields.items():
        is_known = isinstance(value, tuple | list | dict | ManifoldFamily | Uncertainty | None)
        is_plain = is_known or np.asarray(value).dtype.kind in "fiubU"
        require(is_plain, f"The field {name!r} cannot be saved: it must hold numbers, text or an array.")
    case.require_same(type(density)(**fields), "A density that is built again from its fields differs.")


def _pickling(case: _ManifoldCase) -> None:
    family, density = pickle.loads(pickle.dumps((case.family, case.fit())))
    for copy in density, attrs.evolve(case, family=family).fit():
        case.require_same(copy, "A pickled copy behaves differently.")


def _descent(case: _ManifoldCase) -> None:
    require_descent(case.family, np.vstack([case.X, case.X + 0.5 * case.X.std(axis=0)]))


_OF_DENSITIES = _integral, _sampling, _floor, _fields
CHECKS = _shapes, _determinism, _independent_rows, _weights, *_OF_DENSITIES, _pickling, _descent
