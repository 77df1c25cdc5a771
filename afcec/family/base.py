"""What families of functions and families of manifolds have in common."""

from abc import ABC
from typing import Any, ClassVar


class FitError(ValueError):
    """A family has no fit for these points; the engine then tries its other options."""


class Family(ABC):  # noqa: B024
    """A set of shapes that a cluster may take. It is an immutable value, whose options are its attributes."""

    __slots__ = ()
    #: Raise it when the meaning of the options or of the coefficients changes. See `upgrade_options`.
    saved_revision: ClassVar[int] = 1

    @property
    def name(self) -> str:
        """What tables and messages call this family."""
        return type(self).__name__.lower()

    @classmethod
    def upgrade_options(cls, options: dict[str, Any], revision: int) -> dict[str, Any]:
        """Translate the options in a model that an earlier `saved_revision` wrote.

        Parameters
        ----------
        options : dict
        revision : int

        Returns
        -------
        dict
        """
        return options
