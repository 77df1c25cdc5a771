"""From rows of text cells, as a CSV file or a worksheet holds them, to a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, islice, starmap

import numpy as np
import pandas as pd

from afcec.io import numbers
from afcec.io.block import ROWS, Block, plain_floats
from afcec.io.header import Row, Shape
from afcec.io.options import ReadOptions

# The rows from which a file's layout is judged.
HEAD = 1000


def blocks_of(rows: Iterator[Row], options: ReadOptions, unit: str, delimiter: str = ",") -> Iterator[Block]:
    """Find the header and the data among the rows, and yield the data."""
    rows = (row for row in rows if "".join(row[1]).strip())
    head = list(islice(rows, HEAD + (options.header or 0)))
    shape = Shape([(line, [cell.strip() for cell in cells]) for line, cells in head], options.header)
    data, decimal = chain(head[shape.start :], rows), options.decimal
    while chunk := list(islice(data, ROWS)):
        if not (chunk := [row for row in chunk if not shape.is_comment(row[1])]):
            continue
        lines = np.array([line for line, _ in chunk])
        columns = list(zip(*starmap(shape.fitted, chunk), strict=True))
        decimal = decimal or _decimal_mark(columns, lines, unit, delimiter)
        cells = {
            name: _written_plainly(column, decimal or ".")
            for name, column in zip(shape.names, columns, strict=True)
        }
        yield Block(pd.DataFrame(cells, dtype=object), lines, unit, has_names=shape.has_names)


def _decimal_mark(columns: list[tuple[str, ...]], lines: np.ndarray, unit: str, delimiter: str) -> str | None:
    mark, doubtful = numbers.decimal_mark(cell.strip() for column in columns for cell in column[:HEAD])
    if mark is None:
        mark, doubtful = numbers.decimal_mark(cell.strip() for column in columns for cell in column)
    # A lone point is a decimal point, except in a file whose semicolons hint at the other habit.
    if mark is None and doubtful and ("," in doubtful or delimiter == ";"):
        row = min(i for column in columns for i, cell in enumerate(column) if cell.strip() == doubtful)
        raise ValueError(
            f"{doubtful!r} on {unit} {lines[row]} could have a decimal mark or a thousands separator. "
            "Pass --decimal '.' or --decimal ',' to say which is the decimal mark."
        )
    return mark or (doubtful and ".")


def _written_plainly(column: Sequence[str], decimal: str) -> Sequence[str]:
    if decimal == "." and plain_floats(column) is not None:
        return column
    cells = [cell.strip() for cell in column]
    written = [numbers.plain(cell, decimal) for cell in cells]
    if 2 * sum(map(bool, written)) < len(cells) - sum(map(numbers.is_missing, cells)):
        return column
    # A number with the other decimal mark must not pass for one of the file's own.
    flaw = f" (the file's decimal mark is {decimal})"
    return [
        number or cell + flaw * numbers.is_number(cell) for number, cell in zip(written, cells, strict=True)
    ]
