"""Parameters that are named in a method's signature, with their bounds, starts and fixed values."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from afcec._arrays import Array
from afcec.family import Family, FitError
from afcec.family.base import check_fixed, shape_limits, signature


class NamedParameters(Family):
    """A family whose one method takes some points or times, and then the parameters."""

    bounds: Any = ()
    initial: Any = ()
    fixed: Any = ()

    @property
    def _model(self) -> Callable[..., Any]:
        """That method."""
        raise NotImplementedError

    @property
    def parameter_names(self) -> Sequence[str]:
        """By default, those in the signature of its method."""
        return [parameter.name for parameter in self._signature]

    def equation(self, values: Mapping[str, str]) -> str:
        """One shape as text. By default, its parameters are listed.

        Parameters
        ----------
        values : mapping of str to str
            Each parameter, with as many digits as matter.
        """
        return ", ".join(f"{name} = {value}" for name, value in values.items())

    @property
    def fixed_parameters(self) -> dict[str, float]:
        return dict(self.fixed)

    @property
    def _held(self) -> dict[str, float]:
        """The fixed values that the method must be given."""
        limited = {*dict(self.bounds), *dict(self.initial)}
        return check_fixed(self.name, self.parameter_names, self.fixed, limited)

    @property
    def _free_names(self) -> list[str]:
        return [name for name in self.parameter_names if name not in self.fixed_parameters]

    @property
    def _signature(self) -> list[inspect.Parameter]:
        listed = list(signature(self._model).parameters.values())[1:]
        return [parameter for parameter in listed if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD]

    def _limits(self) -> tuple[Array, Array, Array]:
        """The lowest, the highest and the first value of each free parameter. NaN is no start."""
        if not (names := self._free_names):
            method = self._model.__name__
            raise FitError(
                f"It has no parameters. Name them in the signature, as in {method}(self, ..., a, b)."
            )
        defaults = {p.name: p.default for p in self._signature if p.default is not p.empty}
        starts = np.array([(defaults | dict(self.initial)).get(name, np.nan) for name in names], np.float64)
        return *shape_limits(self.name, names, dict(self.bounds)), starts

    @property
    def _with_fixed(self) -> Callable[..., Any]:
        """The method, in the free parameters alone."""
        held, free, names, method = self._held, self._free_names, self.parameter_names, self._model

        def model(first: Any, *values: Any) -> Any:
            return method(first, *map((dict(zip(free, values, strict=True)) | held).get, names))

        return model if held else method
