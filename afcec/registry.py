"""Families by name: from installed distributions, or registered by hand."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable
from functools import cache
from importlib import metadata
from typing import Any

import attrs

from afcec.family import FunctionFamily

GROUP = "afcec.families"

Factory = Callable[..., FunctionFamily]


@attrs.frozen
class Entry:
    """A name, who offers it, and how to reach the family without importing it yet."""

    name: str
    origin: str
    _load: Callable[[], Any]

    def factory(self) -> Factory:
        """Import the family's class, or whatever else builds it from options."""
        try:
            target = self._load()
        except (Exception, SystemExit) as error:
            raise ImportError(
                f"The family {self.name!r} of the distribution {self.origin!r} failed to load "
                f"({type(error).__name__}: {error}). Repair or uninstall that distribution."
            ) from error
        return (lambda: target) if isinstance(target, FunctionFamily) else target

    def build(self, **options: Any) -> FunctionFamily:
        """Make the family with these options."""
        factory = self.factory()
        signature = inspect.signature(factory)
        try:
            signature.bind(**options)
        except TypeError as error:
            known = ", ".join(signature.parameters)
            advice = f"Its options are: {known}." if known else "It takes no options."
            raise ValueError(f"Bad options for the family {self.name!r}: {error}. {advice}") from None
        family = factory(**options)
        if not isinstance(family, FunctionFamily):
            raise ValueError(
                f"The family {self.name!r} from {self.origin!r} must be an afcec.FunctionFamily, "
                f"but it gave a {type(family).__name__}."
            )
        return family


@cache
def entries() -> tuple[Entry, ...]:
    """Every family on offer. Nothing is imported."""
    return tuple(
        Entry(point.name, point.dist.name if point.dist else point.module, point.load)
        for point in metadata.entry_points(group=GROUP)
    )


def list_families() -> list[str]:
    """List the names that `get_family` knows, without importing any family.

    Returns
    -------
    list of str
        In alphabetical order.
    """
    return sorted({entry.name for entry in entries()})


def get_family(name: str, /, **options: Any) -> FunctionFamily:
    """Make a family from its name.

    Parameters
    ----------
    name : str
        One of `list_families`.
    **options
        The family's own options, such as ``degree=4``.

    Returns
    -------
    FunctionFamily

    Raises
    ------
    ValueError
        If the name is unknown, or an option is wrong.
    ImportError
        If the distribution that offers the family fails to import.

    Examples
    --------
    >>> get_family("polynomial", degree=4)
    Polynomial(degree=4)
    """
    return _find(name).build(**options)


def _find(name: str) -> Entry:
    matches = [entry for entry in entries() if entry.name == name]
    if not matches:
        names = list_families()
        nearest = " or ".join(map(repr, difflib.get_close_matches(str(name).lower(), names)))
        hint = f" Did you mean {nearest}?" if nearest else ""
        raise ValueError(f"Unknown family {name!r}.{hint} The families are: {', '.join(names)}.")
    return matches[0]
