"""The steps from a fitted AfCEC's pieces to whole manifolds, with the refits that they need."""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from scipy.linalg import qr
from sklearn.base import clone

from afcec._arrays import Array, Indices
from afcec.density import Component, Density
from afcec.density.base import MappedNormal
from afcec.engine.problem import units_of
from afcec.estimators import noise
from afcec.estimators.afcec import AfCEC
from afcec.estimators.noise import NOISE
from afcec.estimators.parameters import is_auto
from afcec.family.base import implements
from afcec.manifolds.assembly import Manifolds, as_they_are, manifolds_of
from afcec.manifolds.blobs import SURE, Link
from afcec.manifolds.functions import EXPLAINED, TOLERANCE, distances_from, merged, refined
from afcec.manifolds.pieces import Piece
from afcec.manifolds.segments import UNOWNED, Segments, curves_as_segments, shapes_as_segments

# A piece is clutter if it beats the background by less than this many nats a column, and half the best gain.
_LEAST_GAIN = 1.0


@attrs.frozen(eq=False)
class Refitter:
    """A sample, and the estimator that was fitted to it."""

    template: AfCEC
    sample: Any  # as the template takes it, with any column names
    X: Array
    weights: Array
    units: Array
    prefers_distance: bool  # whether the nearer function is kept even if its density is worse

    def fitted(self, X: Any, weights: Array, **settings: Any) -> AfCEC:
        """A quiet copy of the template, with some settings changed."""
        model = clone(self.template).set_params(max_clusters=None, verbose=False, callback=None, **settings)
        return model.fit(X, sample_weight=weights)  # type: ignore[no-any-return]

    def upright(self, density: Any, rows: Indices) -> Any:
        """Of the functions that give about the same density, one that lies along the points.

        A wall is the same Gaussian as ``z = f(x, y)``, as ``x = f(y, z)``, and as a line with wide residuals.
        """
        is_free = self.template.dependent_axis is None and len(rows) > self.X.shape[1]
        if not is_free or not isinstance(density, Component):
            return density
        X, dim = self.X[rows], density.manifold_dim
        if is_auto(self.template.manifold_dim):
            dim = max(dim, Piece.of(density, X, self.units).dim)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov((X / self.units).T)))
        n_across = X.shape[1] - dim
        distances = distances_from(density, X, self.units)
        if not dim or not n_across or not np.mean(distances**2) > 2 * variances[:n_across].sum():
            return density
        across = sorted(qr(axes[:, :n_across].T, pivoting=True)[2][:n_across].tolist())
        other = self._one(rows, manifold_dim=dim, dependent_axis=None if density.frame else across)
        if other is None or np.median(distances_from(other, X, self.units)) >= np.median(distances):
            return density
        loss = np.mean(density.log_density(X) - other.log_density(X))
        return other if self.prefers_distance or loss < TOLERANCE else density

    def like(self, rows: Indices, like: Density | None) -> Density | None:
        """One cluster for some rows, of the same dimension as another, or else a curve."""
        if like is None or isinstance(like, Component):
            return self.upright(self._one(rows, manifold_dim=like.manifold_dim if like else 1), rows)  # type: ignore[no-any-return]
        return self.surface(rows)

    def surface(self, rows: Indices) -> Density | None:
        """One cluster for some rows, of whichever dimension the template gives."""
        return self.upright(self._one(rows), rows)  # type: ignore[no-any-return]

    def _one(self, rows: Indices, **settings: Any) -> Density | None:
        sample = self.sample.iloc[rows] if hasattr(self.sample, "iloc") else self.X[rows]
        settings |= {"n_clusters": 1, "noise": False, "init": np.zeros(len(rows), int), "max_iter": 0}
        try:
            return self.fitted(sample, self.weights[rows], **settings).components_[0]  # type: ignore[no-any-return]
        except ValueError:  # The family cannot fit these points.
            return None


