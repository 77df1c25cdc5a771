"""Generated scenes of whole shapes. Each takes a generator, and returns the points and their labels."""

from collections.abc import Callable

import numpy as np

Rng = np.random.Generator
Scene = tuple[np.ndarray, np.ndarray]


def labelled(*parts: np.ndarray) -> Scene:
    """Stack some shapes, and number them."""
    return np.vstack(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])


def arc(rng: Rng, n: int, centre: tuple, radius: float, noise: float, turns: tuple = (0, 1)) -> np.ndarray:
    """Part of a circle."""
    angles = 2 * np.pi * rng.uniform(*turns, n)
    return rng.normal(centre + radius * np.column_stack([np.cos(angles), np.sin(angles)]), noise)


def graph(rng: Rng, n: int, function: Callable, low: float, high: float, noise: float) -> np.ndarray:
    """The graph of a function, with noise in y."""
    x = rng.uniform(low, high, n)
    return np.column_stack([x, rng.normal(function(x), noise)])


def shell(rng: Rng, n: int, radius: float, noise: float) -> np.ndarray:
    """A sphere."""
    directions = rng.normal(size=(n, 3))
    return rng.normal(radius * directions / np.linalg.norm(directions, axis=1, keepdims=True), noise)


def coil(rng: Rng, n: int, phase: float, rise: float, growth: float, noise: float) -> np.ndarray:
    """A helix if it rises, and a spiral if it grows."""
    t = rng.uniform(0, 11, n)
    flat = (1 + growth * t)[:, None] * np.column_stack([np.cos(t + phase), np.sin(t + phase)])
    return rng.normal(np.column_stack([flat, rise * t]) if rise else flat, noise)


def parabolas(rng: Rng, n: int = 3000) -> Scene:
    """Two that open away from one another."""
    return labelled(*(graph(rng, n // 2, lambda x, s=s: s * (x**2 + 1), -2, 2, 0.1) for s in (1, -1)))


def rings(rng: Rng, n: int = 1500) -> Scene:
    """Three about one centre."""
    return labelled(*(arc(rng, n // 3, (0, 0), radius, 0.05) for radius in (1, 2, 3)))


def _grid(rng: Rng, count: int, n: int, spread: float) -> Scene:
    return labelled(
        *(rng.normal(divmod(i, 4) + rng.uniform(-0.1, 0.1, 2), spread, (n, 2)) for i in range(count))
    )


SCENES: dict[str, Callable[[Rng], Scene]] = {
    "parabolas": parabolas,
    "rings": rings,
    "crossing rings": lambda r: labelled(*(arc(r, 600, (1.3 * i, 0), 1, 0.03) for i in range(3))),
    "moons": lambda r: labelled(
        arc(r, 400, (0, 0), 1, 0.08, (0, 0.5)), arc(r, 400, (1, 0.5), 1, 0.08, (0.5, 1))
    ),
    "uneven moons": lambda r: labelled(
        arc(r, 110, (0, 0), 10, 1.1, (0, 0.5)), arc(r, 320, (10, 4), 10, 0.8, (0.5, 1))
    ),
    "spirals": lambda r: labelled(*(coil(r, 700, np.pi * i, 0, 0.5, 0.1) for i in range(2))),
    "helices": lambda r: labelled(*(coil(r, 600, np.pi * i, 0.3, 0, 0.04) for i in range(2))),
    "waves": lambda r: labelled(
        *(graph(r, 500, lambda x, i=i: 40 * np.sin(x / 50) + 70 * i, 0, 700, 4) for i in range(3))
    ),
    "crossing lines": lambda r: labelled(
        *(graph(r, 400, lambda x, s=s: s * x, -5, 5, 0.1) for s in (0.8, -0.6))
    ),
    "shells": lambda r: labelled(shell(r, 500, 1, 0.03), shell(r, 1000, 2, 0.03)),
    "ring and core": lambda r: labelled(arc(r, 600, (0, 0), 5, 0.3), r.normal(0, 0.8, (300, 2))),
    "four blobs": lambda r: _grid(r, 4, 250, 0.17),
    "sixteen blobs": lambda r: _grid(r, 16, 80, 0.14),
    "unequal blobs": lambda r: labelled(
        r.normal(0, 3, (1500, 2)), r.normal((13, 0), 1, (200, 2)), r.normal((0, 12), 0.5, (80, 2))
    ),
    "blobs in 6-D": lambda r: labelled(*(r.normal(6 * axis, 1, (200, 6)) for axis in np.eye(6)[:5])),
    "blobs in 3-D": lambda r: labelled(*(r.normal(4 * axis, 1, (300, 3)) for axis in np.eye(3))),
    "bars": lambda r: labelled(*(r.uniform((0, 1.4 * i), (8, 1.4 * i + 1), (900, 2)) for i in range(3))),
    "tiles": lambda r: labelled(
        *(r.uniform(0, 1, (700, 2)) + 1.2 * np.array(divmod(i, 2)) for i in range(4))
    ),
    "one square": lambda r: labelled(r.uniform(0, 100, (2000, 2))),
    "one blob": lambda r: labelled(r.normal(0, (3, 1), (1000, 2))),
    "one thick ring": lambda r: labelled(arc(r, 500, (0, 0), 1, 0.15)),
    "one sparse bar": lambda r: labelled(r.uniform(0, (10, 1), (300, 2))),
}
