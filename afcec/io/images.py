"""The ink of an image, as points."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from afcec._optional import require
from afcec.io.block import Block
from afcec.io.options import ReadOptions, notify

MAX_PIXELS = 64_000_000
_WIDEST_FRAME = 12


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
    contrast = _contrast(image)
    return contrast > (_threshold(contrast) if contrast.any() else 0)


def _frame_width(is_ink: np.ndarray) -> int:
    """The depth of the first ring of pixels that is nearly all ink, or 0 if none is near the edge."""
    for depth in range(1, min(_WIDEST_FRAME + 1, min(is_ink.shape) // 2)):
        inner = is_ink[depth:-depth, depth:-depth]
        if np.concatenate([inner[0], inner[-1], inner[:, 0], inner[:, -1]]).mean() > 0.8:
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
        background = np.median(np.concatenate([channel[0], channel[-1], channel[:, 0], channel[:, -1]]))
        np.maximum(contrast, np.abs(channel - np.float32(background)), out=contrast)
    return contrast


def _threshold(contrast: np.ndarray) -> float:
    """Otsu's: the cut that leaves the two sides most unlike."""
    counts, edges = np.histogram(contrast, 256, (0, float(contrast.max())))
    share, moment = counts.cumsum() / contrast.size, (counts * edges[:-1]).cumsum() / contrast.size
    between = (moment[-1] * share - moment) ** 2 / np.maximum(share * (1 - share), 1e-15)
    return float(edges[between[:-1].argmax() + 1])
