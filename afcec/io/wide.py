"""A wide table, with a column for each group's responses, as a long one with a row for each response."""

import re
from collections.abc import Collection

import attrs
import numpy as np
import pandas as pd

from afcec.io.block import Block, distinct_names
from afcec.io.columns import find_column, is_index, numeric_columns
from afcec.io.grid import is_statistic
from afcec.io.numbers import is_flag
from afcec.io.options import ReadOptions


class Wide:
    """The first column is the explanatory one, and the further numeric columns are stacked.

    `options` are those for reading the long table.
    """

    def __init__(self, block: Block, options: ReadOptions) -> None:
        every = list(block.cells)
        weights = None if options.weights is None else find_column(options.weights, every)
        known = {role: find_column(column, every) for role, column in options.known.items()}
        by = None if options.by is None else find_column(options.by, [*every, "group"])
        taken = [weights, by, *known.values()]
        if options.columns:
            first, *self._stacked = dict.fromkeys(find_column(column, every) for column in options.columns)
        else:
            first = _explanatory(block, taken, options.expected(every) or ())
            self._stacked = _responses(block, first, taken)
        if not self._stacked:
            raise ValueError(f"--wide needs columns of numbers after {first!r}. Choose them with --columns.")
        self._kept = [name for name in every if name not in self._stacked]
        self._response, self._group = distinct_names([options.wide, "group"], self._kept)
        self.options = attrs.evolve(
            options, columns=[first, self._response], groups=self._group, weights=weights, known=known, by=by
        )

    def long(self, block: Block) -> Block:
        """Groups may differ in length, so a cell without a value gives no row."""
        has_value = np.array([~np.isnan(block.numbers(name)) for name in self._stacked])
        columns, rows = np.nonzero(has_value)
        responses = block.cells[self._stacked].to_numpy(object)[rows, columns]
        cells = block.cells[self._kept].iloc[rows].reset_index(drop=True)
        cells[self._group] = pd.Series(np.array(self._stacked, object)[columns], dtype=object)
        cells[self._response] = pd.Series(responses, dtype=object)
        headings = {self._response: cells[self._group].tolist()}
        positions = block.positions[rows]
        return attrs.evolve(block, cells=cells, positions=positions, headings=headings, schema=None)


def _explanatory(block: Block, taken: Collection[str | None], in_formula: Collection[str]) -> str:
    """The first column that is neither a margin nor a row index."""
    for name in block.cells:
        values = block.numbers(name)
        is_unnamed = name.startswith(("Unnamed: ", "column "))
        if name in taken or (is_unnamed and (in_formula or np.isnan(values).all())):
            continue
        if is_unnamed and values[0] in (0, 1) and (values - values[0] == np.arange(len(values))).all():
            raise ValueError(
                "its first column could be a row index or the explanatory one. List the columns to use with "
                "--columns, the explanatory one first."
            )
        if is_unnamed or name in in_formula or not is_index(name, values, is_first=False):
            return str(name)
    raise ValueError("it has no explanatory column.")


def _responses(block: Block, first: str, taken: Collection[str | None]) -> list[str]:
    # A group that was mostly not detected is a group all the same.
    cells = block.cells.map(lambda cell: 0 if isinstance(cell, str) and is_flag(cell.strip()) else cell)
    further = numeric_columns(attrs.evolve(block, cells=cells), [first, *taken], ())
    for name in further:
        if is_statistic(name) or re.fullmatch(rf"{re.escape(first)}\.\d+", name):
            raise ValueError(
                f"the column {name!r} does not look like a group's responses. "
                f"List the columns to use with --columns, {first!r} first."
            )
    return further
