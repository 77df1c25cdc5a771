"""The smooth curves of a manifold that has none on record, such as a thick ring."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from afcec._arrays import Array, rows_by_group
from afcec.geometry.atoms import curves_among
from afcec.geometry.flanks import with_clear_flanks
from afcec.geometry.pieces import Piece
from afcec.geometry.tubes import Tube

# The share of a manifold's points that its curves must hold.
MOST = 0.9


def tubes_through(pieces: Sequence[Piece]) -> list[Tube]:
    """Those of some pieces, or none if they are a surface, a blob or a filled shape."""
    X: Array = np.vstack([piece.points for piece in pieces])
    members = rows_by_group(np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces]))
    seeds = [(rows, piece) for rows, piece in zip(members, pieces, strict=True) if piece.dim == 1]
    if X.shape[1] < 2 or 2 * sum(len(rows) for rows, _ in seeds) < len(X):
        return []
    curves = [curve for curve in curves_among(X, np.arange(len(X)), seeds, 0) if curve.tube.is_slender]
    curves = list(with_clear_flanks(X, curves))
    return [tube for tube, _ in curves] if sum(len(rows) for _, rows in curves) >= MOST * len(X) else []
