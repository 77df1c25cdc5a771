"""A fitted model as a table."""

from __future__ import annotations

import html
from collections.abc import Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

Rows = Sequence[dict[str, Any]]


class Summary(str):
    """The text of a table of clusters, which also shows as a table in a notebook.

    The rows' `parameters` go only into the DataFrame. `details` is a second table, and `notes` follow it.
    """

    _title: str
    _rows: Rows
    _parameters: Rows
    _details: Rows
    _notes: Sequence[str]

    def __new__(
        cls, title: str, rows: Rows, parameters: Rows = (), details: Rows = (), notes: Sequence[str] = ()
    ) -> Summary:
        headings = dict.fromkeys(heading for row in sorted(rows, key=len, reverse=True) for heading in row)
        rows = [{heading: row.get(heading) for heading in headings} for row in rows]
        tables = [_as_text(table) for table in (rows, details) if table]
        summary = super().__new__(cls, "\n\n".join([title, *tables, *map(_cell, notes)]))
        summary._title, summary._rows, summary._parameters = title, rows, parameters
        summary._details, summary._notes = details, notes
        return summary

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self._title, self._rows, self._parameters, self._details, self._notes

    def __repr__(self) -> str:
        return str(self)

    def to_frame(self) -> pd.DataFrame:
        """The table as a DataFrame, with one row for each cluster, and a column for each parameter."""
        import pandas as pd

        rows = [
            row | {f"{name}_" if name in row else name: value for name, value in (parameters or {}).items()}
            for row, parameters in zip_longest(self._rows, self._parameters)
        ]
        return pd.DataFrame(rows).set_index("cluster")

    def _repr_html_(self) -> str:
        title, *notes = (f"<p>{html.escape(text)}</p>" for text in (self._title, *self._notes))
        return "".join([title, *(_as_html(table) for table in (self._rows, self._details) if table), *notes])


def _as_text(rows: Rows) -> str:
    columns = []
    for heading, cells in zip(rows[0], zip(*_cells(rows), strict=True), strict=True):
        justify = str.ljust if any(isinstance(row[heading], str) for row in rows) else str.rjust
        width = max(map(len, cells))
        columns.append([justify(cell, width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _as_html(rows: Rows) -> str:
    header, *body = ([html.escape(cell) for cell in line] for line in _cells(rows))
    lines = ["".join(f"<th>{cell}</th>" for cell in header)]
    lines += ["".join(f'<td style="text-align:left"><code>{c}</code></td>' for c in line) for line in body]
    table = "".join(f"<tr>{line}</tr>" for line in lines)
    # The classes keep MathJax from reading a $ in a column's name as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore">{table}</table>'


def _cells(rows: Rows) -> list[list[str]]:
    return [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]


def _cell(value: Any) -> str:
    cell = f"{value:.3g}" if isinstance(value, float) else "" if value is None else str(value)
    # A control character in a column's name must not reach the terminal.
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in cell)
