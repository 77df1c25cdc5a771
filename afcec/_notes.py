"""What a fit has to say about its result: one record, which is kept in `notes_` and may also be a warning."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, ClassVar, Self, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

# The most clusters that a note's text lists.
_LISTED = 30

_COLLECTED = ContextVar[list["Note"] | None]("notes", default=None)


class FitWarning(UserWarning):
    """A sign that a fit may be wrong. Its `code` says which, and its first argument is the `Note`.

    Examples
    --------
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", FitWarning.of("overlap"))
    """

    code: ClassVar[str] = ""

    @staticmethod
    @cache
    def of(code: str) -> type[FitWarning]:
        """The category of one code, to filter by. That of "convergence" is also scikit-learn's."""
        bases: tuple[type, ...] = (FitWarning,)
        if code == "convergence":
            from sklearn.exceptions import ConvergenceWarning

            bases += (ConvergenceWarning,)
        return type("FitWarning", bases, {"code": code, "__module__": "afcec"})

    def __reduce__(self) -> tuple[Any, ...]:
        return _warning, (self.code, *self.args)


def _warning(code: str, *arguments: Any) -> FitWarning:
    return FitWarning.of(code)(*arguments)


class Note(str):
    """One of a model's `notes_`: a sentence, with a code and the clusters that it concerns.

    Parameters
    ----------
    code : str
        What kind of note it is, such as "overlap".
    text : str
        ``{clusters}`` in it stands for "cluster 2", or for "each of clusters 0, 2".
    clusters : iterable of int, optional
    warns : bool, default=True
        Whether it is also raised as a `FitWarning`.
    """

    code: str
    text: str
    clusters: tuple[int, ...]
    warns: bool

    def __new__(cls, code: str, text: str, clusters: Iterable[int] = (), warns: bool = True) -> Self:
        """Fill in the clusters."""
        clusters = tuple(sorted(set(map(int, clusters))))
        named = ("each of clusters " if len(clusters) > 1 else "cluster ") + ", ".join(
            map(str, clusters[:_LISTED])
        )
        named += f" and {len(clusters) - _LISTED} more" * (len(clusters) > _LISTED)
        named = named.capitalize() if text.startswith("{clusters}") else named
        note = super().__new__(cls, text.replace("{clusters}", named) if clusters else text)
        note.code, note.text, note.clusters, note.warns = code, text, clusters, bool(warns)
        return note

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, self.text, self.clusters, self.warns

    def report(self) -> None:
        """Hand it to the fit that is running. If none is, raise its warning now."""
        if (collected := _COLLECTED.get()) is not None:
            collected.append(self)
        elif self.warns:
            warnings.warn(_warning(self.code, self), stacklevel=4)


def report(notes: Iterable[Note]) -> None:
    """Report each of some notes."""
    for note in notes:
        note.report()


def keeps_notes(fit: Method) -> Method:
    """Make a fit keep what is reported as `notes_`, and warn once of each. A fit inside another is silent."""

    @wraps(fit)
    def noted(self: Any, *arguments: Any, **options: Any) -> Any:
        is_outermost, collected = _COLLECTED.get() is None, list[Note]()
        token = _COLLECTED.set(collected)
        try:
            fit(self, *arguments, **options)
            self.notes_ = _merged(collected)
        finally:  # A note may explain an error.
            _COLLECTED.reset(token)
            for note in _merged(collected) if is_outermost else ():
                if note.warns:
                    warnings.warn(_warning(note.code, note), stacklevel=2)
        return self

    return cast(Method, noted)


def _merged(notes: Iterable[Note]) -> tuple[Note, ...]:
    clusters: dict[tuple[str, str, bool], list[int]] = {}
    for note in notes:
        clusters.setdefault((note.code, note.text, note.warns), []).extend(note.clusters)
    return tuple(Note(code, text, own, warns) for (code, text, warns), own in clusters.items())
