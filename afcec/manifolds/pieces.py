"""The local geometry of a piece's points: whether they lie along a curve, on a surface or in a blob."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import attrs
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices, Mask
from afcec.density.base import MappedNormal
from afcec.manifolds.tubes import Tube

# The slenderness from which a curve, and a surface, has a direction to speak of.
_THIN = 8, 5
_NEIGHBOURS = 6
# A gap is a break if this many points would be expected in it.
_BREAK = 12
# A further dimension must leave the points this many times thinner.
_THINNER = 2.5
_MOST_DIMS = 4
# Wires side by side look like a sheet at one of these numbers of neighbours, but not at all three.
_SCALES = 16, 32, 128
# In variances: a sheet is at least this wide for its length, and at most this thick for its width.
_WIDE, _FLAT = 0.25, 0.1


@attrs.frozen(eq=False)
class Piece:
    """For each of a piece's points: its foot on the manifold, the tangents there, and the scales nearby."""

    points: Array  # (n, d)
    along: Array  # (n, q) coordinates on the manifold
    feet: Array  # (n, d)
    tangents: Array  # (n, d, q), orthonormal
    thickness: Array  # (n,) the deviation across the manifold
    spacing: Array  # (n,) the side of the patch of manifold that holds one point

    @classmethod
    def of(cls, component: MappedNormal, X: Array, units: Array) -> Self:
        """Measure the points of a component, with each column divided by its unit."""
        X = X / units
        return cls._measured(X, *_best_shape(component, X, units)[:3])

    @classmethod
    def along_tube(cls, tube: Tube, X: Array) -> Self:
        """Measure the points of a smooth curve."""
        positions = tube.line.project(X).positions
        return cls._measured(
            X, positions[:, None], tube.line.at(positions), tube.line.tangents_at(positions)[:, :, None]
        )

    @classmethod
    def _measured(cls, X: Array, along: Array, feet: Array, tangents: Array) -> Self:
        squares = ((X - feet) ** 2).sum(axis=1) / max(X.shape[1] - along.shape[1], 1)
        k = min(3 * _NEIGHBOURS, len(X) - 1)
        distances, near = KDTree(feet).query(feet, np.arange(1, k + 2))
        # The k nearest lie on both sides of a typical point, so the ball is two radii across.
        spacing = 2 * distances[:, min(_NEIGHBOURS, k)] / max(min(_NEIGHBOURS, k), 1) ** (1 / along.shape[1])
        thickness = np.sqrt((squares[near].mean(axis=1) + squares.mean()) / 2)
        return cls(X, along, feet, tangents, thickness, spacing)

    @property
    def dim(self) -> int:
        """1 for a curve, 2 for a surface."""
        return int(self.along.shape[1])

    @cached_property
    def spreads(self) -> Array:
        """Its deviations along the manifold, the largest first."""
        offsets = (self.feet - self.feet.mean(axis=0)) / math.sqrt(len(self.feet))
        return np.linalg.svd(offsets, compute_uv=False)[: self.dim]

    @cached_property
    def slenderness(self) -> float:
        """Its deviation along the manifold, over its thickness."""
        spread = np.prod(self.spreads) ** (1 / self.dim)
        if self.dim == 1:  # An arc is longer than it looks from afar.
            stops = self.feet[
                self.along[:, 0].argsort()[(np.linspace(0.05, 0.95, 5) * len(self.feet)).astype(int)]
            ]
            spread = np.linalg.norm(np.diff(stops, axis=0), axis=1).sum() / (0.9 * math.sqrt(12))
        return float(spread / (np.sqrt(np.mean(self.thickness**2)) + 1e-300))

    @property
    def is_thin(self) -> bool:
        """Whether it has a direction to speak of, unlike a blob or a patch of a filled shape."""
        return self.dim < self.points.shape[1] and self.slenderness > _THIN[self.dim > 1]

    @property
    def reach(self) -> float:
        """The widest gap that is not a break."""
        return float(_BREAK ** (1 / self.dim) * np.median(self.spacing) + 2 * np.median(self.thickness))

    def fragments(self) -> Indices:
        """Label the unbroken stretches. A curve can run on, and pick up points from a distant arm."""
        # One point to each cell of a grid is enough, and keeps the number of pairs linear.
        reach = self.reach or 1.0
        _, first, cell = np.unique(((self.feet - self.feet[0]) / (reach / 8)).round(), True, True, axis=0)
        pairs = KDTree(self.feet[first]).query_pairs(reach, output_type="ndarray")
        graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(first), len(first)))
        return connected_components(graph, directed=False)[1][cell.ravel()]  # type: ignore[no-any-return]


