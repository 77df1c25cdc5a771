"""The part of a curve or surface that holds a cluster's points, as a mesh."""

from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from afcec._arrays import Array, Indices
from afcec.implicit.fitting import Shapes
from afcec.implicit.structure import Structure

# Lengths are in the points' deviations.
_LONGEST_STEP, _MARGIN = 0.1, 0.2
# A curve is traced in steps of at most this turn, in radians, and each is then cut in this many.
_LARGEST_TURN, _SUBDIVISIONS = 0.2, 8
_MOST_STEPS, _MOST_BRANCHES = 3000, 6
# A closed curve is opened at a gap of this many times the mean gap between its points.
_OPENING_GAP = 14
# The cells along the longest side of a surface's box.
_CELLS = 30


def mesh(structure: Structure, shape: Shapes, support: Array) -> Array | None:
    """A line (m, d), or quadrilaterals in space (m, 2, 3). Rows of NaN part them. None for other shapes."""
    d, units = len(support), support.std(axis=1) + shape.metrics[0]
    scaled = _Scaled(structure, shape._replace(metrics=units[None]), support.mean(axis=1))
    places = scaled.feet((support.T - scaled.centre) / units)
    places = places[np.isfinite(places).all(axis=1)]
    if len(places) < 4:
        return None
    if d - structure.n_equations == 1:
        return scaled.centre + units * _curve(scaled, places)  # type: ignore[no-any-return]
    return scaled.centre + units * _surface(scaled, places) if (d, structure.n_equations) == (3, 1) else None


class _Scaled(NamedTuple):
    """A shape in standardised coordinates. Points are rows."""

    structure: Structure
    shape: Shapes
    centre: Array

    def columns(self, points: Array) -> Array:
        return (self.centre + points * self.shape.metrics).T

    def feet(self, points: Array, steps: int = 5) -> Array:
        feet = self.shape.feet(self.structure, self.columns(points), steps)
        return (feet.T - self.centre) / self.shape.metrics

    def follow(self, point: Array, heading: Array) -> tuple[Array, Array]:
        """A point's foot, and the unit tangent there that is nearest to a heading."""
        here = self.shape.sampson(self.structure, self.columns(point)[..., None])
        normals = here.normals[..., 0, 0]
        tangent = heading - normals @ heading @ normals
        return point - here.offsets[:, 0, 0], tangent / np.linalg.norm(tangent)


def _curve(shape: _Scaled, places: Array) -> Array:
    from scipy.spatial import KDTree

    box, lines = (places.min(axis=0) - _MARGIN, places.max(axis=0) + _MARGIN), []
    for _ in range(_MOST_BRANCHES):
        heading = np.sin(np.arange(1.0, places.shape[1] + 1))  # Any that is not at right angles to the curve.
        line, is_closed = _trace(shape, places[0], heading, box)
        if not is_closed:
            line = np.vstack([_trace(shape, places[0], -heading, box)[0][:0:-1], line])
        stops = np.linspace(0, len(line) - 1, _SUBDIVISIONS * len(line))
        line = shape.feet(np.column_stack([np.interp(stops, range(len(line)), column) for column in line.T]))
        line = line[np.isfinite(line).all(axis=1)]
        distances, nearest = KDTree(np.vstack([line, places[:1]])).query(places)
        is_on = distances < _LONGEST_STEP / _SUBDIVISIONS
        if len(marks := np.unique(nearest[is_on & (nearest < len(line))])) > 2:
            lines += [np.full_like(line[:1], np.nan), _trimmed(line, marks, is_closed)]
        if len(places := places[~is_on]) < 4:
            break
    return np.vstack(lines[1:]) if lines else np.full((2, len(shape.centre)), np.nan)


def _trace(shape: _Scaled, start: Array, heading: Array, box: tuple[Array, Array]) -> tuple[Array, bool]:
    """Follow a curve until it leaves a box or closes, by predictor and corrector steps."""
    line, step = [start], _LONGEST_STEP / 4
    heading = first_heading = shape.follow(start, heading)[1]
    for _ in range(_MOST_STEPS):
        point, tangent = shape.follow(line[-1] + step * heading, heading)
        turn = np.linalg.norm(tangent - heading) + np.linalg.norm(point - line[-1] - step * heading) / step
        if not turn < _LARGEST_TURN:
            if (step := step / 2) < 1e-5:
                break
            continue
        is_back = np.linalg.norm(point - start) + np.linalg.norm(line[-1] - start) < 1.05 * step
        if is_back and len(line) > 3 and tangent @ first_heading > 0.9:
            return np.array([*line, start]), True
        line.append(point)
        heading, step = tangent, min(1.3 * step, _LONGEST_STEP)
        if (point < box[0]).any() or (point > box[1]).any():
            break
    return np.array(line), False


def _trimmed(line: Array, marks: Indices, is_closed: bool) -> Array:
    """The stretch of a line that holds the marked vertices, which ascend."""
    if not is_closed:
        return line[marks[0] : marks[-1] + 1]
    positions = np.append(0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum())
    gaps = np.diff(positions[marks], append=positions[marks[0]] + positions[-1])
    if gaps.max() < _OPENING_GAP * gaps.mean():
        return line
    last, first = marks[gaps.argmax()], np.roll(marks, -1)[gaps.argmax()]
    return line[first : last + 1] if first < last else np.vstack([line[first:-1], line[: last + 1]])


def _surface(shape: _Scaled, places: Array) -> Array:
    """The faces between the cells of a grid that lie on opposite sides, with their corners moved onto it."""
    from scipy.spatial import KDTree

    low, high = places.min(axis=0) - _MARGIN, places.max(axis=0) + _MARGIN
    size = (high - low).max() / _CELLS
    cells = np.stack(
        np.meshgrid(*(np.arange(a, b + size, size) for a, b in zip(low, high, strict=True)), indexing="ij"),
        axis=-1,
    )
    here = shape.shape.sampson(shape.structure, shape.columns(cells.reshape(-1, 3))[:, None])
    sides, halves, faces = np.sign(here.residuals).reshape(cells.shape[:3]), np.eye(3) * size / 2, []
    for across, first, second in (order for order in permutations(range(3)) if order[1] < order[2]):
        middles = cells[tuple(np.nonzero(np.abs(np.diff(sides, axis=across)) == 2))] + halves[across]
        offsets = [a * halves[first] + b * halves[second] for a, b in product([-1, 1], repeat=2)]
        faces.append(middles[:, None] + offsets)
    corners = shape.feet(np.vstack(faces).reshape(-1, 3)).reshape(-1, 4, 3)
    corners = corners[np.ptp(corners, axis=1).max(axis=1) < 3 * size]
    tree = KDTree(places)
    reach = np.quantile(tree.query(places, 4)[0][:, -1], 0.8)
    corners = corners[tree.query(corners.mean(axis=1))[0] < reach]
    return np.concatenate([corners, np.full_like(corners[:, :2], np.nan)], axis=1).reshape(-1, 2, 3)
