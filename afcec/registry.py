"""Families and error distributions by name: from installed distributions, or registered by hand."""

import difflib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any, NamedTuple

import attrs

from afcec.density.law import ErrorLaw
from afcec.family.base import Family, Plugin, signature

Factory = Callable[..., Any]


class Kind(NamedTuple):
    """A kind of plugin, with the words that messages use for it."""

    base: type[Plugin]
    group: str  # of entry points
    noun: str
    plural: str
    classes: str
    by_hand: str  # the function that registers one, which also stands in for its package


FAMILIES = Kind(
    Family, "afcec.families", "family", "families", "FunctionFamily or ManifoldFamily", "register_family"
)
LAWS = Kind(ErrorLaw, "afcec.errors", "law", "laws", "ErrorLaw", "register_law")


@attrs.frozen
class Entry:
    """A name, who offers it, and how to reach the plugin without importing it yet."""

    kind: Kind
    name: str
    origin: str
    module: str
    _load: Callable[[], Any]

    def __str__(self) -> str:
        return f"{self.kind.noun} {self.name!r}"

    @property
    def full_name(self) -> str:
        """The name that settles a clash."""
        return f"{self.origin}:{self.name}"

    @property
    def options(self) -> dict[str, inspect.Parameter]:
        """The options that it takes."""
        return dict(signature(self.factory()).parameters)

    def factory(self) -> Factory:
        """Import its class, or whatever else builds it from options."""
        try:
            target = self._load()
            if not isinstance(target, self.kind.base) and not callable(target):
                raise TypeError(f"it is a {type(target).__name__}, not a {self.kind.noun}")
        except (Exception, SystemExit) as error:
            raise ImportError(
                f"The {self} of the distribution {self.origin!r} failed to load "
                f"({type(error).__name__}: {error}). Repair or uninstall that distribution."
            ) from error
        return (lambda: target) if isinstance(target, self.kind.base) else target

    def build(self, **options: Any) -> Any:
        """Make it with these options."""
        factory = self.factory()
        try:
            signature(factory).bind(**options)
        except TypeError as error:
            known = ", ".join(self.options)
            advice = f"Its options are: {known}." if known else "It takes no options."
            raise ValueError(f"Bad options for the {self}: {error}. {advice}") from None
        try:
            built = factory(**options)
        except (TypeError, ValueError) as error:
            problem = error.args[0] if error.args else error  # attrs adds its own objects to the message.
            raise ValueError(f"Bad options for the {self}: {problem}") from error
        if not isinstance(built, self.kind.base):
            raise ValueError(
                f"The {self} from {self.origin!r} must be an afcec.{self.kind.classes}, "
                f"but it gave a {type(built).__name__}."
            )
        return built


_registered: dict[tuple[Kind, str], Entry] = {}


@cache
def _installed(kind: Kind) -> tuple[Entry, ...]:
    return tuple(
        Entry(kind, point.name, point.dist.name if point.dist else point.module, point.module, point.load)
        for point in metadata.entry_points(group=kind.group)
    )


def entries(kind: Kind = FAMILIES) -> list[Entry]:
    """All that are on offer, in the order of their names. Nothing is imported."""
    listed = [entry for entry in _installed(kind) if (kind, entry.name) not in _registered]
    listed += [entry for entry in _registered.values() if entry.kind == kind]
    return sorted(listed, key=lambda entry: (entry.name, entry.origin))


def names(kind: Kind) -> list[str]:
    """Their names, after a fresh look at what is installed."""
    _installed.cache_clear()
    return sorted({entry.name for entry in entries(kind)})


def _register(kind: Kind, name: str, target: Any, replace: bool) -> None:
    if not isinstance(name, str) or not name or ":" in name:
        raise ValueError(f"A {kind.noun}'s name must be text without a colon; got {name!r}.")
    if not isinstance(target, kind.base) and not callable(target):
        raise ValueError(f"Register a {kind.noun}, its class, or a function that builds one; got {target!r}.")
    if not replace and (taken := [entry.origin for entry in entries(kind) if entry.name == name]):
        raise ValueError(f"The name {name!r} is taken, by {taken[0]}. Choose another, or pass replace=True.")
    _registered[kind, name] = Entry(kind, name, kind.by_hand, __name__, lambda: target)


def register_family(name: str, family: Family | Factory, *, replace: bool = False) -> None:
    """Give a family a name, for the life of this process.

    Parameters
    ----------
    name : str
    family : FunctionFamily or ManifoldFamily, or its class, or a callable that builds one from options
    replace : bool, default=False
        Whether to take over a name that is in use. Otherwise that is an error.
    """
    _register(FAMILIES, name, family, replace)


def register_law(name: str, law: ErrorLaw | Factory, *, replace: bool = False) -> None:
    """Give an `ErrorLaw`, its class or a callable that builds one a name, as `register_family` does."""
    _register(LAWS, name, law, replace)


def list_families() -> list[str]:
    """List the names that `get_family` knows, in alphabetical order, without importing any family."""
    return names(FAMILIES)


def get_family(name: str, /, **options: Any) -> Any:
    """Make a `FunctionFamily` or a `ManifoldFamily` from its name.

    Parameters
    ----------
    name : str
        One of `list_families`. If two distributions offer it, write ``"distribution:name"``.
    **options
        The family's own options, such as ``degree=4``.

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


_built = cache(Entry.build)


def every_law() -> list[ErrorLaw]:
    """The laws that load, and need no options. One that is broken must not stop the others."""
    laws = []
    for entry in [*_installed(LAWS), *(entry for entry in _registered.values() if entry.kind == LAWS)]:
        with suppress(ImportError, ValueError):
            laws.append(_built(entry))
    return laws


@cache
def grammar() -> Any:
    """The module that reads typed formulas."""
    return metadata.distribution("afcec").entry_points.select(group="afcec.formulas")["grammar"].load()


def find(name: str, kind: Kind = FAMILIES) -> Entry:
    """The one entry that a name, or ``distribution:name``, stands for."""

    def matching() -> list[Entry]:
        plain = [entry for entry in entries(kind) if entry.name == name]
        return plain or [entry for entry in _installed(kind) if entry.full_name == name]

    if not matching():
        known = names(kind)  # This looks again, in case the plugin was installed just now.
        if not matching():
            nearest = " or ".join(map(repr, difflib.get_close_matches(str(name).lower(), known)))
            hint = f" Did you mean {nearest}?" if nearest else ""
            raise ValueError(
                f"Unknown {kind.noun} {name!r}.{hint} The {kind.plural} are: {', '.join(known)}."
            )
    first, *others = matching()
    if others:
        choices = " or ".join(repr(entry.full_name) for entry in (first, *others))
        raise ValueError(f"Several distributions offer a {kind.noun} named {name!r}. Ask for {choices}.")
    return first
