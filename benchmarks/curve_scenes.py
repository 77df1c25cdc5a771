"""Generated scenes of smooth curves, in real units. Each takes a generator, and returns points and labels."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from shapes import Rng, Scene, arc, coil, graph, labelled


def along(path: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The points at some shares of a polyline's length."""
    lengths = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
    return np.column_stack([np.interp(places * lengths[-1], lengths, column) for column in path.T])


def scattered(rng: Rng, path: object, n: int, noise: float) -> np.ndarray:
    """Points about a polyline."""
    return rng.normal(along(np.array(path, float), rng.uniform(size=n)), noise)


def inked(paths: list[np.ndarray], width: float, dash: tuple[float, float] = (1, 0)) -> Scene:
    """The pixels that a pen covers. A later stroke hides an earlier one."""
    low, high = np.vstack(paths).min(axis=0) - width, np.vstack(paths).max(axis=0) + width
    pixels = np.stack(np.meshgrid(*map(np.arange, low.round(), high)), axis=-1).reshape(-1, 2)
    labels = np.full(len(pixels), -1)
    for number, path in enumerate(paths):
        length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        places = np.arange(0, length, 0.25)
        ink = along(path, places[places % sum(dash) < dash[0]] / length)
        labels[KDTree(ink).query(pixels, distance_upper_bound=width / 2)[0] < np.inf] = number
    return pixels[labels >= 0], labels[labels >= 0]


def chart(rng: Rng, count: int, width: float, dash: tuple[float, float] = (1, 0), size: float = 1) -> Scene:
    """Random smooth functions, which cross."""
    x = np.linspace(0, 600, 600)
    curves = (
        CubicSpline(np.linspace(0, 600, 5), rng.uniform(0, 400, 5), bc_type="natural") for _ in range(count)
    )
    return inked([size * np.column_stack([x, curve(x)]) for curve in curves], width, dash)


def spectra(rng: Rng) -> Scene:
    """Narrow peaks on flat baselines."""
    x = np.linspace(0, 700, 2000)
    peaks = [rng.uniform(80, 140) * np.exp(-(((x - rng.uniform(150, 550)) / 35) ** 2)) for _ in range(3)]
    return inked([np.column_stack([x, 70 * i + peak]) for i, peak in enumerate(peaks)], 3)


def framed(rng: Rng) -> Scene:
    """Two axes, a growth curve and a decay."""
    x = np.linspace(30, 560, 500)
    rise = np.column_stack([x, 30 + 300 / (1 + np.exp((rng.uniform(200, 400) - x) / 45))])
    fall = np.column_stack([x, 40 + 320 * np.exp(-x / rng.uniform(100, 250))])
    return inked([np.array([(0, 0), (600, 0)]), np.array([(0, 0), (0, 400)]), rise, fall], 3)


def road(rng: Rng, count: int = 4) -> Scene:
    """Lane markings in perspective, with a point on every tenth row of a photograph."""
    rows, bend, shift = (
        np.arange(rng.choice([270, 280, 300]), 711, 10),
        rng.normal(0, 2500),
        rng.normal(0, 0.3),
    )
    depth = rows - 235.0
    lanes = (640 + 2.1 * (i - (count - 1) / 2 + shift) * depth + bend / depth for i in range(count))
    return labelled(*(np.column_stack([x.round(), rows])[np.abs(x - 640) < 640] for x in lanes))


def flights(rng: Rng, count: int, has_time: bool) -> Scene:
    """Positions in km every ten seconds. Half the aircraft turn once."""
    tracks = []
    for _ in range(count):
        t = np.arange(rng.integers(12, 60)) + rng.integers(20)
        turn = rng.choice([0, rng.uniform(-0.7, 0.7)]) * np.clip((t - rng.choice(t)) / 5, 0, 1)
        steps = rng.uniform(1.8, 2.6) * np.exp(1j * (rng.uniform(0, 7) + turn))
        place = steps.cumsum() + complex(*rng.uniform(-30, 30, 2) * np.sqrt(count))
        tracks.append(rng.normal(np.column_stack([place.real, place.imag]), 0.04))
        tracks[-1] = np.column_stack([tracks[-1], 2.3 * t]) if has_time else tracks[-1]
    return labelled(*tracks)


