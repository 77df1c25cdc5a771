"""Writing files whole or not at all, and tables whose text stays text and whose metadata is kept."""

from __future__ import annotations

import csv
import gzip
import io
import json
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
from afcec.io.options import notify

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_MARKUP = re.compile(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])")
# These list the input's columns, and would hide the new ones from the programs that go by them.
_SCHEMAS = (
    b"ARROW:schema",
    b"org.apache.spark.sql.parquet.row.metadata",
    b"parquet.avro.schema",
    b"avro.schema",
)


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
        problem = f"the folder {target.parent} does not exist."
        raise FileNotFoundError(f"Cannot write {os.fspath(path)}: {problem}") from None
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
    if not (isinstance(cell, str) and _FORMULA.match(cell)) or cell == "-":
        return cell
    from afcec.io.numbers import is_number  # It needs numpy, which `afcec --help` must not wait for.

    return cell if is_number(cell.strip(" ")) else f"'{cell}"


def _cells(column: pd.Series) -> Iterable[Any]:
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:
        texts = column.to_numpy("f4", na_value=float("nan")).astype(str)  # Its own digits, not a double's.
        return ("" if text == "nan" else text for text in texts)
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

    columns = []
    for name, column in frame.items():
        cells = [text(name), *map(text, column.astype(object).where(column.notna(), ""))]
        width, is_numeric = max(3, *map(len, cells)), column.dtype.kind in "iuf"
        heading, *body = (cell.rjust(width) if is_numeric else cell.ljust(width) for cell in cells)
        columns.append([heading, "-" * (width - 1) + (":" if is_numeric else "-"), *body])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))


def shared_metadata(inputs: Sequence[Any]) -> dict[bytes, bytes]:
    """What is true of one table that has the rows of all these Arrow schemas, and more columns."""
    each = [{k: v for k, v in (own.metadata or {}).items() if k not in _SCHEMAS} for own in inputs]
    if len(each) < 2:
        return each[0] if each else {}
    for metadata in each:
        metadata.pop(b"pandas", None)  # It describes one file's index.
        if b"geo" in metadata:
            metadata[b"geo"] = _without_extent(metadata[b"geo"])
    shared = {key: value for key, value in each[0].items() if all(own.get(key) == value for own in each)}
    if differing := set().union(*each) - shared.keys():
        listing = ", ".join(repr(key.decode(errors="replace")) for key in sorted(differing))
        notify(f"The input's files differ in the metadata {listing}, so that is left out.")
    return shared


def with_metadata(schema: Any, metadata: dict[bytes, bytes], old_fields: Iterable[Any]) -> Any:
    """A schema that starts with the `old_fields`, with their metadata and the table's."""
    for position, old in enumerate(old_fields):
        if old.metadata:
            schema = schema.set(position, schema.field(position).with_metadata(old.metadata))
        if old.name != schema.names[position]:  # pandas would give its type to the column that took its name.
            metadata = {key: value for key, value in metadata.items() if key != b"pandas"}
    return schema.with_metadata(metadata)


def _without_extent(geo: bytes) -> bytes:
    """GeoParquet's metadata, less what is true only of one file's rows."""
    description = json.loads(geo)
    for column in description["columns"].values():
        column.pop("bbox", None)
        column["geometry_types"] = []
    return json.dumps(description, sort_keys=True).encode()
