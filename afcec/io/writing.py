"""Writing files whole or not at all, and tables whose text stays text."""

from __future__ import annotations

import csv
import gzip
import io
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import chain
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from afcec._optional import require
from afcec.io.metadata import shared_metadata, with_metadata
from afcec.io.numbers import is_number

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_MARKUP = re.compile(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])")


def _descriptor(path: str | os.PathLike[str]) -> int | None:
    """The number of the open file that a name such as /dev/stdout stands for."""
    name = os.path.abspath(path)
    found = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", name)
    return int(found[1]) if found else {"/dev/stdout": 1, "/dev/stderr": 2}.get(name)


def is_device(path: str | os.PathLike[str]) -> bool:
    """Whether a path is written to as it is, and not replaced."""
    return _descriptor(path) is not None or (Path(path).exists() and not Path(path).is_file())


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete."""
    # A pipe or a device cannot be replaced. Nor can a file that the shell has opened, as for ``>> log``.
    if is_device(path):
        sys.stdout.flush()
        number = _descriptor(path)
        with open(path if number is None else os.dup(number), "wb") as device:
            yield device
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except FileNotFoundError:
        raise FileNotFoundError(
            f"Cannot write {os.fspath(path)}: the folder {target.parent} does not exist."
        ) from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def packed(path: Path) -> Iterator[Any]:
    """An `atomic` file, which is gzipped if its name ends in .gz."""
    with atomic(path) as file:
        is_packed = path.suffix.lower() == ".gz"
        with gzip.GzipFile(path.name, "wb", 3, file) if is_packed else nullcontext(file) as stream:
            yield stream


def ending_of(path: Path) -> str:
    """The ending that names a file's format, which .gz does not."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(cell, bytes):
        return cell.hex()
    is_formula = (
        isinstance(cell, str) and _FORMULA.match(cell) and not is_number(cell.strip(" ")) and cell != "-"
    )
    return f"'{cell}" if is_formula else cell


def _cells(column: pd.Series) -> Iterable[Any]:
    if (
        column.dtype.kind == "f" and column.dtype.itemsize == 4
    ):  # Its own shortest digits, and not a double's.
        return (
            "" if text == "nan" else text for text in column.to_numpy("f4", na_value=float("nan")).astype(str)
        )
    cells = column.astype(object).where(column.notna(), "")
    return cells if column.dtype.kind in "iuf" else map(_as_text, cells)


def write_csv(stream: IO[str], frames: Iterable[pd.DataFrame], delimiter: str = ",") -> None:
    """Write the frames as one table."""
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    for number, frame in enumerate(frames):
        if not number:
            writer.writerow(map(_as_text, frame.columns))
        writer.writerows(zip(*(_cells(column) for _, column in frame.items()), strict=True))


def write_parquet(file: IO[bytes], frames: Iterable[pd.DataFrame], schemas: Sequence[Any] = ()) -> None:
    """Write the frames as one table, with the metadata of `schemas`. A column of mixed cells becomes text."""
    arrow, parquet = (require(name, "formats", "Writing Parquet") for name in ("pyarrow", "pyarrow.parquet"))

    def array(column: pd.Series) -> Any:
        try:
            found = arrow.array(column)
        except (arrow.ArrowException, OverflowError):
            found = arrow.array(column.astype(str).where(column.notna(), None))
        return found.cast(arrow.string()) if found.type == arrow.null() else found

    tables = (arrow.table({name: array(column) for name, column in frame.items()}) for frame in frames)
    metadata = shared_metadata(schemas)
    first = next(tables)
    schema = with_metadata(first.schema, metadata, schemas[0] if schemas else ())
    with parquet.ParquetWriter(file, schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


def write_table(path: Path, frames: Iterable[pd.DataFrame], schemas: Sequence[Any] = ()) -> None:
    """Write CSV, or TSV or Parquet if the name says so."""
    with packed(path) as file:
        if ending_of(path) == ".parquet":
            return write_parquet(file, frames, schemas)
        text = io.TextIOWrapper(file, "utf-8", newline="")
        write_csv(text, frames, "\t" if ".tsv" in map(str.lower, path.suffixes) else ",")
        text.detach()
    return None


def as_markdown(frame: pd.DataFrame) -> str:
    """The table in Markdown, aligned so that it also reads as plain text."""

    def text(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.2f}" if abs(value) >= 100 else f"{value:.4g}"
        return _MARKUP.sub(r"\\\g<0>", " ".join(str(value).split()))

    columns = [
        [text(name), *map(text, column.astype(object).where(column.notna(), ""))]
        for name, column in frame.items()
    ]
    is_numeric = [dtype.kind in "iuf" for dtype in frame.dtypes]
    for column, right in zip(columns, is_numeric, strict=True):
        width = max(3, *map(len, column))
        column[:] = [cell.rjust(width) if right else cell.ljust(width) for cell in column]
        column.insert(1, "-" * (width - 1) + (":" if right else "-"))
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
