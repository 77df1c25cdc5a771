"""Scoring many points with the kernels, for a mixture whose functions have fixed bases."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, Indices
from afcec.density import Component, FlooredGaussian, Mixture
from afcec.density.covariance import GaussianComponent
from afcec.engine.candidates.base import Layout
from afcec.engine.storage.lifting import Columns
from afcec.kernels import jit
from afcec.kernels.assign import fill_log_joint, summarise
from afcec.kernels.lanes import WIDTH
from afcec.kernels.tables import LEAST_SCORE, Candidates, Fits

# The share of a log-density by which the kernels may miss the components' own, on points drawn from those.
_ACCURACY = 1e-10
_PROBES_PER_COEFFICIENT = 3


@attrs.frozen
class CompiledMixture(Mixture):
    """A mixture that the kernels score. Labels that they cannot be sure of are left to the components."""

    _columns: Columns
    _origin: Array  # that points are measured from, so that whitening them cancels nothing
    _tables: tuple[Candidates, Fits]

    def _tiles(self, X: Array) -> Array:
        tiles = np.empty((-(-len(X) // WIDTH), self._columns.count, WIDTH))
        return self._columns.fill(tiles, X, self._origin)

    def log_joint(self, X: Array) -> Array:
        tiles = self._tiles(X)
        joint = np.empty((len(self.components), len(tiles) * WIDTH))
        fill_log_joint(tiles, *self._tables, np.arange(len(joint)), joint)
        if self.n_background:  # To the kernels it has no edges.
            joint[0, : len(X)] = self.log_weights[0] + self.components[0].log_density(X)
        return joint[:, : len(X)]

    def _summary(self, X: Array, is_summed: bool) -> Array:
        tiles = self._tiles(X)
        summary = np.empty((3, len(tiles) * WIDTH))
        summarise(tiles, *self._tables, is_summed, summary)
        return summary[:, : len(X)]

    def log_density(self, X: Array) -> Array:
        if self.n_background:
            return super().log_density(X)
        _, least, total = self._summary(X, True)
        return np.log(total) - least  # type: ignore[no-any-return]

    def labels(self, X: Array) -> Indices:
        labels = self._summary(X, False)[0].astype(np.intp)
        if len(ties := np.flatnonzero(labels < 0)):
            labels[ties] = Mixture(self.weights, self.components).labels(X[ties])
        return labels  # type: ignore[no-any-return]


def compiled(mixture: Mixture) -> Mixture:
    """A mixture that scores faster, or else the same one."""
    return _compiled(_Same(mixture, (mixture.weights.tobytes(), *map(id, mixture.components))))


@attrs.frozen
class _Same:
    """A mixture as a cache's key. Its components go by identity, since a plugin's may have no hash."""

    mixture: Mixture = attrs.field(eq=False)
    identity: tuple[object, ...]


@lru_cache(maxsize=4)  # The tables cost as much as scoring 200,000 rows.
def _compiled(key: _Same) -> Mixture:
    mixture = key.mixture
    clusters: Sequence[Any] = mixture.components[mixture.n_background :]
    bent = [c for c in clusters if type(c) is Component and c.family.has_fixed_span and not c.frame]
    plain = [c for c in clusters if type(c) is GaussianComponent]
    if not (jit.IS_ENABLED and clusters) or len(bent) + len(plain) < len(clusters):
        return mixture
    d, rng = len(clusters[0].feature_names), np.random.default_rng(0)
    most = max((len(c.function.coefficients) for c in bent), default=0)
    count = _PROBES_PER_COEFFICIENT * (1 + most // len(clusters)) + 8
    with np.errstate(all="ignore"):
        probes = np.vstack([c.from_standard(rng.standard_normal((count, d))) for c in clusters])
        try:
            fast = _tabulated(mixture, probes) if np.isfinite(probes).all() else mixture
        except np.linalg.LinAlgError:
            return mixture
        is_accurate = np.allclose(fast.log_joint(probes), mixture.log_joint(probes), _ACCURACY, _ACCURACY)
    return fast if is_accurate else mixture


def _tabulated(mixture: Mixture, probes: Array) -> CompiledMixture:
    """Each function is restated in shared columns, by an exact fit to its values at the probes."""
    components: Sequence[Any] = mixture.components
    (n, d), k = probes.shape, len(components)
    kinds, layouts = list[Any](), list[Layout]()
    for c in components:
        if isinstance(c, Component) and (c.family, c.dependent_axes) not in kinds:
            kinds.append((c.family, c.dependent_axes))
            family = c.family.adapt(probes[:, c.explanatory_axes], np.ones(n))
            layouts.append(Layout(family, c.explanatory_axes, c.dependent_axes, 0))
    # Columns that look alike among the clusters, as x and |x| may, can differ further out.
    stretch = 4 * np.abs(probes / probes.std(axis=0)).max()
    far = np.vstack([probes, (probes[::4] - probes.mean(axis=0)) * stretch])
    if not (plan := Columns.plan(layouts, far) or Columns.plan(layouts, probes)):
        raise np.linalg.LinAlgError
    z = np.array(plan.of(probes))
    origin, p = z.mean(axis=1), d + max((len(own.basis) for own in plan.placed), default=0)

    fits, candidates = Fits.empty(k, p), Candidates.empty(k, p)
    columns, ends = candidates.columns, candidates.ends
    fits.candidate[:], fits.facts[:, LEAST_SCORE] = np.arange(k), -mixture.log_weights
    for i, c in enumerate(components):
        if i < mixture.n_background:
            fits.facts[i, LEAST_SCORE] += c.log_volume
            continue
        is_bent = isinstance(c, Component)
        along: FlooredGaussian = c._explanatory if is_bent else c._gaussian
        used, whitener = list(c.explanatory_axes if is_bent else range(d)), fits.whitener[i]
        ends[i] = q = len(used)
        whitener[:q, :q] = along.lower_whitening
        whitener[:q, -1] = along.lower_whitening @ (origin[used] - along.mean)
        fits.facts[i, LEAST_SCORE] += along.log_normaliser
        if is_bent:
            own = plan.placed[kinds.index((c.family, c.dependent_axes))]
            used += own.basis + own.dependent
            ends[i, 1:] = q + len(own.basis), len(used)
            rows = c._residual.lower_whitening @ _residual_map(
                (z.T - origin).T[used[q:]], c.residuals(probes)
            )
            whitener[ends[i, 1] : len(used), [*range(q, len(used)), -1]] = rows
            fits.facts[i, LEAST_SCORE] += c._residual.log_normaliser
        columns[i, : len(used)] = used
    return CompiledMixture(mixture.weights, mixture.components, plan, origin, (candidates, fits))


def _residual_map(columns: Array, residuals: Array) -> Array:
    """The matrix that gives residuals (n, r) from a basis, its r targets and a constant."""
    r = residuals.shape[1]
    design = np.vstack([columns[:-r], np.ones(len(residuals))])
    sizes = np.abs(design).max(axis=1) + 1e-300
    solution, _, rank, _ = np.linalg.lstsq(design.T / sizes, residuals - columns[-r:].T, rcond=1e-8)
    if rank < len(design):  # The probes do not show how the function goes on beyond them.
        raise np.linalg.LinAlgError
    return np.insert(solution.T / sizes, [-1] * r, np.eye(r), axis=1)  # type: ignore[no-any-return]
