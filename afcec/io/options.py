"""The choices that settle how a file is read, and the notices that reading gives."""

import codecs
import warnings
from collections.abc import Callable, Mapping, Sequence

import attrs

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
_MOST_LISTED = 8


class ReadingNotice(UserWarning):
    """Something in a file was set aside or assumed."""


def notify(message: str) -> None:
    """Tell the user what was set aside or assumed."""
    warnings.warn(message, ReadingNotice, stacklevel=2)


def abridged(items: Sequence[object]) -> str:
    """The first few of some items, for a notice."""
    return ", ".join(map(str, items[:_MOST_LISTED])) + ", ..." * (len(items) > _MOST_LISTED)


def _delimiter(value: str | None) -> str | None:
    value = _DELIMITER_NAMES.get(value or "", value)
    if value is not None and (len(value) != 1 or value in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, or tab or space; got {value!r}.")
    return value


@attrs.frozen
class ReadOptions:
    """See `afcec.read_points`."""

    columns: Sequence[str | int] | None = None
    drop_missing: bool = False
    delimiter: str | None = attrs.field(default=None, converter=_delimiter)
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    where: Sequence[str] | None = None
    footer: int | None = None
    quote: str | None = None
    date_format: str | None = None
    weights: str | int | None = None
    groups: str | None = None
    wide: str | None = None  # what to call the responses, if each group has a column of them
    known: Mapping[str, str] = attrs.Factory(dict)  # further columns of numbers, by roles such as "sigma"
    by: str | None = None  # the column that names each row's curve, where that is known
    takes_censored: bool = False  # whether a cell such as <0.5 gives its limit, and is no error
    # Unless columns are chosen: those that a model or a formula takes from a file with these names, if any.
    expected: Callable[[Sequence[str]], Sequence[str] | None] = lambda names: None

    def __attrs_post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ','; got {self.decimal!r}.")
        if self.header is not None and (type(self.header) is not int or self.header < 0):
            raise ValueError(
                f"--header must be the header's line number, or 0 for none; got {self.header!r}."
            )
        if self.footer is not None and (type(self.footer) is not int or self.footer < 0):
            raise ValueError(f"--footer must be the number of rows to skip at the end; got {self.footer!r}.")
        if self.quote not in (None, "none", '"', "'"):
            raise ValueError(f"--quote must be a single or a double quote, or none; got {self.quote!r}.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise ValueError(f"Unknown --encoding {self.encoding!r}. Try utf-8, utf-16 or cp1252.") from None
