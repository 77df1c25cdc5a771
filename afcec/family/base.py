"""What families of functions, families of manifolds and error distributions have in common."""

import inspect
import sys
from abc import ABC
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from afcec._arrays import Array


def signature(function: Any) -> inspect.Signature:
    """The signature of a user's function, whose annotations may name what was never imported."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.STRING)
    return inspect.signature(function)


def implements(plugin: Any, *hooks: str) -> bool:
    """Whether a family, a law or a density, or its class, overrides any of some optional methods."""
    return _overrides(plugin if isinstance(plugin, type) else type(plugin), hooks)


@lru_cache(maxsize=1024)
def _overrides(kind: type, hooks: tuple[str, ...]) -> bool:
    defaults = {name: member for base in kind.__mro__ for name in hooks if (member := vars(base).get(name))}
    return any(getattr(kind, name) is not defaults[name] for name in hooks)


class FitError(ValueError):
    """A family has no fit for these points; the engine then tries its other options."""


class Plugin(ABC):  # noqa: B024
    """An immutable value whose options are its attributes, so that its name and those can make it again."""

    __slots__ = ()
    #: Raise it when the meaning of the options or of the coefficients changes. See `upgrade_options`.
    saved_revision: ClassVar[int] = 1

    @property
    def name(self) -> str:
        """What tables and messages call it."""
        return type(self).__name__.lower()

    @classmethod
    def upgrade_options(cls, options: dict[str, Any], revision: int) -> dict[str, Any]:
        """Translate the options in a model that an earlier `saved_revision` wrote."""
        return options


class Family(Plugin):
    """A set of shapes that a cluster may take."""

    __slots__ = ()

    @property
    def fixed_parameters(self) -> dict[str, float]:
        """Values that the user has fixed, by name. Tables show them, but they are not fitted or counted."""
        return {}


def check_fixed(family: str, names: Sequence[str], given: Any, limited: Collection[str]) -> dict[str, float]:
    """A user's `fixed`, for a family with these parameters, of which some have starting values or bounds."""
    try:
        fixed = {str(name): float(value) for name, value in dict(given or {}).items()}
    except (TypeError, ValueError):
        fixed = {"": np.nan}
    if not np.isfinite([*fixed.values()]).all():
        raise ValueError(f"fixed must map names to finite numbers, as {{'c': 0}}; got {given!r}.")
    for name in fixed:
        if name not in names:
            raise ValueError(f"{name!r} is not a parameter of {family!r}. It has: {', '.join(names)}.")
        if name in limited:
            raise ValueError(f"{name!r} is fixed, so it can have no initial value and no bounds.")
    if fixed and len(fixed) == len(names):
        raise ValueError(f"Every parameter of {family!r} is fixed, so there is nothing to fit.")
    return fixed


def shape_limits(family: str, names: Sequence[str], given: Any) -> tuple[Array, Array]:
    """The lowest and the highest shape, from a (low, high) for each parameter, by name or in order."""
    is_named = isinstance(given, Mapping) and set(given) <= set(names)
    pairs = [given.get(name, (None, None)) for name in names] if is_named else given
    # For two parameters, the ([lows], [highs]) of curve_fit would pass for pairs.
    is_ambiguous = isinstance(pairs, tuple) and not all(isinstance(pair, tuple) for pair in pairs)
    with suppress(TypeError, ValueError):
        low, high = np.array(pairs, np.float64).reshape(len(pairs), 2).T
        low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # None became NaN.
        if len(low) == len(names) and not is_ambiguous and np.all(low <= high if is_named else low < high):
            return low, high
    raise ValueError(
        f"The bounds of the family {family!r} must give a (low, high), with low below high, for each of "
        f"{', '.join(names)}: by name in a dict, or in order in a list; got {given!r}."
    )
