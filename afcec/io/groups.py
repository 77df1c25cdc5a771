"""The column that says which group a row is in."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import attrs
import pandas as pd

from afcec.io.block import Block


@attrs.define
class GroupColumn:
    """In a sheet, a name that is written once, as in a merged cell, stands for the blanks below it too."""

    name: str
    n_filled: int = 0
    _above: Any = None  # the last cell that had a name
    _last_text: str = ""
    _last_position: int = 0
    # These names are written row by row, so a blank below one is a missing value.
    _in_every_row: set[str] = attrs.Factory(set)

    def names(self, block: Block) -> list[str]:
        """Each row's group, or an empty string."""
        return list(map(_as_text, block.values(self.name)))

    def filled_down(self, block: Block) -> Block:
        """The next block, with those blanks filled."""
        if block.delimiter is None or block.cells.empty:
            return block
        if block.positions[0] <= self._last_position:  # Another file starts.
            self._above, self._last_text, self._in_every_row = None, "", set()
        texts, cells = self.names(block), block.values(self.name)
        self._in_every_row.update(text for text, below in pairwise([self._last_text, *texts]) if below)
        self._last_text, self._last_position = texts[-1], block.positions[-1]
        for row, text in enumerate(texts):
            if text:
                self._above = cells[row]
            elif self._above is not None and _as_text(self._above) not in self._in_every_row:
                cells[row] = self._above
                self.n_filled += 1
        column = pd.Series(cells, block.cells.index, object)
        return attrs.evolve(block, cells=block.cells.assign(**{self.name: column}))


def _as_text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()
