"""Telling a unit of measurement from a column's name."""

import re
from collections.abc import Sequence

_SYMBOL = r"[fpnuµμmcdkMG]?(?:[gmslLMVAWJNKFSUΩ]|mol|Hz|Pa|Da|Bq|Gy|eV|cal|bar|kat|Eq|rad)|h|d|Å"
_WORD = (
    r"(?i:(?:sec(?:ond)?|min(?:ute)?|hr|hour|day|week|month|yr|year|deg(?:ree)?|unit|count|cell|pixel)s?"
    r"|met(?:er|re)s?|deg ?[cf]|px|ft|pp[mbt]|rpm|[cd]p[ms]|psi|atm|mmhg|db|iu|[acr][fl]?u|a\.u\.?|m?od|abs"
    r"|fold|percent)"
)
_POWER = r"(?:\^?[-−]?[1-3]|⁻?[¹²³])?"
_FACTOR = rf"(?:{_SYMBOL}|{_WORD}){_POWER}"
_UNIT = re.compile(
    rf"[(\[].*[)\]]|[°º] ?.?|[%‰].*|-"
    rf"|{_FACTOR}(?:[ .*·]{_FACTOR})*|.+(?:/| per ) ?{_FACTOR}|{_FACTOR} ?[/^].*"
)
# These head a column as often as they measure one.
_NAME = re.compile(r"[A-Zdh]|(?i:(?:year|month|week|day|hour|count|cell)s?|od|abs)")


def are_units(cells: Sequence[str], has_gap: bool = False) -> bool:
    """Whether most of a row's cells are units. One is enough if it `has_gap` under a name, as no header has.

    >>> are_units(["mM", "nmol/min/mg", "mol L-1", "(any)"]), are_units(["day", "count"])
    (True, False)
    """
    filled = list(filter(None, cells))
    units = list(filter(_UNIT.fullmatch, filled))
    if has_gap:
        return bool(units)
    return 2 * len(units) > len(filled) and not all(map(_NAME.fullmatch, units))
