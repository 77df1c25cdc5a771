"""Seeded generators for points along curves and surfaces."""

from collections.abc import Iterator
from os import PathLike
from typing import Any

import numpy as np

from afcec._arrays import Array, Indices
from afcec._optional import require
from afcec.estimators import parameters

__all__ = ["make_character", "make_circle", "make_parabolas", "make_spiral", "make_surface"]

_FONT_PIXELS = 400


def _generator(n_samples: int, noise: float, random_state: Any) -> np.random.Generator:
    parameters.whole("n_samples", n_samples, 1)
    parameters.non_negative("noise", noise)
    return np.random.default_rng(parameters.seed(random_state))


def make_circle(n_samples: int = 1000, *, noise: float = 0.05, random_state: Any = None) -> Array:
    """Draw points (n_samples, 2) around the unit circle.

    Parameters
    ----------
    n_samples : int, default=1000
    noise : float, default=0.05
        The standard deviation of the Gaussian noise on each coordinate.
    random_state : int, numpy generator or None
    """
    rng = _generator(n_samples, noise, random_state)
    angle = rng.uniform(0, 2 * np.pi, n_samples)
    return rng.normal(np.column_stack([np.cos(angle), np.sin(angle)]), noise)


def make_spiral(
    n_samples: int = 1000, *, turns: float = 2.5, noise: float = 0.05, random_state: Any = None
) -> Array:
    """Draw points (n_samples, 2) evenly along a spiral whose turns are one unit apart.

    `noise` and `random_state` are as for `make_circle`.
    """
    rng = _generator(n_samples, noise, random_state)
    # Arc length grows as the square of the radius.
    radius = parameters.non_negative("turns", turns) * np.sqrt(rng.random(n_samples))
    angle = 2 * np.pi * radius
    return rng.normal(radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]), noise)  # type: ignore[no-any-return]


def make_surface(n_samples: int = 3000, *, noise: float = 0.02, random_state: Any = None) -> Array:
    """Draw points (n_samples, 3) evenly over a torus with radii 1 and 0.4.

    `noise` and `random_state` are as for `make_circle`.
    """
    rng, tube = _generator(n_samples, noise, random_state), 0.4
    # The outside of the tube has more area than the inside: invert that distribution.
    grid = np.linspace(0, 2 * np.pi, 1000)
    around = np.interp(rng.uniform(0, 2 * np.pi, n_samples), grid + tube * np.sin(grid), grid)
    along, radius = rng.uniform(0, 2 * np.pi, n_samples), 1 + tube * np.cos(around)
    torus = np.column_stack([radius * np.cos(along), radius * np.sin(along), tube * np.sin(around)])
    return rng.normal(torus, noise)


def make_parabolas(
    n_samples: int = 1200, *, n_curves: int = 3, noise: float = 0.05, random_state: Any = None
) -> tuple[Array, Indices]:
    """Draw points along random, overlapping parabolas, each a function of either axis.

    Parameters
    ----------
    n_samples : int, default=1200
        The total, shared equally among the curves.
    n_curves : int, default=3
    noise : float, default=0.05
        The standard deviation of the Gaussian noise on the dependent coordinate.
    random_state : int, numpy generator or None

    Returns
    -------
    X : ndarray of shape (n_samples, 2)
    labels : ndarray of shape (n_samples,)
        The curve that each point came from.
    """
    rng, k = _generator(n_samples, noise, random_state), parameters.whole("n_curves", n_curves, 1)
    labels = np.arange(n_samples) % k
    bend, slope = rng.choice([-1, 1], k) * rng.uniform(0.3, 1, k), rng.uniform(-0.5, 0.5, k)
    u = rng.standard_normal(n_samples)
    X = np.column_stack([u, rng.normal(bend[labels] * u**2 + slope[labels] * u, noise)])
    is_sideways = (rng.random(k) < 0.5)[labels]
    X[is_sideways] = X[is_sideways, ::-1]
    return X + rng.uniform(-2, 2, (k, 2))[labels], labels


def make_character(
    text: str = "S",
    n_samples: int = 1000,
    *,
    font: str | PathLike[str] | None = None,
    noise: float = 0.0,
    random_state: Any = None,
) -> Array:
    """Draw points (n_samples, 2) evenly over the ink of a letter or character, one unit high.

    Needs the extra ``plot``.

    Parameters
    ----------
    text : str, default="S"
    font : path, optional
        A TrueType or OpenType file. By default DejaVu Sans, or else the first installed font that
        has the characters.
    n_samples, noise, random_state
        As for `make_circle`.
    """
    rng = _generator(n_samples, noise, random_state)
    fonts = require("PIL.ImageFont", "plot", "Drawing a character")
    mask = fonts.truetype(_font_with(text, font), _FONT_PIXELS).getmask(text, mode="L")
    width, height = mask.size
    rows, columns = np.nonzero(np.array(mask).reshape(height, width) > 127)
    if not len(rows):
        raise ValueError(f"The text {text!r} leaves no ink. Give a letter or a character.")
    pixels = np.column_stack([columns - columns.min(), rows.max() - rows])
    ink = rng.choice(pixels, n_samples) + rng.random((n_samples, 2))
    return rng.normal(ink / (np.ptp(rows) + 1), noise)  # type: ignore[no-any-return]


def _font_with(text: str, font: str | PathLike[str] | None) -> str:
    manager = require("matplotlib.font_manager", "plot", "Drawing a character")

    def installed() -> Iterator[str]:
        yield manager.findfont("DejaVu Sans")
        yield from sorted(manager.findSystemFonts())

    for path in installed() if font is None else [str(font)]:
        try:
            face = manager.get_font(path)
        except RuntimeError:  # FreeType cannot read every installed font.
            continue
        if all(face.get_char_index(ord(character)) for character in text):
            return str(path)
    where = "No installed font" if font is None else f"No font in {str(font)!r}"
    raise ValueError(f"{where} has the characters {text!r}. Pass font= the path of one that does.")
