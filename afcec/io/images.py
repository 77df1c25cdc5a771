"""The ink of an image, as points."""

import io
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from afcec._optional import require
from afcec.io.block import Block
from afcec.io.options import ReadOptions, notify

MAX_PIXELS = 64_000_000
_WIDEST_FRAME = 12
# Ink has this many times the typical contrast, and these shares of the strongest and of that nearby.
_GRAINS, _PALEST, _EDGE = 7, 0.15, 0.45
# The paper is measured in tiles. A step across one is sharp from this share of the strongest contrast.
_TILE, _MOST_TILES, _SHARP = 8, 64, 0.2


def read_image(stream: io.BufferedReader, options: ReadOptions) -> Iterator[Block]:
    """One point for each pixel that differs clearly from the background, with y upwards."""
    pillow = require("PIL.Image", "formats", "Reading an image")
    too_large = f"it has more than the limit of {MAX_PIXELS:,} pixels. Scale it down."
    try:
        with warnings.catch_warnings(action="ignore", category=pillow.DecompressionBombWarning):
            image = pillow.open(stream)
    except pillow.DecompressionBombError:
        raise ValueError(too_large) from None
    if image.width * image.height > MAX_PIXELS:
        raise ValueError(too_large)
    image = require("PIL.ImageOps", "formats", "Reading an image").exif_transpose(image)
    if not (is_ink := _ink(image)).any():
        raise ValueError("the image is blank.")
    margin = 0
    if is_ink.mean() > 0.5:
        margin = _frame_width(is_ink)
        inside = _ink(image.crop((margin, margin, image.width - margin, image.height - margin)))
        if margin and 0 < inside.mean() < 0.5:
            notify(f"A frame of {margin} pixel(s) was left out. The background is the colour inside it.")
            is_ink = inside
        else:
            margin = 0
            notify("Most pixels count as ink, as they differ from the border. If that is a frame, crop it.")
    rows, columns = np.add(np.nonzero(is_ink), margin)
    yield Block(pd.DataFrame({"x": columns, "y": image.height - 1 - rows}), np.arange(len(rows)) + 1)


def _ink(image: Any) -> np.ndarray:
    """Clear of the paper's grain, and about half as strong as the stroke that it is part of."""
    contrast = _contrast(image)
    strongest = contrast.max()
    least = np.clip(_GRAINS * np.median(contrast), _PALEST * strongest, strongest / 2)
    return (contrast > least) & (contrast > _EDGE * ndimage.maximum_filter(contrast, 5))  # type: ignore[no-any-return]


def _frame_width(is_ink: np.ndarray) -> int:
    """The depth of the first ring of pixels that is nearly all ink, or 0 if none is near the edge."""
    for depth in range(1, min(_WIDEST_FRAME + 1, min(is_ink.shape) // 2)):
        if _border(is_ink[depth:-depth, depth:-depth]).mean() > 0.8:
            return depth
    return 0


def _contrast(image: Any) -> np.ndarray:
    """How far each pixel is from the background, which is whatever most of the border shows."""
    if image.mode.startswith(("I", "F")):  # More than eight bits of grey, which Pillow would clip.
        channels = [np.nan_to_num(np.asarray(image, np.float32))]
    else:
        # With colours multiplied by opacity, all transparent pixels look alike.
        channels = [np.asarray(band) for band in image.convert("RGBA").convert("RGBa").split()]
    contrast = np.zeros(channels[0].shape, np.float32)
    for channel in channels:
        offsets = channel - np.median(_border(channel)).astype(np.float32)
        np.maximum(contrast, np.abs(offsets - _shading(offsets)), out=contrast)
    return contrast


def _border(table: np.ndarray) -> np.ndarray:
    return np.concatenate([table[0], table[-1], table[:, 0], table[:, -1]])


def _shading(channel: np.ndarray) -> np.ndarray:
    """How the paper differs from the border's colour. It is what the border reaches without a sharp step."""
    (height, width), size = channel.shape, max(_TILE, min(channel.shape) // _MOST_TILES)
    padded = np.pad(channel, [(0, -height % size), (0, -width % size)], "symmetric")
    tiles = np.median(padded.reshape(-1, size, padded.shape[1] // size, size), axis=(1, 3))
    steps = ndimage.morphological_gradient(tiles, 3)
    regions = ndimage.label(steps <= _SHARP * np.abs(channel).max())[0]
    if not _border(regions).any():
        return np.zeros((), np.float32)
    paper = np.bincount(_border(regions))[1:].argmax() + 1
    tiles = tiles[*ndimage.distance_transform_edt(regions != paper, return_indices=True)[1]]
    return (tiles - np.median(_border(tiles))).repeat(size, 0).repeat(size, 1)[:height, :width]  # type: ignore[no-any-return]
