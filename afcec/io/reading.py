"""Points from a file: which columns count, and what to do about bad cells."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from afcec._arrays import Array, Mask
from afcec.io.block import Block
from afcec.io.formats import Source, read_blocks
from afcec.io.options import ReadOptions, notify

_MAYBE_INDEX = re.compile(r"index|level_0|id|row|rownames|row\.names|\.\.\.1|#|no\.?", re.IGNORECASE)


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
) -> pd.DataFrame:
    """Read points from text, a workbook, Parquet, npy, XYZ, PLY, LAS or an image.

    The format, and how text is laid out, are worked out from the content. What is set aside is
    reported as a warning, and what is truly ambiguous is an error that names the option to pass.

    Parameters
    ----------
    source : path or file object
        It may be gzipped. A folder gives the rows of all its files, and "-" is standard input.
    columns : sequence of str or int, optional
        Names, in any letter case, or positions from 0. By default, every numeric column but a row index.
    drop_missing : bool, default=False
        Whether to leave out rows with a missing value. Otherwise they are an error.
    delimiter, decimal, encoding : str, optional
    header : int, optional
        The number of the line that holds the names, from 1, or 0 for none.
    sheet : str, optional

    Returns
    -------
    DataFrame of floats
        Its index counts the data rows of the file from 0, so a dropped row leaves a gap.
    """
    options = ReadOptions(
        [columns] if isinstance(columns, str) else columns,
        None,
        drop_missing,
        delimiter,
        decimal,
        encoding,
        header,
        sheet,
    )
    parts = list(read_parts(source, options))
    index = np.flatnonzero(np.concatenate([part.is_kept for part in parts]))
    return pd.DataFrame(np.concatenate([part.points for part in parts]), index, list(parts[0].names))


@attrs.frozen(eq=False)
class Part:
    """A block of a file, and the points that it gave."""

    cells: pd.DataFrame
    is_kept: Mask
    names: Sequence[str]
    points: Array
    weights: Array | None
    groups: NDArray[Any] | None
    has_names: bool  # False if the names are made up


def files_of(source: Source) -> Sequence[Source]:
    """A source itself, or the files of a folder in the order of their names."""
    if not (isinstance(source, str | os.PathLike) and Path(source).is_dir()):
        return [source]
    # Spark and Dask leave their bookkeeping beside the data, under such names.
    files = [
        path for path in Path(source).iterdir() if path.is_file() and not path.name.startswith((".", "_"))
    ]
    if not files:
        raise ValueError(f"The folder {os.fspath(source)} holds no files.")
    return sorted(files, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name))


def read_parts(source: Source, options: ReadOptions) -> Iterator[Part]:
    """The points of a source, a block at a time. The first block decides the columns."""
    chosen, n_kept, n_dropped = None, 0, 0
    for file in files_of(source):
        where = os.fspath(file) if isinstance(file, str | os.PathLike) and file != "-" else "the input"
        try:
            for block in read_blocks(file, options):
                chosen = chosen or _Choice(block, options)
                part = chosen.apply(block)
                n_kept, n_dropped = n_kept + len(part.points), n_dropped + len(part.cells) - len(part.points)
                yield part
        except (ImportError, FileNotFoundError, PermissionError, MemoryError, Warning):
            raise
        except ValueError as error:
            raise ValueError(f"Cannot read {where}: {error}") from None
        except Exception as error:  # Each format's library has its own errors for a damaged file.
            raise ValueError(
                f"Cannot read {where}: it seems damaged ({type(error).__name__}: {error})."
            ) from error
    if not n_kept:
        raise ValueError(f"Cannot read {where}: it has no complete row of numbers.")
    if n_dropped and chosen:
        notify(f"Dropped {n_dropped} row(s) with missing values, most of them in {chosen.emptiest!r}.")


def find_column(wanted: str | int, names: Sequence[str]) -> str:
    """A column by name in any case, by an int that counts from 0, or by digits that count from 1."""
    if isinstance(wanted, str):
        for matches in (
            [n for n in names if n == wanted],
            [n for n in names if n.casefold() == wanted.strip().casefold()],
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


def _is_index(name: str, values: Array, is_first: bool) -> bool:
    """Whether a column is the row index that pandas, R or a database leaves."""
    if name.startswith(("__index_level_", "Unnamed: 0")) or (is_first and name.startswith("Unnamed: ")):
        return True
    return bool(_MAYBE_INDEX.fullmatch(name) and (np.diff(values[:1000]) == 1).all())


class _Choice:
    """The columns that hold the coordinates, the weights and the groups."""

    def __init__(self, block: Block, options: ReadOptions) -> None:
        self._n_missing: Counter[str] = Counter()
        self.every_name, self.drop_missing = list(block.cells), options.drop_missing
        self.weights = None if options.weights is None else find_column(options.weights, self.every_name)
        self.groups = None if options.groups is None else find_column(options.groups, self.every_name)
        # A file without names can give a saved model its columns only by their order.
        wanted = options.columns or (options.expected(self.every_name) if block.has_names else None)
        if wanted is None:
            self.names = self._numeric_columns(block)
        else:
            self.names = [find_column(column, self.every_name) for column in wanted]
            if len(set(self.names)) < len(self.names):
                raise ValueError("--columns names one column twice.")
        if not self.names:
            raise ValueError(
                "it has no numeric column. If it should, pass --delimiter, --decimal or --header."
            )

    @property
    def emptiest(self) -> str:
        return self._n_missing.most_common(1)[0][0]

    def _numeric_columns(self, block: Block) -> list[str]:
        names: list[str] = []
        aside = []
        for name in self.every_name:
            values, is_bad = block.numbers(name)
            n_numbers = np.isfinite(values).sum()
            if name in (self.weights, self.groups) or (
                not n_numbers and not is_bad.any() and name.startswith(("Unnamed: ", "column "))
            ):
                continue
            if block.preferred is not None and name not in block.preferred:
                aside.append(repr(name))
            elif _is_index(name, values, is_first=not (names or aside)):
                aside.append(f"{name!r} (a row index)")
            elif name == "label" == self.every_name[-1] and names and not is_bad.any():
                aside.append("'label' (earlier labels)")
            elif n_numbers < max(is_bad.sum(), 1):
                aside.append(f"{name!r} ({'text' if is_bad.any() else 'empty'})")
            else:
                names.append(name)
        if aside and names:
            notify(f"Set aside: {', '.join(aside)}. Use --columns to choose otherwise.")
        return names

    def apply(self, block: Block) -> Part:
        if sorted(block.cells) != sorted(self.every_name):
            raise ValueError(f"its columns {list(block.cells)} are not the first file's, {self.every_name}.")
        used = self.names + ([] if self.weights is None else [self.weights])
        table = np.empty((len(block.cells), len(used)))
        for i, name in enumerate(used):
            table[:, i], is_bad = block.numbers(name)
            if is_bad.any():
                row = int(is_bad.argmax())
                cell = str(block.cells[name].iloc[row])[:80]
                raise ValueError(
                    f"{block.place(row, name)}: {cell!r} is not a finite number. Mend it, leave the column "
                    "out with --columns, or say which line is the header with --header."
                )
        is_missing, groups = np.isnan(table), None
        if self.groups is not None:
            cells = block.cells[self.groups]
            groups = cells.astype(str).str.strip().where(cells.notna(), "").to_numpy(object)
            used, is_missing = [*used, self.groups], np.column_stack([is_missing, groups == ""])
        self._n_missing.update(dict(zip(used, is_missing.sum(axis=0).tolist(), strict=True)))
        is_kept: Any = ~is_missing.any(axis=1)
        if not self.drop_missing and not is_kept.all():
            row, column = np.argwhere(is_missing)[0]
            raise ValueError(
                f"{block.place(row, used[column])} has no value. Fill it in, or pass --drop-missing."
            )
        if self.weights is not None and (table[:, -1] < 0).any():
            raise ValueError(
                f"{block.place(int((table[:, -1] < 0).argmax()), self.weights)}: a weight cannot be negative."
            )
        table = table[is_kept]
        weights = None if self.weights is None else table[:, -1]
        return Part(
            block.cells[self.every_name],
            is_kept,
            self.names,
            table[:, : len(self.names)],
            weights,
            None if groups is None else groups[is_kept],
            block.has_names,
        )
