"""A fitted model as a table."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


class Summary(str):
    """The text of a table of clusters, which also shows as a table in a notebook."""

    _title: str
    _rows: Sequence[dict[str, Any]]

    def __new__(cls, title: str, rows: Sequence[dict[str, Any]]) -> Summary:
        headings = dict.fromkeys(heading for row in sorted(rows, key=len, reverse=True) for heading in row)
        rows = [{heading: row.get(heading) for heading in headings} for row in rows]
        cells = _cells(rows)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        is_text = [any(isinstance(row[heading], str) for row in rows) for heading in headings]
        lines = [
            "  ".join(
                cell.ljust(width) if left else cell.rjust(width)
                for cell, width, left in zip(line, widths, is_text, strict=True)
            ).rstrip()
            for line in cells
        ]
        summary = super().__new__(cls, "\n".join([title, "", *lines]))
        summary._title, summary._rows = title, rows
        return summary

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self._title, self._rows

    def __repr__(self) -> str:
        return str(self)

    def to_frame(self) -> pd.DataFrame:
        """The table as a DataFrame, with one row for each cluster."""
        import pandas as pd

        return pd.DataFrame(self._rows).set_index("cluster")

    def _repr_html_(self) -> str:
        header, *body = ([html.escape(cell) for cell in line] for line in _cells(self._rows))
        lines = ["".join(f"<th>{cell}</th>" for cell in header)]
        lines += [
            "".join(f'<td style="text-align:left"><code>{c}</code></td>' for c in line) for line in body
        ]
        rows = "".join(f"<tr>{line}</tr>" for line in lines)
        # The classes keep MathJax from reading a $ in a column's name as mathematics.
        table = f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'
        return f"<p>{html.escape(self._title)}</p>{table}"


def _cells(rows: Sequence[dict[str, Any]]) -> list[list[str]]:
    def text(value: Any) -> str:
        cell = f"{value:.3g}" if isinstance(value, float) else "" if value is None else str(value)
        # A control character in a column's name must not reach the terminal.
        return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in cell)

    return [list(rows[0]), *([text(value) for value in row.values()] for row in rows)]
