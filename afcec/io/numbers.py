"""Numbers as people write them."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from numbers import Number
from typing import Any

from afcec._columns import read_inequality

MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "?", "-", ".", "–", "—"})

_SPREADSHEET_ERROR = re.compile(r"#[^\s!?]+[!?]|Err:\d+")
_USUAL_FLAG = re.compile(r"n[./]?[adq]\.?|ov(e)?r(fl(o)?w)?|b[dq]l|[<>]\s*[a-z]+", re.IGNORECASE)
_BARE = {mark: re.compile(rf"\s*[-+]?\d*[{mark}]?\d*(?:[eE][-+]?\d+)?\s*") for mark in ".,"}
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


def is_placeholder(cell: Any) -> bool:
    """Whether a cell is a word or a spreadsheet's error. Other text with a digit may be a mistyped number."""
    if not isinstance(cell, str) or is_missing(cell := cell.strip()):
        return False
    is_numeric = any(c.isdigit() or c in "¼½¾∞" for c in cell) or "inf" in cell.lower()[:4]
    return not is_numeric or bool(_SPREADSHEET_ERROR.fullmatch(cell))


def is_censored(cell: str) -> bool:
    """Whether a cell gives only a limit, as <0.5 does."""
    return side_and_limit(cell)[0] != 0


def side_and_limit(cell: Any) -> tuple[int, Any]:
    """As `read_inequality`, for a cell whose limit is a number."""
    side, limit = read_inequality(cell)
    return (side, limit) if side and is_number(limit) else (0, cell)


def is_flag(cell: str) -> bool:
    """Whether a cell is one that instruments and spreadsheets are known to write in place of a number."""
    return bool(_SPREADSHEET_ERROR.fullmatch(cell) or _USUAL_FLAG.fullmatch(cell)) or is_censored(cell)


def plain(cell: str, decimal: str) -> str | None:
    """The cell as Python would write it, or None if it is not a number."""
    cell = _usual(cell)
    return cell.translate(_PLAIN[decimal]) if _PATTERNS[decimal].fullmatch(cell) else None


def value_of(cell: Any, decimal: str | None) -> float:
    """A cell as a float: NaN if it is missing, and infinity if it is no number. None allows either mark."""
    if not isinstance(cell, str):
        return math.nan if cell is None else float(cell) if _is_typed_number(cell) else math.inf
    if is_missing(cell := cell.strip()):
        return math.nan
    written = plain(cell, decimal or ".") or (None if decimal else plain(cell, ","))
    return math.inf if written is None else float(written)


def literal_value(cell: Any, decimal: str | None) -> float:
    """Like `value_of`, but infinity for text that needs interpreting, as (1), 1D2 and 1,000 do."""
    if isinstance(cell, str) and not (_BARE[decimal or "."].fullmatch(cell) or is_missing(cell.strip())):
        return math.inf
    return value_of(cell, decimal)


def _is_typed_number(cell: Any) -> bool:
    return isinstance(cell, Number) and not isinstance(cell, bool | complex)


def evidence(cells: Iterable[Any]) -> tuple[Counter[str], list[str]]:
    """How many cells of text can only have each decimal mark, and the cells that could have either."""
    votes, ambiguous = Counter[str](), []
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            fits = _marks_that_fit(cell.strip())
            votes.update(fits[: len(fits) == 1])
            ambiguous += [cell] * (len(fits) == 2)
    return votes, ambiguous
