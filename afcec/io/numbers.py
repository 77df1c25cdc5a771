"""Numbers as people write them."""

from __future__ import annotations

import re
from collections.abc import Iterable

MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "?", "-", ".", "–", "—"})

_SPACES = " \u00a0\u202f\u2009'’"
_WIDE = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    return re.compile(
        rf"[-+−]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+−]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    decimal: str.maketrans({**dict.fromkeys(other + _SPACES), decimal: ".", "−": "-", "d": "e", "D": "e"})
    for decimal, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    """Whether a cell says that it has no value."""
    return cell.lower() in MISSING


def _usual(cell: str) -> str:
    """Undo an accountant's (1.5) or 1.5-, and the wide digits of East Asian text."""
    cell = cell if cell.isascii() else cell.translate(_WIDE)
    if cell[:1] == "(" and cell[-1:] == ")":
        return f"-{cell[1:-1]}"
    return f"-{cell[:-1]}" if cell[-1:] == "-" else cell


def _marks_that_fit(cell: str) -> list[str]:
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(_usual(cell))]


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return bool(_marks_that_fit(cell))


def plain(cell: str, decimal: str) -> str | None:
    """The cell as Python would write it, or None if it is not a number."""
    cell = _usual(cell)
    return cell.translate(_PLAIN[decimal]) if _PATTERNS[decimal].fullmatch(cell) else None


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark that most cells show to be the decimal one, and a cell that could be read either way."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        if "." in cell or "," in cell:
            fits = _marks_that_fit(cell)
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits:
                doubtful = doubtful or cell
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None, doubtful
