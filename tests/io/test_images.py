"""What counts as ink."""

import io

import numpy as np
import pytest
from PIL import Image, ImageDraw

from afcec import read_points


def ink_of(pixels, form="PNG"):
    Image.fromarray(np.clip(pixels, 0, 255).astype(np.uint8)).save(file := io.BytesIO(), form)
    x, y = read_points(io.BytesIO(file.getvalue())).to_numpy(int).T
    is_ink = np.zeros(pixels.shape[:2], bool)
    is_ink[-1 - y, x] = True
    return is_ink


def drawing(*colours):
    image, x = Image.new("RGB", (400, 300), "white"), np.arange(20, 380)
    for number, colour in enumerate(colours):
        y = 50 + 60 * number + 15 * np.sin(x / 40)
        ImageDraw.Draw(image).line(list(zip(x, y, strict=True)), colour, 3)
    return np.asarray(image, float)


def overlap(a, b):
    return (a & b).sum() / (a | b).sum()


@pytest.mark.parametrize(("form", "least"), [("PNG", 1), ("JPEG", 0.9)])
def test_pale_curves_are_ink_beside_dark_ones(form, least):
    pixels = drawing("black", "gold", "lightsteelblue", "silver")
    assert overlap(ink_of(pixels, form), pixels.min(axis=2) < 255) >= least


@pytest.mark.parametrize("where", ["spine", "corner", "middle"])
def test_a_shadow_is_not_ink(where):
    pixels, (y, x) = drawing("black", "navy"), np.mgrid[:300, :400]
    distances = {"spine": x, "corner": np.hypot(x, y) / 3, "middle": ((x - 200) / 60) ** 2 * 40}[where]
    scan = pixels * (0.95 - 0.4 * np.exp(-distances / 40))[..., None]
    scan += np.random.default_rng(0).normal(0, 4, (300, 400, 1))
    assert overlap(ink_of(scan, "JPEG"), pixels.min(axis=2) < 255) > 0.9


@pytest.mark.parametrize("grey", [0, 180])
def test_a_large_filled_shape_is_no_shadow(grey):
    y, x = np.mgrid[:300, :400]
    is_inside = np.hypot(x - 200, y - 150) < 120
    np.testing.assert_array_equal(ink_of(np.where(is_inside, grey, 255)), is_inside)
