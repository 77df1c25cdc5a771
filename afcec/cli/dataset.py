"""The input of a command: its points, and its rows again for the labels file."""

import csv
import dataclasses
import io
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd
from tqdm import tqdm

from afcec._arrays import Array, spread_evenly
from afcec.cli.options import Reading, as_number
from afcec.cli.outputs import notice
from afcec.estimators.large import needing_room
from afcec.io.block import distinct_names
from afcec.io.options import ReadingNotice, ReadOptions
from afcec.io.reading import Part, read_parts
from afcec.io.scans import ENDINGS, Scan
from afcec.io.sources import Source, contents_of
from afcec.io.writing import ending_of, write_table
from afcec.regression.rows import Censoring

# A longer input is kept on disk, and read a second time for the labels.
MOST_ROWS_IN_MEMORY = 500_000
_MOST_ROWS_DRAWN = 200_000
# Not every word for a missing number, since "none" and "-" may name a treatment.
_UNLABELLED = {"", "-1", "-1.0", "NA", "#N/A", "NaN", "nan"}


class Dataset:
    """Points from a file. `options` are those of `ReadOptions` that are not among the reading flags."""

    def __init__(self, file: str, reading: Reading, quiet: bool, **options: Any) -> None:
        columns = reading.columns and [name for text in reading.columns for name in next(csv.reader([text]))]
        settings: dict[str, Any] = dataclasses.asdict(reading) | {"columns": columns}
        self._options, self._quiet = ReadOptions(**settings, **options), quiet
        self._source: str | bytes = file
        if file == "-":
            self._source = sys.stdin.buffer.read()
        elif Path(file).exists() and not (Path(file).is_file() or Path(file).is_dir()):  # Such as a pipe.
            self._source = Path(file).read_bytes()
        self._parts: list[Part] | None = []
        self._schemas: list[Any] = []  # one for each Parquet file
        points, weights = _Spool(), _Spool()
        kept, sides, known = [], [], defaultdict(list)
        for part in self._read("reading"):
            self.names, self.has_names = list(part.names), part.block.has_names
            points.add(part.points)
            if part.weights is not None:
                weights.add(part.weights)
            for role, values in part.known.items():
                known[role].append(values)
            sides.append((len(part.points), part.sides))
            schema = part.block.schema
            if schema is not None and not (self._schemas and self._schemas[-1] is schema):
                self._schemas.append(schema)
            kept.append(part.is_kept)
            is_too_long = sum(map(len, kept)) > MOST_ROWS_IN_MEMORY
            self._parts = None if self._parts is None or is_too_long else [*self._parts, part]
        self.X, self._is_kept = part.as_frame(points.finish()), np.concatenate(kept)
        self._decimal = part.decimal
        among = f" of {len(self._is_kept):,}" * (len(self.X) < len(self._is_kept))
        notice(f"Read {len(self.X):,}{among} rows, with the columns {', '.join(map(repr, self.names))}.")
        self.weights = weights.finish() if weights.n_rows else None
        self._known = {role: np.concatenate(pieces) for role, pieces in known.items()}
        self.groups = self._known.pop("groups", None)
        self.labels = _as_labels(self._known.pop("labels"), self.groups) if "labels" in known else None
        censored = {name for _, own in sides for name in own}
        self._sides = {
            name: np.concatenate([own.get(name, np.zeros(n)) for n, own in sides]) for name in censored
        }

    def known(self, response: str | None, rows: Any = slice(None)) -> dict[str, Any]:
        """The sigma, trials and limits of some rows, for a regression. Only its response may be censored."""
        known: dict[str, Any] = {role: values[rows] for role, values in self._known.items()}
        for name, sides in self._sides.items():
            if name == response:
                known["limits"] = Censoring(sides[rows])
            elif sides.any():
                raise ValueError(
                    f"The column {name!r} has censored values such as <0.5, and only a response may. "
                    "Put numbers in their place, or leave those rows out with --where."
                )
        return known

    @property
    def to_draw(self) -> pd.DataFrame:
        """As many of the points as a picture can show."""
        return self.X.iloc[spread_evenly(len(self.X), _MOST_ROWS_DRAWN)]

    def drawn(self, response: str | None) -> dict[str, Any]:
        """All that is known of those points, as `plot` takes it."""
        rows, members = self.to_draw.index, {"groups": self.groups, "labels": self.labels}
        given = {name: column[rows] for name, column in members.items() if column is not None}
        return given | self.known(response, rows)

    def _read(self, purpose: str) -> Iterator[Part]:
        with tqdm(desc=purpose, unit=" rows", unit_scale=True, delay=1, disable=self._quiet) as bar:
            for part in read_parts(self._reopened(), self._options):
                yield part
                bar.update(len(part.is_kept))

    def write(self, path: Path, **added: Any) -> None:
        """Write every input row with more columns, in the format that the name says."""
        if (ending := ending_of(path)) not in ENDINGS:
            return write_table(path, self.with_columns(added, is_typed=ending == ".parquet"), self._schemas)
        frames = partial(self.with_columns, {}, is_typed=True)
        scan = Scan(contents_of(self._reopened()), frames, self.names, self._decimal)
        return scan.write(path, added, self._is_kept)

    def _reopened(self) -> Source:
        return io.BytesIO(self._source) if isinstance(self._source, bytes) else self._source

    def with_columns(self, added: Mapping[str, Any], *, is_typed: bool = False) -> Iterator[pd.DataFrame]:
        """Every input row with more columns, which are empty for a row that was dropped."""
        done, as_floats = 0, set(self.names if is_typed else ())
        with warnings.catch_warnings(action="ignore", category=ReadingNotice):
            # A column must have one type in every block.
            if is_typed and (self._sides or not self._is_kept.all()):
                for part in self._parts or self._read("checking types"):
                    as_floats -= part.non_numeric()
            for part in self._parts or self._read("writing labels"):
                rows, done = slice(done, done + len(part.points)), done + len(part.points)
                source = np.where(part.is_kept, part.is_kept.cumsum() - 1, -1)
                # An input column that has the name of a new one gives way, but is kept.
                cells = part.cells_to_write(as_floats)
                cells.columns = distinct_names(cells, added)
                for name, values in added.items():
                    cells[name] = pd.array(np.asarray(values[rows])).take(source, allow_fill=True)
                yield cells


