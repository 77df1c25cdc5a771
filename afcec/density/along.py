"""What clusters that follow a function have in common: its equation and its parameters."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Self

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.density.base import Density
from afcec.family import FittedFunction, FunctionFamily
from afcec.family.base import implements
from afcec.family.derivatives import named_values

if TYPE_CHECKING:
    from sympy import Expr

    from afcec.family.formulas import Equation

_LONGEST_EQUATION, _MOST_TERMS = 600, 40


class AlongFunction(Density):
    """A cluster in which some columns are a function of the others, plus an error."""

    __slots__ = ()
    family: FunctionFamily
    dependent_axes: tuple[int, ...]
    function: FittedFunction
    feature_names: tuple[str, ...]

    @abstractmethod
    def _precision(self) -> tuple[Array, Array]:
        """The box (2, q) over which an equation must hold, and the noise in each dependent column."""

    def _with_names(self, names: tuple[str, ...]) -> Self:
        if self.function.variables == (variables := tuple(self._names(self.explanatory_axes))):
            return self
        return attrs.evolve(self, function=attrs.evolve(self.function, variables=variables))  # type: ignore[misc]

    def _names(self, axes: tuple[int, ...]) -> list[str]:
        return [self.feature_names[axis] for axis in axes]

    @property
    def explanatory_axes(self) -> tuple[int, ...]:
        """The columns that the function takes."""
        return tuple(axis for axis in range(len(self.feature_names)) if axis not in self.dependent_axes)

    @property
    def parameters(self) -> dict[str, float]:
        """The function's parameters in the data's own units. With several dependent columns, as ``y: a``."""
        variables, columns = self._names(self.explanatory_axes), self._names(self.dependent_axes)
        return {
            f"{column}: {name}" if len(columns) > 1 else name: value
            for column, output in zip(columns, self.function.outputs, strict=True)
            for name, value in (named_values(output, variables) | output.family.fixed_parameters).items()
        }

    @property
    def expression(self) -> Expr | None:
        """The function in sympy, in the columns' names, or None if the family has no formula."""
        return self.function.expression(self._names(self.explanatory_axes))

    @property
    def equation(self) -> str:
        """The curve as rounded, readable text, such as ``y = 0.5*x**2 - 1``."""
        is_short = len(self.function.coefficients) <= _MOST_TERMS
        equations = (
            (self._as_typed() or [equation.text for equation in self._equations()]) if is_short else []
        )
        if equations and max(map(len, equations)) <= _LONGEST_EQUATION:
            return "; ".join(equations)
        inputs, outputs = (
            ", ".join(self._names(axes)) for axes in (self.explanatory_axes, self.dependent_axes)
        )
        name = self.family.name
        return f"{outputs} = {name if name.isidentifier() else f'[{name}]'}({inputs})"

    @property
    def latex(self) -> str | None:
        """The equation in LaTeX, or None if the family has no formula."""
        return r",\quad ".join(equation.latex for equation in self._equations()) or None

    def _as_typed(self) -> list[str]:
        """An equation for each dependent column, if the family keeps its author's text."""
        from afcec.family.formulas import as_typed

        if not implements(self.function.family, "text") or np.isnan(self.function.coefficients).any():
            return []
        (extent, noise), variables = self._precision(), self._names(self.explanatory_axes)
        outputs = zip(self._names(self.dependent_axes), self.function.outputs, noise, strict=True)
        sides = {name: as_typed(output, variables, extent, sd) for name, output, sd in outputs}
        return [f"{name} = {text}" for name, text in sides.items()] if all(sides.values()) else []

    def _equations(self) -> list[Equation]:
        """One for each dependent column, or none if the family has no formula."""
        from afcec.family.formulas import Equation

        if (expression := self.expression) is None:
            return []
        formulas = list(expression) if expression.is_Matrix else [expression]
        (extent, noise), variables = self._precision(), self._names(self.explanatory_axes)
        return [
            Equation(name, formula, variables, extent, deviation)
            for name, formula, deviation in zip(
                self._names(self.dependent_axes), formulas, noise, strict=True
            )
        ]
