"""Finding the places where two clusters touch and turn back, although their curves cross."""

import numpy as np

from afcec._arrays import Array, Mask, spread_evenly

# The window slides over at most this many rows, and stops at this many places.
_ROWS, _PLACES = 600, 150
# On each side of a place, it holds from this many rows up to this share of them.
_LEAST_SIDE, _WIDEST_SIDE = 10, 0.12


def crossings(along: Array, across: Array, is_first: Mask, rng: np.random.Generator) -> Array:
    """The places, in order, at which two clusters are locally nearer to parabolas if they swap tails.

    `along` (n,) is where each point lies, and `across` (n, any) has its other columns.
    """
    if len(along) < 4 * _LEAST_SIDE:
        return along[:0]
    rows = spread_evenly(len(along), _ROWS)
    rows = rows[along[rows].argsort()]
    along, across, is_first = along[rows], across[rows], is_first[rows]
    side = int(_LEAST_SIDE * max(_WIDEST_SIDE * len(rows) / _LEAST_SIDE, 1) ** rng.random())
    cuts = np.arange(_LEAST_SIDE // 2, len(rows) - _LEAST_SIDE // 2, len(rows) // _PLACES + 1)
    offsets = np.arange(-side, side)
    windows = cuts[:, None] + offsets
    is_inside = (windows >= 0) & (windows < len(rows))
    windows = windows.clip(0, len(rows) - 1)

    t = along[windows] - along[cuts, None]
    t /= np.abs(t).max(axis=1, keepdims=True) + 1e-300
    y = (across[windows] - across[cuts, None]) / (across.std(axis=0) + 1e-300)
    columns = np.dstack([np.ones_like(t), t, t**2, y]) * is_inside[..., None]
    kept, swapped = is_first[windows], is_first[windows] ^ (offsets >= 0)
    gains = _log_scatter(columns, kept) - _log_scatter(columns, swapped)

    is_near = np.abs(cuts[:, None] - cuts) < side
    is_peak = np.where(is_near, gains, -np.inf).argmax(axis=1) == np.arange(len(cuts))
    return along[cuts[is_peak & (gains > 0)]]  # type: ignore[no-any-return]


def _log_scatter(columns: Array, is_first: Mask) -> Array:
    """For each window, the log-determinant of the residuals about a parabola for each cluster."""
    parts = columns * np.array([is_first, ~is_first])[..., None]
    sums = parts.swapaxes(2, 3) @ parts + 1e-9 * np.eye(columns.shape[2])
    explained = sums[..., 3:, :3] @ np.linalg.solve(sums[..., :3, :3], sums[..., :3, 3:])
    return np.linalg.slogdet(np.sum(sums[..., 3:, 3:] - explained, axis=0))[1]  # type: ignore[no-any-return]
