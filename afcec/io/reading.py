"""Points from a file: which columns count, and what to do about bad cells."""

import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from afcec._arrays import Array, Mask
from afcec._columns import UNITS, statement
from afcec.io import numbers
from afcec.io.block import Block
from afcec.io.columns import GroupColumn, find_column, numeric_columns
from afcec.io.options import ReadOptions, abridged, notify
from afcec.io.sources import Source, files_of, read_blocks
from afcec.io.values import Converter, RowCondition
from afcec.io.wide import Wide

# A last row is taken for sums if it is this close to those of at least this many cells.
_SUM_TOLERANCE, _FEWEST_SUMMED = 2e-3, 6


def read_points(
    source: Source,
    columns: Sequence[str | int] | None = None,
    *,
    drop_missing: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    where: str | Sequence[str] | None = None,
    footer: int | None = None,
    quote: str | None = None,
    date_format: str | None = None,
) -> pd.DataFrame:
    """Read points from text, a workbook, an array, Parquet, a point cloud, a mesh or an image.

    The format, and how text is laid out, are worked out from the content. What is set aside is
    reported as a warning, and what is truly ambiguous is an error that names the option to pass.

    Parameters
    ----------
    source : path or file object
        It may be packed. A folder gives the rows of all its files, and "-" is standard input.
    columns : sequence of str or int, optional
        Names, in any letter case, or positions from 0. By default, every numeric column but a row index.
        A column that is named here may hold dates or durations.
    drop_missing : bool, default=False
        Whether to leave out rows with a missing value, or a word such as "n.d." in place of a number.
        Otherwise they are an error.
    delimiter : str, optional
        One character, or "tab" or "space".
    decimal : {".", ","}, optional
    encoding : str, optional
        Such as "cp1250".
    header : int, optional
        The number of the line that holds the names, from 1, or 0 for none.
    sheet : str, optional
        The sheet of a workbook, or the array of an npz file.
    where : str or sequence of str, optional
        Conditions that a row must meet, such as ``"classification=13,14"`` or ``"z>20"``.
    footer : int, optional
        The number of rows to skip at the end. By default, those that are words or totals.
    quote : str, optional
        The character that encloses a cell, or "none".
    date_format : str, optional
        Such as ``"%d/%m/%Y"``.

    Returns
    -------
    DataFrame of floats
        Its index counts the data rows of the file from 0, so a dropped row leaves a gap.
    """
    columns = [columns] if isinstance(columns, str) else columns
    where = [where] if isinstance(where, str) else where
    options = ReadOptions(
        columns, drop_missing, delimiter, decimal, encoding, header, sheet, where, footer, quote, date_format
    )
    parts = list(read_parts(source, options))
    index = np.flatnonzero(np.concatenate([part.is_kept for part in parts]))
    return parts[0].as_frame(np.concatenate([part.points for part in parts]), index)


@attrs.frozen(eq=False)
class Part:
    """A block of a file, and the points that it gave."""

    block: Block
    is_kept: Mask
    names: Sequence[str]
    points: Array
    weights: Array | None
    known: dict[str, NDArray[Any]]  # by role. "groups" and "labels" are text, which is empty for no label.
    sides: dict[str, Array]  # of each coordinate that has censored cells: -1 below its value, and 1 above
    time_units: dict[str, str]
    decimal: str

    def as_frame(self, points: Array, index: Any = None) -> pd.DataFrame:
        """Points with these columns, in a table that remembers which of them were times."""
        frame = pd.DataFrame(points, index, list(self.names), copy=False)
        frame.attrs = {UNITS: self.time_units} if self.time_units else {}
        return frame

    def non_numeric(self) -> set[str]:
        """The coordinates that hold something other than a number, as a row that took no part may."""
        left_out = Block(self.block.cells[~self.is_kept], np.flatnonzero(~self.is_kept))
        return {*self.sides, *(n for n in self.names if np.isinf(left_out.numbers(n, self.decimal)).any())}

    def cells_to_write(self, as_floats: Collection[str]) -> pd.DataFrame:
        """The cells just as they came, but coordinates get a decimal point, or are written `as_floats`."""
        cells, mark = self.block.cells.copy(deep=False), self.decimal
        for name in (n for n in self.names if cells[n].dtype == object and n not in self.time_units):
            if name in as_floats:
                cells[name] = self.block.numbers(name, mark)
            elif mark == "," or self.block.plain(name) is None:
                written = [(isinstance(c, str) and numbers.plain(c.strip(), mark)) or c for c in cells[name]]
                cells[name] = pd.Series(written, cells.index, object)
        return cells


