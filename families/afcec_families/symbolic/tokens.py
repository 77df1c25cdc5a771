"""Cut a formula's text into numbers, names and signs, with each in its plainest spelling."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterator
from typing import NamedTuple

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻ"
_FRACTIONS = "½⅓⅔¼¾"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_WORD = rf"[^\W\d{_RAISED}{_FRACTIONS}][^\W{_RAISED}{_FRACTIONS}]*"
NAME = rf"{_WORD}(?:\.[^\W_{_RAISED}{_FRACTIONS}][^\W{_RAISED}{_FRACTIONS}]*)*"  # R's have dots.
_SPELLINGS = {"^": "**", "−": "-", "×": "*", "·": "*", "π": "pi", "≤": "<=", "≥": ">="}


class Token(NamedTuple):
    """A piece of the text, and where it starts."""

    kind: str  # "number", "name", "quoted" (a name in backticks), "sign" or "end"
    text: str
    position: int


def tokenise(text: str, start: int = 0, declared: Collection[str] = ()) -> Iterator[Token]:
    """The tokens from `start` on. A `declared` name stays whole, even if it holds a superscript."""
    whole = "".join(
        rf"{name}(?![^\W²³]|\.\w)|" for name in sorted(declared) if re.fullmatch(r"[^\W\d]\w*", name)
    )
    pattern = (
        rf"(?P<number>{NUMBER})|(?P<name>{whole}{NAME})|(?P<raised>[{_RAISED}]+)|(?P<fraction>[{_FRACTIONS}])"
        r"|`(?P<quoted>[^`]+)`|(?P<sign>\*\*|<=|>=|\S)"
    )
    for match in re.compile(pattern).finditer(text, start):
        if match.lastgroup in ("raised", "fraction"):
            plain = unicodedata.normalize("NFKC", match[0]).replace("⁄", "/")
            plain = plain if plain.isdigit() else f"({plain})"
            for token in tokenise("**" * (match.lastgroup == "raised") + plain):
                yield token._replace(position=match.start())
        elif match.lastgroup == "quoted":
            yield Token("quoted", match["quoted"], match.start())
        else:
            yield Token(str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start())
