"""What casts doubt on a fitted shape."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, compress

import numpy as np

from afcec._arrays import Array, Indices, Mask, spread_evenly
from afcec._notes import Note
from afcec.density import Density
from afcec.density.form import SLIGHT
from afcec.implicit.component import ImplicitComponent

# Joins are sought among this many neighbours of at most this many rows.
_NEIGHBOURS, _ROWS = 6, 2000
# Shapes meet smoothly within this many radians and scatters, if this many points show it.
_SMOOTH_ANGLE, _SMOOTH_GAP, _FEWEST_AT_JOIN = 0.3, 6, 3
# In standard errors: a possible bias that is worth a note.
_NOTABLE_OVERLAP = 2


def diagnose(component: ImplicitComponent, X: Array) -> Iterator[Note]:
    """Sentences about a component with these points."""
    report, structure = component._report, component._structure

    def named(is_chosen: Mask) -> str:
        return ", ".join(compress(component.family.parameter_names, is_chosen))

    yield from on_fit(component.residual_sd, component.form_error, X)
    if names := named(report.is_undetermined):
        text = f"its points do not determine {names} well, so the errors are rough. A simpler shape may do."
        yield Note("undetermined", text)
    if names := named((report.values <= structure.low) | (report.values >= structure.high)):
        yield Note("bounds", f"the bounds hold {names}, so the standard errors are too small.")
    if not report.is_precise:
        text = "this far from the origin, its parameters cannot hold the shape, though the labels are right."
        yield Note("origin", f"{text} Subtract a nearby point from the data.")


def on_fit(residual_sd: float, form_error: float, X: Array) -> Iterator[Note]:
    """That some points do not lie on their shape."""
    if residual_sd > 2 * SLIGHT * (extent := np.sqrt(X.var(axis=0).sum())):
        causes = "They may be a blob, uneven clutter, or a shape of another kind."
        yield Note("thick", f"its points scatter about the shape by much for their extent. {causes}")
    elif form_error > SLIGHT * extent:
        text = "its points leave the shape in stretches, by more than a real one is out of true."
        yield Note("misfit", f"{text} They may be part of a shape of another kind.")


def on_overlap(probabilities: Array, labels: Indices, n: float) -> Iterator[Note]:
    """That whole points go to one of two overlapping shapes, which pushes them apart. The rows sample n."""
    text = (
        "{clusters}: it overlaps another, which may bias its parameters by more than their standard errors."
    )
    for label in range(probabilities.shape[1]):
        own = probabilities[labels == label] * (n / len(labels))
        # Of m points, each that is another's moves the fit by about 1/m scatters. An error is 1/√m.
        if own.sum() - own[:, label].sum() > _NOTABLE_OVERLAP * math.sqrt(own.sum()):
            yield Note("overlap", f"{text} Use method='em'.", [label])


def on_smooth_joins(components: Sequence[Density], X: Array, labels: Indices) -> Iterator[Note]:
    """That shapes meet without a corner, as arcs do along a curve of another kind. One pair may be chance."""
    from scipy.spatial import KDTree

    rows = spread_evenly(len(X), _ROWS)
    X, labels, pairs = X[rows], labels[rows], []
    shapes = {i: c for i, c in enumerate(components) if isinstance(c, ImplicitComponent)}
    if len(shapes) < 2 or len(X) <= _NEIGHBOURS:
        return
    places = X / np.mean([shape.scatter for shape in shapes.values()], axis=0)
    nearby = labels[KDTree(places).query(places, _NEIGHBOURS)[1]]
    for a, b in combinations(shapes, 2):
        between = X[(nearby == a).any(axis=1) & (nearby == b).any(axis=1)].T
        if between.shape[1] >= _FEWEST_AT_JOIN and _are_tangent(shapes[a], shapes[b], between):
            pairs.append((a, b))
    if len(pairs) > 1:
        listed = ", ".join(f"{a} and {b}" for a, b in pairs[:3]) + ", among others" * (len(pairs) > 3)
        text = (
            f"Some clusters run into one another without a corner ({listed}). They may be pieces of a shape"
        )
        yield Note(
            "pieces",
            f"{text} that the family lacks. Try a wider equation, or ManifoldClustering.",
            np.ravel(pairs),
        )


def _are_tangent(first: ImplicitComponent, second: ImplicitComponent, points: Array) -> bool:
    with np.errstate(all="ignore"):
        ours = first._sampson(points)
        theirs = second._shape._replace(metrics=first._shape.metrics).sampson(
            second._structure, points[:, None]
        )
        cosines = np.einsum("rdgn,sdgn->rsn", ours.normals, theirs.normals)
    squared_sines = max(cosines.shape[:2]) - np.sum(cosines**2, axis=(0, 1))
    gaps = np.linalg.norm(ours.offsets - theirs.offsets, axis=0)
    return bool(np.median(squared_sines) < _SMOOTH_ANGLE**2 and np.median(gaps) < _SMOOTH_GAP)