def read_parts(source: Source, options: ReadOptions) -> Iterator[Part]:
    """The points of a source, a block at a time. The first block decides the columns."""
    chosen, n_kept = None, 0
    for file in files_of(source):
        where = os.fspath(file) if isinstance(file, str | os.PathLike) and file != "-" else "the input"
        try:
            for block in read_blocks(file, source, options):
                chosen = chosen or _Choice(block, options)
                part = chosen.apply(block)
                n_kept += len(part.points)
                yield part
            if chosen:
                chosen.end_file()
        except (ImportError, FileNotFoundError, PermissionError, MemoryError, Warning):
            raise
        except ValueError as error:
            raise ValueError(f"Cannot read {where}: {error}") from None
        except Exception as error:  # Each format's library has its own errors for a damaged file.
            cause = f"{type(error).__name__}: {error}"
            raise ValueError(f"Cannot read {where}: it seems damaged ({cause}).") from error
    if not n_kept:
        problem = "no row meets --where" if options.where and chosen else "it has no complete row of numbers"
        raise ValueError(f"Cannot read {where}: {problem}.")
    if chosen:
        chosen.report()


class _Choice:
    """The columns that hold the coordinates, the weights and the groups, and the rows that are wanted."""

    def __init__(self, block: Block, options: ReadOptions) -> None:
        self._in_file = list(block.cells)
        self._wide = Wide(block, options) if options.wide else None
        if self._wide:
            block, options = self._wide.long(block), self._wide.options
        self.every_name = every = list(block.cells)
        self.options, self.converter = options, Converter(options)
        self.n_dropped, self._n_missing, self._placeholders = 0, Counter[str](), Counter[str]()
        self.weights = None if options.weights is None else find_column(options.weights, every)
        self.known = {role: find_column(column, every) for role, column in options.known.items()}
        self.groups = None if options.groups is None else GroupColumn(find_column(options.groups, every))
        # A blank label is left to the fit, so it is neither filled down nor missing.
        self.by = None if options.by is None else GroupColumn(find_column(options.by, every))
        self.conditions = [RowCondition.parse(text, every) for text in options.where or ()]
        # A file without names can give a saved model its columns only by their order.
        wanted = options.columns or (options.expected(every) if block.has_names else None)
        if wanted is None:
            selectors = [condition.column for condition in self.conditions if not condition.is_order]
            taken = self.weights, *self.known.values(), *(c.name for c in (self.groups, self.by) if c)
            as_limits = block.uncensored(every if options.takes_censored else ())[0]
            self.names = numeric_columns(as_limits, taken, selectors)
        else:
            self.names = [find_column(column, every) for column in wanted]
            if len(set(self.names)) < len(self.names):
                raise ValueError("--columns names one column twice.")
        if not self.names:
            raise ValueError(
                "it has no numeric column. If it should, pass --delimiter, --decimal or --header."
            )
        compared = [condition.column for condition in self.conditions if condition.is_order]
        self.converter.notice_times(block, [*(self.names if wanted else ()), *compared])
        units = self.converter.time_units
        self.time_units = {name: unit for name, unit in units.items() if name in self.names}
        if self.time_units:
            notify(statement(self.time_units))
        self._start_file()

    def report(self) -> None:
        """Say what became of the cells without a value."""
        if (groups := self.groups) and groups.n_filled:
            notify(f"Filled {groups.n_filled} blank cell(s) of {groups.name!r} with the name above.")
        if self.n_dropped:
            emptiest = self._n_missing.most_common(1)[0][0]
            notify(f"Dropped {self.n_dropped} row(s) with missing values, most of them in {emptiest!r}.")
        if self._placeholders:
            counted = [f"{cell!r} ({n})" for cell, n in self._placeholders.most_common()]
            notify(f"These cells were taken for missing values: {abridged(counted)}.")

    def _start_file(self) -> None:
        self._count, self._sums, self._last = 0, np.zeros(len(self.names)), (np.zeros(0), "")

    def end_file(self) -> None:
        """Refuse a last row that is the sum of the others. No word need say so."""
        last, place = self._last
        are_enough = self._count > 3 and (self._count - 1) * len(last) >= _FEWEST_SUMMED
        if are_enough and last.any() and np.allclose(self._sums - last, last, _SUM_TOLERANCE, 0):
            raise ValueError(
                f"{place} holds the sums of the rows above it. "
                "Pass --footer 1 to skip it, or --footer 0 to keep it."
            )
        self._start_file()

    def apply(self, block: Block) -> Part:
        if sorted(block.cells) != sorted(self._in_file):
            raise ValueError(f"its columns {list(block.cells)} are not the first file's, {self._in_file}.")
        if self._wide:
            block = self._wide.long(block)
        as_read = attrs.evolve(block, cells=block.cells[self.every_name])
        if self.groups:
            block = self.groups.filled_down(block)
        used = [*self.names, *self.known.values(), *([] if self.weights is None else [self.weights])]
        as_limits, sides = block.uncensored(self.names if self.options.takes_censored else ())
        table, is_wanted = self.converter.table(as_limits, used), np.ones(len(block.cells), bool)
        for condition in self.conditions:
            is_wanted &= condition.holds(block, self.converter)
        table[~is_wanted] = 0
        self._refuse_bad_cells(block, table, used)

        is_missing = np.isnan(table)
        known: dict[str, NDArray[Any]] = dict(zip(self.known, table.T[len(self.names) :], strict=False))
        if self.by:
            known["labels"] = np.array(self.by.names(block), object)
        for name, rows in zip(used, is_missing.T, strict=True):
            self._placeholders.update(map(str.strip, filter(numbers.is_placeholder, block.cells[name][rows])))
        if self.groups:
            known["groups"] = np.array(self.groups.names(block), object)
            used = [*used, self.groups.name]
            is_missing = np.column_stack([is_missing, is_wanted & (known["groups"] == "")])
        self._n_missing.update(dict(zip(used, is_missing.sum(axis=0).tolist(), strict=True)))
        self.n_dropped += int(is_missing.any(axis=1).sum())
        if self.n_dropped and not self.options.drop_missing:
            row, column = np.argwhere(is_missing)[0]
            place = block.place(row, used[column])
            raise ValueError(f"{place} has no value. Fill it in, or pass --drop-missing.")

        is_kept = is_wanted & ~is_missing.any(axis=1)
        points = table[is_kept, : len(self.names)]
        weights = None if self.weights is None else table[is_kept, -1]
        if block.delimiter is not None and self.options.footer is None and len(points):
            self._count, self._sums = self._count + len(points), self._sums + points.sum(axis=0)
            self._last = points[-1], f"{block.unit} {block.positions[is_kept][-1]}"
        known = {role: values[is_kept] for role, values in known.items()}
        sides = {name: own[is_kept] for name, own in sides.items()}
        decimal = self.converter.decimal or "."
        return Part(as_read, is_kept, self.names, points, weights, known, sides, self.time_units, decimal)

    def _refuse_bad_cells(self, block: Block, table: Array, used: list[str]) -> None:
        for row, column in np.argwhere(np.isinf(table))[:1].tolist():
            name = used[column]
            cell = str(block.cells[name].iloc[row]).strip()[:80]
            if numbers.is_censored(cell):
                raise ValueError(
                    f"{block.place(row, name)}: {cell!r} is a censored value, and leaving such values out "
                    f"biases a fit. Only the response of `afcec regress` may be one. Put a number in its "
                    f"place, or pass --where '{name}!={cell}' all the same."
                )
            is_word = numbers.is_placeholder(block.cells[name].iloc[row])
            is_droppable = is_word and np.isfinite(table[:, column]).any()
            remedy = "Pass --drop-missing to leave such rows out. Or mend it" if is_droppable else "Mend it"
            kind = "a time like the others" if name in self.time_units else "a finite number"
            if numbers.is_number(cell) and name not in self.time_units:
                kind += f", as the file's decimal mark is {self.converter.decimal or '.'}"
            raise ValueError(
                f"{block.place(row, name)}: {cell!r} is not {kind}. {remedy}, leave the column out with "
                "--columns, or say where the data is with --header and --footer."
            )
        if self.weights is not None and (is_negative := table[:, -1] < 0).any():
            place = block.place(int(is_negative.argmax()), self.weights)
            raise ValueError(f"{place}: a weight cannot be negative.")
