"""Writing files whole or not at all, and tables whose text stays text."""

from __future__ import annotations

import csv
import gzip
import io
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
_MARKUP = re.compile(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])")


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete."""
    if Path(path).exists() and not Path(path).is_file():  # A pipe or a device cannot be replaced.
        with open(path, "wb") as device:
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


def _as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return (
        f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
    )


def write_csv(stream: IO[str], frames: Iterable[pd.DataFrame], delimiter: str = ",") -> None:
    """Write the frames as one table."""
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    for number, frame in enumerate(frames):
        if not number:
            writer.writerow(map(_as_text, frame.columns))
        columns = [column.astype(object).where(column.notna(), "") for _, column in frame.items()]
        is_numeric = [dtype.kind in "iuf" for dtype in frame.dtypes]
        writer.writerows(
            zip(
                *(c if plain else map(_as_text, c) for c, plain in zip(columns, is_numeric, strict=True)),
                strict=True,
            )
        )


def write_table(path: Path, frames: Iterable[pd.DataFrame]) -> None:
    """Write CSV, or TSV if the name says so, gzipped if it ends in .gz."""
    suffixes = [suffix.lower() for suffix in path.suffixes]
    with atomic(path) as file:
        packed: Any = gzip.GzipFile(path.name, "wb", 3, file) if suffixes[-1:] == [".gz"] else file
        text = io.TextIOWrapper(packed, "utf-8", newline="")
        write_csv(text, frames, "\t" if ".tsv" in suffixes else ",")
        if text.detach() is not file:
            packed.close()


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
