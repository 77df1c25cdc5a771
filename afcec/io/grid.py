"""From rows of cells, as a CSV file or a worksheet holds them, to a table. Every row is accounted for."""

import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice, starmap
from typing import Any

import numpy as np
import pandas as pd

from afcec.io.block import ROWS, Block, text_of
from afcec.io.header import Row, TableLayout
from afcec.io.options import ReadOptions, abridged, notify

# The rows from which a file's layout is judged, and the most that a footer can have.
HEAD, _FOOT = 1000, 200
# A word in this share of the rows is a category.
_CATEGORY = 0.3

_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|razem|итого|合計|合计|总计)\W*",
    re.IGNORECASE,
)
_STATISTIC = re.compile(r"(mean|average|avg|median|st\.? ?dev|count|mittelwert|moyenne)\W*", re.IGNORECASE)
# These can be names too, so they count only beside one of the others.
_MAYBE_STATISTIC = re.compile(r"(min|max)(imum)?\W*|n|sd|std|\d\d%", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+")
_SPREAD = re.compile(r"sd|std(ev|err)?|sem?|r?cv|rsd|dev(iation)?|err(or)?|var(iance)?", re.IGNORECASE)


def is_statistic(name: str) -> bool:
    """Whether a column's name says that it sums up others."""
    words = [name, *(word for word in _WORD.findall(name.replace(".", "")) if word.lower() != "count")]
    has_word = any(pattern.fullmatch(word) for pattern in (_STATISTIC, _SPREAD) for word in words)
    return has_word or bool(_TOTAL.fullmatch(name))


def _as_text(cells: list[Any]) -> list[str]:
    return list(map(text_of, cells))


def blocks_of(rows: Iterable[Row], options: ReadOptions, unit: str, delimiter: str) -> Iterator[Block]:
    """Find the header, the data and any footer among the rows, and yield the data."""
    rows = (row for row in rows if row[1] and (text_of(row[1][0]) or any(map(text_of, row[1]))))
    head = list(islice(rows, HEAD + (options.header or 0)))
    is_whole = len(head) < HEAD and options.footer
    judged = head[: -(options.footer or 0)] if is_whole else head
    shape = TableLayout([(line, _as_text(cells)) for line, cells in judged], options.header, delimiter == " ")
    skipped = list(shape.skipped)
    body = _without_remarks(chain(head[shape.start :], rows), shape, skipped)
    data = _without_footer(body, shape, options, skipped)
    while chunk := list(islice(data, ROWS)):
        columns = zip(*starmap(shape.fitted, chunk), strict=True)
        cells = pd.DataFrame(dict(zip(shape.names, columns, strict=True)), dtype=object)
        block = Block(cells, np.array([line for line, _ in chunk]), unit, None, shape.has_names, delimiter)
        if options.footer is None:
            _refuse_subtotals(block, shape)
        yield block
    if skipped:
        listed = abridged(sorted(skipped))
        notify(f"Skipped {len(skipped)} {unit}(s) that are not data: {listed}. See --header and --footer.")


def _without_remarks(rows: Iterable[Row], shape: TableLayout, skipped: list[int]) -> Iterator[Row]:
    for line, cells in rows:
        may_be_comment = isinstance(cells[0], str) and cells[0].lstrip()[:1] in "#%/`"
        if may_be_comment and shape.is_comment(_as_text(cells)):
            skipped.append(line)
        else:
            yield line, cells


def _without_footer(
    rows: Iterable[Row], shape: TableLayout, options: ReadOptions, skipped: list[int]
) -> Iterator[Row]:
    """The last rows wait until the end shows which of them are words, or totals."""
    last, most = deque[Row](), options.footer or _FOOT
    for row in rows:
        last.append(row)
        if len(last) > most:
            yield last.popleft()
    count = options.footer
    if count is None:
        count = _footer_length([_as_text(cells) for _, cells in last], shape)
    kept = max(len(last) - count, 0)
    skipped += [line for line, _ in islice(last, kept, None)]
    yield from islice(last, kept)


def _footer_length(rows: list[list[str]], shape: TableLayout) -> int:
    """How many of some last rows are words, or statistics of the rest."""
    count, has_statistic, uses = 0, False, Counter(word for row in rows for word in shape.words(row)[:2])
    for number, row in enumerate(reversed(rows), 1):
        # A word that several rows have is a category, and no statistic.
        words = [word for word in shape.words(row)[:2] if uses[word] == 1]
        starts = [*words, *(word.split(" ")[0] for word in words)]
        if any(map(_TOTAL.fullmatch, starts)) or any(map(_STATISTIC.fullmatch, words)):
            count, has_statistic = number, True
        elif shape.is_text(row):
            count = number if has_statistic or count == number - 1 else count
        elif any(map(_MAYBE_STATISTIC.fullmatch, words[:1])):
            count = number if has_statistic else count
        else:
            return count
    return count if len(rows) == _FOOT else 0


def _refuse_subtotals(block: Block, shape: TableLayout) -> None:
    """A row called Total among the data may be the sum of some others."""
    for name in shape.names[:2]:
        if block.plain(name) is None:
            for word, share in block.cells[name].value_counts(normalize=True).items():
                if share < _CATEGORY and isinstance(word, str) and _TOTAL.fullmatch(word.strip()):
                    place = block.place(block.values(name).index(word), name)
                    raise ValueError(
                        f"{place} says {word!r}, so that row may be a sum of others. Pass --footer 0 to take "
                        f"every row, and --where '{name}!={word}' to leave such rows out."
                    )
