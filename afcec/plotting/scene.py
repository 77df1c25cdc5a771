"""What a model makes of some points, with each cluster's curve, surface or contour, ready to be drawn."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices, spread_evenly
from afcec._columns import as_numbers
from afcec.density import Density
from afcec.density.base import MappedNormal
from afcec.estimators.base import FittedMixture
from afcec.estimators.lines import Line
from afcec.manifolds.estimator import ManifoldClustering
from afcec.plotting.style import NOISE_COLOUR, Colour, colour
from afcec.regression.estimator import RegressionMixture

# More points than these only overprint one another.
MOST_POINTS = 200_000
_SAMPLE = 3000
# The steps along a curve, across a surface, and across the grid on which a contour is traced.
_STEPS, _CONTOUR_STEPS = {1: 400, 2: 36}, 600


@attrs.frozen(eq=False)
class Scene:
    """Points, the component that owns each (-1 for noise), and the label that colours each component."""

    X: Array
    owners: Indices
    components: Sequence[Density]
    labels: Sequence[int]
    names: tuple[str, ...]
    lines: Mapping[int, list[Line]] = attrs.Factory(dict)  # the centre lines of each label that has any
    has_own_curves: bool = True  # the pieces of a manifold do not: in a filled shape they mean nothing
    cluster_names: Sequence[Any] = ()  # of the first components

    @classmethod
    def of(
        cls, model: Any, X: Any, y: Any = None, groups: Any = None, labels: Any = None, **known: Any
    ) -> Self:
        """What a model makes of some points. A model of joined pieces is drawn as its pieces.

        `known` is a regression's sigma, trials and limits.
        """
        if not isinstance(model, FittedMixture):
            raise ValueError(f"The first argument must be an afcec estimator; got a {type(model).__name__}.")
        if isinstance(model, RegressionMixture):
            rows = model._read(X, y, groups=groups, labels=labels, **known).in_memory()
            points, owners = rows.table, model._labels(rows)
        elif any(given is not None for given in (y, groups, labels, *known.values())):
            raise ValueError(
                "y and groups apply only to a RegressionMixture, as do labels, sigma, trials and limits."
            )
        else:
            owners, points = model._owners(X), np.asarray(as_numbers(X), dtype=np.float64)
        numbers, is_joined = model._component_labels[:-1].tolist(), isinstance(model, ManifoldClustering)
        lines = {label: own for label in set(numbers) if is_joined and (own := model._lines(label))}
        names = getattr(model, "cluster_names_", ())
        return cls(points, owners, model.components_, numbers, model._columns, lines, not is_joined, names)

    def clusters(self) -> Iterator[tuple[Density, Array, Colour]]:
        """Each component, with its points and its colour."""
        for index, (component, label) in enumerate(zip(self.components, self.labels, strict=True)):
            yield component, self.X[self.owners == index], colour(label)

    def shapes(self) -> Iterator[tuple[Array, Colour]]:
        """Each centre line (m, d). Other clusters may have a curve of their own, or a surface (m, n, d)."""
        yield from ((line.vertices, colour(label)) for label, own in self.lines.items() for line in own)
        for label, (component, own, shade) in zip(self.labels, self.clusters(), strict=True):
            grid = None if label in self.lines else manifold(component, own)
            if grid is not None and (grid.ndim == 3 or self.has_own_curves):
                yield grid, shade

    def scatter(self, ax: Any, columns: Sequence[int], most: int) -> None:
        """Draw up to `most` of the points."""
        rows = spread_evenly(len(self.X), most)
        size = float(np.clip(12_000 / len(rows), 0.6, 12))
        shown, owners = self.X[rows][:, columns], self.owners[rows]
        for index, shade in [(-1, NOISE_COLOUR), *enumerate(map(colour, self.labels))]:
            if (owners == index).any():
                points = shown[owners == index].T
                ax.scatter(*points, s=size, color=shade, alpha=0.7, linewidths=0, rasterized=len(rows) > 5000)


def manifold(component: Density, own: Array) -> Array | None:
    """A grid (m, d) on a cluster's curve or (m, n, d) on its surface, with NaN away from its own points."""
    if not isinstance(component, MappedNormal):
        return component.mesh()
    q, d = component.manifold_dim, own.shape[1]
    if (steps := _STEPS.get(q)) is None:
        return None
    along = component.to_standard(own[spread_evenly(len(own), _SAMPLE)])[:, :q]
    along = along[np.isfinite(along).all(axis=1)]
    if len(along) < 2:
        return np.full((*[steps] * q, d), np.nan)
    ticks = np.linspace(along.min(axis=0), along.max(axis=0), steps).T
    grid = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, q)
    points = component.from_standard(np.pad(grid, [(0, 0), (0, d - q)]))
    # Standard coordinates have unit spread, so one reach suits every cluster. It widens for sparse ones.
    reach = max(0.2 * q, 4 / len(along) ** (1 / q))
    points[KDTree(along).query(grid)[0] > reach] = np.nan
    # Where the function is steep, a short step along it leads far from them.
    low, high = own.min(axis=0), own.max(axis=0)
    is_outside = (np.abs(points - (low + high) / 2) > 0.55 * (high - low)) & (high > low)
    points[is_outside.any(axis=1)] = np.nan
    return points.reshape(*[steps] * q, d)


def contours(component: Density, own: Array, level: float) -> list[Array]:
    """The closed lines in the plane that hold this share of a cluster's probability, or of its points."""
    if isinstance(component, MappedNormal):
        angle = np.linspace(0, 2 * np.pi, 1200)
        radius = np.sqrt(-2 * np.log1p(-level))
        return [component.from_standard(radius * np.column_stack([np.cos(angle), np.sin(angle)]))]
    if len(own) < 2 or not np.ptp(own, axis=0).all():
        return []
    from contourpy import contour_generator

    margin = 0.25 * np.ptp(own, axis=0)
    x, y = np.meshgrid(*np.linspace(own.min(axis=0) - margin, own.max(axis=0) + margin, _CONTOUR_STEPS).T)
    with np.errstate(all="ignore"):
        at_points = component.log_density(own[spread_evenly(len(own), _SAMPLE)])
        height = np.quantile(at_points, 1 - level, method="lower")
        values = component.log_density(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    # A low rim closes the lines that would run off the grid.
    values = np.pad(np.fmax(values, height - 50)[1:-1, 1:-1], 1, constant_values=height - 50)
    return list(contour_generator(x, y, values).lines(height))  # type: ignore[arg-type]