def wires(rng: Rng, n: int) -> Scene:
    """Three pairs of sagging conductors, in metres on a national grid."""
    spans = []
    for i in range(6):
        s = rng.uniform(0, 250, n // 6)
        side, height = 7 * (i // 2) + 0.45 * (i % 2), 20 + (s - 125) ** 2 / 1800
        spans.append(rng.normal(np.column_stack([4e5 + 0.6 * s + side, 5e6 + 0.8 * s, height]), 0.04))
    return labelled(*spans)


def fibres(rng: Rng, count: int, d: int, n: int, noise: float) -> Scene:
    """Random arcs in a box."""
    t = np.linspace(-1, 1, 200)[:, None]
    frames = (np.linalg.qr(rng.normal(size=(d, 2)))[0].T for _ in range(count))
    paths = (rng.uniform(-40, 40, d) + 50 * t * a + rng.uniform(0, 25) * t**2 * b for a, b in frames)
    return labelled(*(scattered(rng, path, n, noise) for path in paths))


def eight(rng: Rng) -> Scene:
    """A curve that crosses itself, and a line through both its loops."""
    t = np.linspace(0, 2 * np.pi, 400)
    path = np.column_stack([30 * np.sin(t), 14 * np.sin(2 * t)])
    return labelled(scattered(rng, path, 900, 0.4), scattered(rng, [(-40, 4), (40, 9)], 300, 0.4))


def polygon(rng: Rng, sides: int, n: int, noise: float) -> Scene:
    """Each side is a curve."""
    angles = 2 * np.pi * np.arange(sides + 1) / sides + rng.uniform(0, 7)
    corners = 100 * np.column_stack([np.cos(angles), np.sin(angles)])
    return labelled(*(scattered(rng, corners[i : i + 2], n, noise) for i in range(sides)))


def letters(rng: Rng) -> Scene:
    """The strokes of T, H and X."""
    tee = [(0, 10), (8, 10)], [(4, 0), (4, 10)]
    aitch = [(12, 0), (12, 10)], [(19, 0), (19, 10)], [(12, 5), (19, 5)]
    ex = [(23, 0), (30, 10)], [(23, 10), (30, 0)]
    return labelled(*(scattered(rng, stroke, 200, 0.1) for stroke in (*tee, *aitch, *ex)))


def fading(rng: Rng) -> Scene:
    """Two crossing tracks that thin out and widen, with heavy tails."""
    t = rng.beta(1, 2.5, (2, 700))
    errors = rng.standard_t(4, t.shape) * (0.3 + 1.2 * t)
    heights = np.array([60 * np.sqrt(t[0] + 0.05), 50 - 45 * t[1]]) + errors
    return labelled(*np.stack([200 * t, heights], axis=2))


def far_apart(rng: Rng) -> Scene:
    """Short tracks on one line, with gaps of several times their length."""
    return labelled(*(scattered(rng, [(x, x / 3), (x + 12, x / 3 + 4)], 60, 0.1) for x in (0, 70, 150)))


def room(rng: Rng) -> Scene:
    """Six faces that bow a little and thin out away from the scanner, a desk, and clutter, in metres."""
    size, faces = rng.uniform((5, 4, 2.5), (10, 7, 3.2)), []
    scanner = size * rng.uniform(0.3, 0.7, 3)
    for axis, side in np.ndindex(3, 2):
        points = rng.uniform(0, size, (int(250 * size.prod() / size[axis]), 3))
        points[:, axis] = (
            side * size[axis] + 0.01 * np.sin(points.sum(axis=1)) + rng.normal(0, 0.006, len(points))
        )
        faces.append(points[rng.uniform(size=len(points)) < 3 / np.sum((points - scanner) ** 2, axis=1)])
    X, labels = labelled(*faces, rng.uniform((1, 1, 0.74), (2.6, 1.9, 0.76), (400, 3)))
    clutter = np.vstack([rng.normal(rng.uniform(0.5, size - 0.5), 0.2, (150, 3)) for _ in range(6)])
    return np.vstack([X, clutter]), np.append(labels, np.full(len(clutter), -1))


IN_VIEW: dict[str, Callable[[Rng], Scene]] = {
    "chart": lambda r: chart(r, 3, 3),
    "dashed chart": lambda r: chart(r, 3, 3, (18, 10)),
    "long dashes": lambda r: chart(r, 2, 4, (45, 25)),
    "large chart": lambda r: chart(r, 3, 9, size=3),
    "spectra": spectra,
    "road": road,
    "flights": lambda r: flights(r, 25, False),
    "flights in time": lambda r: flights(r, 25, True),
    "twin wires": lambda r: wires(r, 3000),
    "square": lambda r: polygon(r, 4, 200, 1.5),
    "pentagon": lambda r: polygon(r, 5, 120, 1),
    "letters": letters,
    "rings": lambda r: labelled(*(arc(r, 500, (1.3 * i, 0), 1, 0.03) for i in range(3))),
    "parabolas": lambda r: labelled(
        *(graph(r, 1000, lambda x, s=s: s * (x**2 - 1), -2, 2, 0.08) for s in (1, -1))
    ),
    "spirals": lambda r: labelled(*(coil(r, 300, np.pi * i, 0, 0.5, 0.05) for i in range(2))),
    "fading": fading,
    "far apart": far_apart,
    "fibres in 5-D": lambda r: fibres(r, 5, 5, 200, 0.7),
}
HELD_OUT: dict[str, Callable[[Rng], Scene]] = {
    "hairline chart": lambda r: chart(r, 4, 1.3),
    "bold chart": lambda r: chart(r, 2, 10),
    "short dashes": lambda r: chart(r, 4, 2, (8, 8)),
    "bold dashes": lambda r: chart(r, 2, 7, (50, 30), size=1.5),
    "dotted chart": lambda r: chart(r, 3, 4, (1, 9)),
    "chart with axes": framed,
    "wide road": lambda r: road(r, 5),
    "busy sky": lambda r: flights(r, 60, True),
    "dense wires": lambda r: wires(r, 30_000),
    "sparse triangle": lambda r: polygon(r, 3, 40, 1),
    "hexagon": lambda r: polygon(r, 6, 1500, 0.8),
    "figure of eight": eight,
    "helices": lambda r: labelled(*(coil(r, 400, 2.1 * i, 0.4, 0, 0.04) for i in range(3))),
    "fibres": lambda r: fibres(r, 8, 2, 250, 0.4),
    "fibres in 12-D": lambda r: fibres(r, 4, 12, 300, 0.5),
}
