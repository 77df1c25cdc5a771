"""Families by name: from installed distributions, or registered by hand."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable
from functools import cache
from importlib import metadata
from typing import Any

import attrs

from afcec.family import Family

GROUP = "afcec.families"
BY_HAND = "register_family"

Factory = Callable[..., Family]


@attrs.frozen
class Entry:
    """A name, who offers it, and how to reach the family without importing it yet."""

    name: str
    origin: str
    module: str
    _load: Callable[[], Any]

    @property
    def full_name(self) -> str:
        """The name that settles a clash."""
        return f"{self.origin}:{self.name}"

    @property
    def options(self) -> dict[str, inspect.Parameter]:
        """The options that the family takes."""
        return dict(inspect.signature(self.factory()).parameters)

    def factory(self) -> Factory:
        """Import the family's class, or whatever else builds it from options."""
        try:
            target = self._load()
            if not isinstance(target, Family) and not callable(target):
                raise TypeError(f"it is a {type(target).__name__}, not a family")
        except (Exception, SystemExit) as error:
            raise ImportError(
                f"The family {self.name!r} of the distribution {self.origin!r} failed to load "
                f"({type(error).__name__}: {error}). Repair or uninstall that distribution."
            ) from error
        return (lambda: target) if isinstance(target, Family) else target

    def build(self, **options: Any) -> Family:
        """Make the family with these options."""
        factory = self.factory()
        try:
            inspect.signature(factory).bind(**options)
        except TypeError as error:
            known = ", ".join(self.options)
            advice = f"Its options are: {known}." if known else "It takes no options."
            raise ValueError(f"Bad options for the family {self.name!r}: {error}. {advice}") from None
        try:
            family = factory(**options)
        except (TypeError, ValueError) as error:
            problem = error.args[0] if error.args else error  # attrs adds its own objects to the message.
            raise ValueError(f"Bad options for the family {self.name!r}: {problem}") from error
        if not isinstance(family, Family):
            raise ValueError(
                f"The family {self.name!r} from {self.origin!r} must be an afcec.FunctionFamily or "
                f"ManifoldFamily, but it gave a {type(family).__name__}."
            )
        return family


_registered: dict[str, Entry] = {}


@cache
def _installed() -> tuple[Entry, ...]:
    return tuple(
        Entry(point.name, point.dist.name if point.dist else point.module, point.module, point.load)
        for point in metadata.entry_points(group=GROUP)
    )


def entries() -> list[Entry]:
    """Every family on offer, in the order of their names. Nothing is imported."""
    installed = [entry for entry in _installed() if entry.name not in _registered]
    return sorted([*installed, *_registered.values()], key=lambda entry: (entry.name, entry.origin))


def register_family(name: str, family: Family | Factory, *, replace: bool = False) -> None:
    """Give a family a name, for the life of this process.

    Parameters
    ----------
    name : str
    family : FunctionFamily or ManifoldFamily, or its class, or a callable that builds one from options
    replace : bool, default=False
        Whether to take over a name that is in use. Otherwise that is an error.
    """
    if not isinstance(name, str) or not name or ":" in name:
        raise ValueError(f"A family's name must be text without a colon; got {name!r}.")
    if not isinstance(family, Family) and not callable(family):
        raise ValueError(f"Register a family, its class, or a function that builds one; got {family!r}.")
    if not replace and (taken := [entry.origin for entry in entries() if entry.name == name]):
        raise ValueError(f"The name {name!r} is taken, by {taken[0]}. Choose another, or pass replace=True.")
    _registered[name] = Entry(name, BY_HAND, __name__, lambda: family)


def list_families() -> list[str]:
    """List the names that `get_family` knows, without importing any family.

    Returns
    -------
    list of str
        In alphabetical order.
    """
    _installed.cache_clear()
    return sorted({entry.name for entry in entries()})


def get_family(name: str, /, **options: Any) -> Any:
    """Make a family from its name.

    Parameters
    ----------
    name : str
        One of `list_families`. If two distributions offer it, write ``"distribution:name"``.
    **options
        The family's own options, such as ``degree=4``.

    Returns
    -------
    FunctionFamily or ManifoldFamily

    Raises
    ------
    ValueError
        If the name is unknown or ambiguous, or an option is wrong.
    ImportError
        If the distribution that offers the family fails to import.

    Examples
    --------
    >>> get_family("polynomial", degree=4)
    Polynomial(degree=4)
    """
    return find(name).build(**options)


def find(name: str) -> Entry:
    """The one entry that a name, or ``distribution:name``, stands for."""

    def matching() -> list[Entry]:
        plain = [entry for entry in entries() if entry.name == name]
        return plain or [entry for entry in _installed() if entry.full_name == name]

    if not matching():
        names = list_families()  # This looks again, in case the plugin was installed just now.
        if not matching():
            nearest = " or ".join(map(repr, difflib.get_close_matches(str(name).lower(), names)))
            hint = f" Did you mean {nearest}?" if nearest else ""
            raise ValueError(f"Unknown family {name!r}.{hint} The families are: {', '.join(names)}.")
    first, *others = matching()
    if others:
        choices = " or ".join(repr(entry.full_name) for entry in (first, *others))
        raise ValueError(f"Several distributions offer a family named {name!r}. Ask for {choices}.")
    return first
