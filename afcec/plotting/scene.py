"""What a model makes of some points, ready to be drawn."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, Indices, spread_evenly
from afcec._times import as_numbers
from afcec.density import Density
from afcec.estimators.base import FittedMixture
from afcec.estimators.manifold_clustering import ManifoldClustering
from afcec.estimators.regression.estimator import RegressionMixture
from afcec.estimators.regression.inputs import loaded
from afcec.geometry.lines import Line
from afcec.plotting.shapes import manifold
from afcec.plotting.style import NOISE_COLOUR, Colour, colour

# More points than these only overprint one another.
MOST_POINTS = 200_000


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
    ) -> Scene:
        """What a model makes of some points. A model of joined pieces is drawn as its pieces.

        `known` is a regression's sigma, trials and limits.
        """
        if not isinstance(model, FittedMixture):
            raise ValueError(f"The first argument must be an afcec estimator; got a {type(model).__name__}.")
        if isinstance(model, RegressionMixture):
            points = loaded(model._table(X, y, groups=groups, **known))
            owners = model._labels_given(points, groups, labels)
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