class _Embedding(NamedTuple):
    along: Array
    feet: Array
    tangents: Array
    width: float  # the largest deviation across


def _best_shape(component: MappedNormal, X: Array, units: Array) -> _Embedding:
    """The manifold that the points follow.

    The component's own may mislead. A straight stroke can be fitted as a hairpin whose residuals run
    along it, and a wire as a sheet, at hardly any cost. So it competes with polynomials over the
    principal axes, and a further dimension must leave the points much thinner.
    """
    d = X.shape[1]
    dims = range(1, max(min(d - 1, max(component.manifold_dim, 2), _MOST_DIMS), 1) + 1)
    shapes = []
    for q in dims:
        shape = _over_principal_axes(X, q)
        if q == component.manifold_dim:
            along, own = component.to_standard(X * units)[:, :q], partial(_on_component, component, units)
            # Judged by its residuals as they are: on a steep hairpin, every point seems close to the curve.
            if np.linalg.norm(np.nan_to_num(X - own(along), nan=1e100), 2) < shape.width * math.sqrt(len(X)):
                shape = _shape(X, along, own)
        shapes.append(shape)
    thinnest = min(shape.width for shape in shapes)
    return next(shape for shape in shapes if shape.width <= _THINNER * thinnest)


def _on_component(component: MappedNormal, units: Array, along: Array) -> Array:
    return (
        component.from_standard(np.pad(along, [(0, 0), (0, len(component.feature_names) - along.shape[1])]))
        / units
    )


def _over_principal_axes(X: Array, q: int) -> _Embedding:
    centred = X - X.mean(axis=0)
    along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -q:]
    along /= np.abs(along).max(axis=0) + 1e-300
    degree = next((p for p in (3, 2) if len(X) >= 5 * math.comb(q + p, p)), 1)
    coefficients = np.linalg.lstsq(monomials_of(along, degree), centred)[0]
    return _shape(X, along, lambda t: X.mean(axis=0) + monomials_of(t, degree) @ coefficients)


def monomials_of(t: Array, degree: int) -> Array:
    """Every product of some columns, up to a degree, the constant included."""
    powers = (m for p in range(degree + 1) for m in combinations_with_replacement(range(t.shape[1]), p))
    return np.column_stack([t[:, m].prod(axis=1) for m in powers])


def _shape(X: Array, along: Array, manifold: Callable[[Array], Array]) -> _Embedding:
    feet = manifold(along)
    steps = np.stack([manifold(along + 1e-3 * unit) - feet for unit in np.eye(along.shape[1])], axis=2)
    tangents = np.linalg.qr(np.nan_to_num(steps))[0].astype(np.float64)
    slides = np.einsum("ndq,nd->nq", tangents, X - feet)
    feet = feet + np.einsum("ndq,nq->nd", tangents, slides)
    return _Embedding(along, feet, tangents, float(np.linalg.norm(X - feet, 2) / math.sqrt(len(X))))


def is_on_sheet(X: Array) -> Mask:
    """Which points in space have neighbours all round them in a plane."""
    if X.shape[1] != 3 or len(X) < _SCALES[-1]:
        return np.zeros(len(X), bool)
    neighbours = X[KDTree(X).query(X, _SCALES[-1])[1]]
    centred = (neighbours[:, :k] - neighbours[:, :k].mean(axis=1, keepdims=True) for k in _SCALES)
    thickness, width, length = np.linalg.eigvalsh([own.mT @ own for own in centred]).transpose(2, 0, 1)
    return (width > _WIDE * length).all(axis=0) & (thickness[1] < _FLAT * width[1])  # type: ignore[no-any-return]
