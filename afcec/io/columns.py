"""Which of a file's columns are the coordinates, and which says what group a row is in."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any

import attrs
import numpy as np
import pandas as pd

from afcec._arrays import Array
from afcec.io.block import Block, text_of
from afcec.io.options import notify

_COUNTER = re.compile(r"index|level_0|row|rownames|row\.names|\.\.\.1|#|no\.?|nr\.?", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(?i:(object|point|record|row|[fogu]|.*[\W_])?id(_\d*)?)|.*[a-z]I[Dd]")
# pypcd4's name for normal[1] is normal__0001, and scripts and saved models may use that.
_NUMBERED_ITEM = re.compile(r"__0*(\d+)$")


def find_column(wanted: str | int, names: Sequence[str]) -> str:
    """A column by name in any case, by an int that counts from 0, or by digits that count from 1."""
    if isinstance(wanted, str):
        for matches in (
            [n for n in names if n == wanted],
            [n for n in names if n.casefold() == wanted.strip().casefold()],
            [n for n in names if n == _NUMBERED_ITEM.sub(r"[\1]", wanted)],
        ):
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise ValueError(
                    f"{wanted!r} could be {' or '.join(map(repr, matches))}. Match the letter case."
                )
        if wanted.strip().isdecimal() and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
    elif -len(names) <= wanted < len(names):
        return names[wanted]
    listing = ", ".join(f"{i} {name!r}" for i, name in enumerate(names[:40], isinstance(wanted, str)))
    raise ValueError(f"there is no column {wanted!r}. The columns are: {listing}.")


def is_index(name: str, values: Array, is_first: bool) -> bool:
    """Whether a column is the row index or the key that pandas, R or a database leaves."""
    if name.startswith(("__index_level_", "Unnamed: 0")) or (is_first and name.startswith("Unnamed: ")):
        return True
    if _IDENTIFIER.fullmatch(name):
        return bool((values[np.isfinite(values)] % 1 == 0).all())
    may_count = _COUNTER.fullmatch(name) and np.isfinite(values).all()
    return bool(may_count and (np.diff(values[:1000]) == 1).all())


def numeric_columns(block: Block, taken: Collection[str | None], selectors: Collection[str]) -> list[str]:
    """The columns that are coordinates by default. A notice names the others, unless they are `taken`."""
    names, aside, every = list[str](), list[str](), list(block.cells)
    for name in (name for name in every if name not in taken):
        if block.preferred is not None and name not in block.preferred:
            aside.append(repr(name))
            continue
        values = block.numbers(name)
        n_numbers, n_others = np.isfinite(values).sum(), np.isinf(values).sum()
        if not n_numbers and not n_others and name.startswith(("Unnamed: ", "column ")):
            continue
        if name in block.keys or (name in selectors and block.preferred is None):
            reason = "it selects rows" if name in selectors else "a folder's name"
            aside.append(f"{name!r} ({reason})")
        elif n_numbers < max(n_others, 1):
            aside.append(f"{name!r} ({'text' if n_others else 'empty'})")
        elif is_index(name, values, is_first=not (names or aside)):
            aside.append(f"{name!r} (a row index)")
        elif name == "label" == every[-1] and names and not n_others:
            aside.append("'label' (earlier labels)")
        else:
            names.append(name)
    if aside and names:
        notify(f"Set aside: {', '.join(aside)}. Use --columns to choose otherwise.")
    return names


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
        return list(map(text_of, block.values(self.name)))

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
            elif self._above is not None and text_of(self._above) not in self._in_every_row:
                cells[row] = self._above
                self.n_filled += 1
        column = pd.Series(cells, block.cells.index, object)
        return attrs.evolve(block, cells=block.cells.assign(**{self.name: column}))
