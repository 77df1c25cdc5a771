"""What families of functions, families of manifolds and laws of errors have in common."""

import inspect
import sys
from abc import ABC
from typing import Any, ClassVar


def signature(function: Any) -> inspect.Signature:
    """The signature of a user's function, whose annotations may name what was never imported."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.STRING)
    return inspect.signature(function)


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