def _check_labels(texts: Any, groups: Any) -> None:
    """Refuse a column with no labels, or one whose blanks may mean "as above" rather than "unknown"."""
    names = texts[texts != ""]
    if not len(names):
        raise ValueError("The --by column is empty. Fill it in, or leave the flag out.")
    has_gaps = len(names) < len(texts) if groups is None else set(groups[texts != ""]) != set(groups)
    is_written_at_changes = texts[0] != "" and (names[1:] != names[:-1]).all()
    if has_gaps and is_written_at_changes and _UNLABELLED.isdisjoint(names):
        raise ValueError(
            f"In the --by column, {names[0]!r} is followed by blanks, as in merged cells. If they are "
            f"{names[0]!r} too, fill them in. If their curve is unknown, write -1 in them."
        )


def _as_labels(texts: Any, groups: Any) -> Any:
    """Names that are all different numbers are taken for those, so that they sort as users expect."""
    _check_labels(texts, groups)
    numbers = {name: as_number(name) for name in set(texts) - _UNLABELLED}
    n_distinct = len({number for number in numbers.values() if not isinstance(number, str)})
    meanings = dict.fromkeys(_UNLABELLED, "") | (numbers if n_distinct == len(numbers) else {})
    return np.array([meanings.get(text, text) for text in texts], object)


@attrs.define
class _Spool:
    """Rows that pile up in memory, and move to a temporary file once there are many."""

    n_rows: int = 0
    _pending: list[Array] = attrs.Factory(list)
    _file: Any = None
    _row_shape: tuple[int, ...] = ()

    def add(self, rows: Array) -> None:
        self._pending.append(rows)
        self.n_rows, self._row_shape = self.n_rows + len(rows), rows.shape[1:]
        if self.n_rows > MOST_ROWS_IN_MEMORY:
            with needing_room():
                self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                self._file.writelines(array.tobytes() for array in self._pending)
                self._file.flush()
            self._pending.clear()

    def finish(self) -> Array:
        if self._file is None:
            return np.concatenate(self._pending)
        with self._file:
            return np.memmap(self._file, np.float64, "r", shape=(self.n_rows, *self._row_shape))