@attrs.define(eq=False)
class Joining:
    """The pieces of a sample, as they are recut and joined."""

    template: AfCEC  # fitted to the sample
    sample: Any  # as the template takes it, with any column names
    X: Array
    weights: Array
    join: str
    tolerance: float | None
    units: Array = attrs.field(init=False)
    labels: Indices = attrs.field(init=False)  # each point's piece, or `NOISE`
    components: list[Any] = attrs.field(init=False)
    refitter: Refitter = attrs.field(init=False)
    n_settled: int = 0  # the first pieces are whole by the tolerance, and are not recut
    unexplained: float = 0.0  # the share of the points in pieces that are thicker than the tolerance

    def __attrs_post_init__(self) -> None:
        self.labels = _without_clutter(self.template, self.X)
        self.components = list(self.template.components_)
        self.units = self._units()
        self.refitter = Refitter(
            self.template, self.sample, self.X, self.weights, self.units, bool(self.tolerance)
        )
        if self.tolerance:
            self._settle(self.tolerance)

    def _units(self) -> Array:
        """What each column is divided by. A tolerance says that they share a unit."""
        units, ones = units_of(self.X), np.ones(self.X.shape[1])
        # If most points are on one upright line, their spread across it says nothing of that column's unit.
        extent = np.array([self.X.min(axis=0), self.X.max(axis=0)])
        if self.tolerance or (units == 1).all() or (units_of(extent) == 1).all():
            return ones
        if self.join == "shapes":
            return units
        # A narrow column may hold only scatter, as heights do on a level road. Widened, it hides the curves.
        members = [self.X[self.labels == label] for label in range(len(self.components))]
        pairs = zip(self.components, members, strict=True)
        pieces = [Piece.of(component, own, units) for component, own in pairs if len(own) > len(ones)]
        most_dims = 1 + np.sum(np.ptp(self.X, axis=0) == 0)
        return units if any(piece.is_thin and piece.dim <= most_dims for piece in pieces) else ones

    def manifolds(self, count: int | None) -> Manifolds:
        """Join the pieces. The owners are those of the points that are not noise."""
        kept = self.labels != NOISE
        X, weights, labels = self.X[kept], self.weights[kept], self.labels[kept]
        if not len(X) or not all(isinstance(own, MappedNormal) for own in self.components):
            return as_they_are(X, weights, labels, count)
        pieces = X, labels, self.components, self.units, self.tolerance or 0.0
        if self.join == "curves":
            segments = curves_as_segments(*pieces)
        else:
            segments = shapes_as_segments(*pieces, self.n_settled)
        if not (segments.owners != UNOWNED).any():
            return as_they_are(X, weights, np.zeros_like(labels), count)
        if self.tolerance:
            segments.links.extend(self._curves_within(self.tolerance, segments))

        def components(owners: Indices) -> Sequence[Component]:
            return self.refitted(owners).components_

        return manifolds_of(
            X, weights, labels, segments, self.units, components, count, self.join == "shapes"
        )

    def refitted(self, owners: Indices) -> AfCEC:
        """The same kind of model, with one cluster for each owner of the points that are not noise."""
        start, weights = np.full(len(self.X), NOISE), self.weights.copy()
        start[self.labels != NOISE] = np.where(owners == UNOWNED, owners.max(initial=0), owners)
        weights[self.labels != NOISE] *= owners != UNOWNED
        return self.refitter.fitted(self.sample, weights, init=start, max_iter=0, n_clusters="auto")

    def final_pieces(self, owners: Indices) -> AfCEC:
        """As `refitted`, with each function turned to lie along its points."""
        model, kept = self.refitted(owners), np.flatnonzero(self.labels != NOISE)
        total = self.weights.sum() - self.weights[kept[owners == UNOWNED]].sum()
        components = list(model.components_)
        for number, old in enumerate(components):
            rows = kept[owners == number]
            components[number] = new = self.refitter.upright(old, rows)
            if new is not old:
                losses = old.log_density(self.X[rows]) - new.log_density(self.X[rows])
                model.cost_ += float(self.weights[rows] @ losses / total)
        model.components_ = tuple(components)
        return model

    def _settle(self, tolerance: float) -> None:
        """Merge the surfaces that one function explains, and share the points out among them again."""
        if not all(implements(component, "residuals") for component in self.components):
            raise ValueError(
                "tolerance needs a distance, and this family's density has no method `residuals`."
            )
        X, inliers, is_noise = self.X, {}, self.labels == NOISE
        # A level face fills its own box, and so passes for noise. It is a piece if one function explains it.
        face = self.refitter.surface(np.flatnonzero(is_noise)) if is_noise.mean() > 0.5 else None
        if face and np.mean(distances_from(face, X[is_noise]) <= tolerance) >= EXPLAINED:
            self.labels[is_noise] = len(self.components)
            self.components.append(face)
        for label, component in enumerate(self.components):
            if len(rows := np.flatnonzero(self.labels == label)):
                self.components[label] = component = self.refitter.upright(component, rows)
                is_inlier = distances_from(component, X[rows]) <= tolerance
                if is_inlier.mean() >= EXPLAINED:
                    inliers[label] = rows[is_inlier]
        is_loose = ~np.isin(self.labels, [NOISE, *inliers])
        self.unexplained = float(is_loose.sum() / max(np.sum(self.labels != NOISE), 1))
        has_noise = self.template.noise_ is not None
        if has_noise:
            self.labels[is_loose] = NOISE
        # Curves are merged later, when they have been followed from end to end.
        densities = [self.components[label] for label in inliers]
        hosts = {
            i: own
            for i, own in enumerate(densities)
            if not (isinstance(own, Component) and own.manifold_dim == 1)
        }
        if not hosts:
            return
        groups = merged(X, list(inliers.values()), hosts, self.refitter.like, tolerance)
        owners = np.full(len(X), NOISE)
        for number, group in enumerate(groups):
            owners[np.isin(self.labels, np.array(list(inliers))[group.pieces])] = number
        is_free = (owners != NOISE) | (self.labels == NOISE)
        densities, owners = refined(X, is_free, owners, groups, self.refitter.like, tolerance, has_noise)
        self.labels = np.where(is_free, owners, self.labels + len(densities))
        self.components, self.n_settled = densities + self.components, len(densities)

    def _curves_within(self, tolerance: float, segments: Segments) -> Iterator[Link]:
        """Links between the smooth curves that one function explains."""
        kept = np.flatnonzero(self.labels != NOISE)
        members = [np.sort(kept[rows]) for _, rows in segments.curves]
        hosts = {i: own for i, rows in enumerate(members) if (own := self.refitter.like(rows, None))}
        arcs = [int(segments.owners[rows[0]]) for _, rows in segments.curves]
        for group in merged(self.X, members, hosts, self.refitter.like, tolerance) if hosts else ():
            yield from (Link(SURE, arcs[group.pieces[0]], arcs[other]) for other in group.pieces[1:])


def _without_clutter(model: AfCEC, X: Array) -> Indices:
    """The model's labels. Clutter is seldom even, so a fat cluster may have taken some, and gives it back."""
    labels: Indices = model._by_blocks(noise.labels, X)
    if model.noise_ is None:
        return labels
    # A far outlier can be labelled though it was not fitted, so no point counts for less than the background.
    members = (X[labels == i] for i in range(model.n_clusters_))
    odds = (
        c.log_density(own) + model.noise_.log_volume
        for c, own in zip(model.components_, members, strict=True)
    )
    gains = np.array([own.clip(0).sum() / max(len(own), 1) for own in odds])
    is_clutter = gains < min(_LEAST_GAIN * X.shape[1], gains.max(initial=0) / 2)
    return np.where(np.append(is_clutter, True)[labels], NOISE, labels)
