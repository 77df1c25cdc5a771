"""The family of one formula."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import sympy

from afcec import FitError, FittedFunction, NonlinearFamily, Note
from afcec_families._support import Array
from afcec_families.symbolic import guessing, options, symmetries, upgrade
from afcec_families.symbolic.analysis import Formula, analyse
from afcec_families.symbolic.numeric import in_sympy
from afcec_families.symbolic.parser import without_steps
from afcec_families.symbolic.tangents import supplies_constant
from afcec_families.symbolic.typos import misspellings, warnings_for


def _as_flag(intercept: Any) -> bool:
    if not isinstance(intercept, bool | np.bool_):
        raise ValueError(f"intercept must be True or False; got {intercept!r}.")
    return bool(intercept)


@attrs.frozen(repr=False)
class Symbolic(NonlinearFamily):
    """The functions that a formula gives as its parameters vary.

    A formula that is linear in its parameters runs on the fast engine, unless it has bounds.

    Parameters
    ----------
    expr : str or sympy expression
        Such as ``"a*sin(w*x + p)"``. Every name that is not a variable, a function or ``pi`` is a
        parameter, but ``e`` as the base of a power is Euler's number. A left side that names a column
        makes that column the dependent one. Text is parsed, never evaluated.
    variables : sequence of str, optional
        The names of the explanatory coordinates, in order. By default ``x``, or ``x1, x2, ...``.
        If they are all names of columns, they stand for those columns.
    initial : mapping of str to float, optional
        Starting values. Without one, a parameter is searched for.
    bounds : mapping of str to (low, high), optional
        None leaves a side open.
    intercept : bool, default=True
        Whether to add a constant to a formula that cannot supply its own. With False, the formula is
        fitted exactly as it is written.
    fixed : mapping of str to float, optional
        Values that are held, and not fitted. No constant is added to a formula that would have its own.

    Examples
    --------
    >>> x = np.linspace(0, 3, 100)
    >>> fitted = Symbolic("a*exp(b*x) + c").fit(x, 2 * np.exp(-1.5 * x) + 1)
    >>> {name: round(value, 4) for name, value in fitted.parameters.items()}
    {'a': 2.0, 'b': -1.5, 'c': 1.0}
    """

    expr: str = attrs.field(converter=options.as_text)
    variables: tuple[str, ...] | None = attrs.field(default=None, converter=options.as_names)
    initial: options.Values = attrs.field(default=None, converter=options.as_initial)
    bounds: options.Bounds = attrs.field(default=None, converter=options.as_bounds)
    intercept: bool = attrs.field(default=True, converter=_as_flag)
    fixed: options.Values = attrs.field(default=None, converter=options.as_fixed)
    saved_revision = 3
    is_compilable = True

    def __attrs_post_init__(self) -> None:
        formula = self._formula
        options.refuse_dots(self.expr, [parameter.name for parameter in formula.parameters])
        if not formula.expression.free_symbols & {*formula.variables}:
            advice = misspellings(formula) or [
                "Write it in x, or in x1, x2, ..., or list its variables with the option `variables`."
            ]
            names = ", ".join(map(str, formula.variables))
            raise ValueError(f"The expression {self.expr!r} does not depend on {names}. {' '.join(advice)}")
        for remark in warnings_for(formula, self):
            Note("formula", remark).report()
        options.check_limits(self, [parameter.name for parameter in formula.parameters])

    def __repr__(self) -> str:
        return f"Symbolic({', '.join(options.shown(self) + ['intercept=False'] * (not self.intercept))})"

    @cached_property
    def _formula(self) -> Formula:
        text, declared = options.with_fixed(self)
        return analyse(text, self.variables, declared)

    @property
    def _sides(self) -> tuple[str, str, str]:
        """The left side, the "=" and the right side, with any steps written out."""
        text = without_steps(self.expr, self._formula.declared).strip()
        return text.partition("=") if self._formula.left else ("", "", text)

    @property
    def fixed_parameters(self) -> dict[str, float]:
        return dict(self.fixed)

    @property
    def starting_values(self) -> dict[str, float]:
        return dict(self.initial)

    def is_conventional(self, coefficients: Array) -> bool:
        values = [*np.ones(len(self._formula.variables)), *coefficients]
        return all(self._formula.compile(difference)(values) > 0 for difference in self._formula.differences)

    def text(self, variables: Sequence[str], values: Mapping[str, str]) -> str:
        formula, added = self._formula, values.get("intercept_", values.get("intercept"))
        names = dict(zip(map(str, formula.variables), variables, strict=True)) | dict(values)
        right = self._sides[2]
        is_added = len(values) > len(formula.parameters) + len(self.fixed)
        return options.filled(right, names, formula.declared) + f" + {added}".replace("+ -", "- ") * is_added

    @cached_property
    def shape_names(self) -> list[str]:
        return [parameter.name for parameter in self._formula.shape]

    @cached_property
    def has_intercept(self) -> bool:
        if self.fixed and self.intercept:
            return attrs.evolve(self, fixed=None).has_intercept
        return self.intercept and not supplies_constant(self._formula, self)

    @property
    def dependent_column(self) -> str | None:
        return self._formula.left

    def for_columns(self, explanatory: Sequence[str], dependent: Sequence[str]) -> Self:
        if self.variables is None or not set(self.variables) <= {*explanatory, *dependent}:
            return self
        if set(self.variables) != set(explanatory):
            raise FitError(
                f"The expression {self.expr!r} is a function of the columns {', '.join(self.variables)}. "
                f"Leave those explanatory, with manifold_dim={len(self.variables)}."
            )
        return attrs.evolve(self, variables=explanatory)

    def _coordinates(self, X: Array) -> list[Array]:
        names = [variable.name for variable in self._formula.variables]
        if X.shape[1] != len(names):
            raise FitError(
                f"The expression {self.expr!r} is a function of {', '.join(names)}, but a function of "
                f"{X.shape[1]} coordinates is needed. Write it in x1, x2, ..., "
                f"or pass manifold_dim={len(names)}."
            )
        return list(X.T)

    def parts(self, X: Array, shape: Any) -> list[Any]:
        values = [*self._coordinates(X), *shape]
        return [part(values) for part in self._formula.compiled_parts]

    def guesses(self, X: Array, y: Array) -> Iterator[Array]:
        self._coordinates(X)
        return guessing.batches(self._formula, X, y, dict(self.initial), dict(self.bounds))

    def equivalent_shapes(self, shape: Array) -> Array:
        return symmetries.equivalents(self._formula, shape, dict(self.initial))

    def lowest_alias(self, X: Array, shape: Array) -> Array:
        return symmetries.folded(self._formula, X, shape, dict(self.initial))

    def shape_bounds(self) -> dict[str, tuple[float, float]]:
        return {name: limits for name, limits in self.bounds if name in self.shape_names}

    def coefficient_bounds(self) -> tuple[Array, Array] | None:
        pairs = [dict(self.bounds).get(p.name, (-np.inf, np.inf)) for p in self._formula.linear]
        low, high = np.reshape(pairs, (-1, 2)).T
        return (low, high) if np.isfinite(pairs).any() else None

    def _origin_advice(self, origin: Array) -> str:
        left, equals, right = self._sides
        for variable, value in zip(self._formula.variables, origin.tolist(), strict=True):
            shifted = f"({variable} {'+' if value < 0 else '-'} {abs(value):.15g})"
            pieces = re.split(rf"(?<![\w.]){re.escape(variable.name)}(?![^\W²³])", right)
            right = shifted.join(pieces) if value else right
        return f"Measure them from a point in the data: write {left}{equals}{right}"

    def terms(self, variables: Sequence[sympy.Symbol]) -> list[sympy.Expr]:
        names = dict(zip(self._formula.variables, variables, strict=True))
        return [in_sympy(part, names) for part in self._formula.parts[1:]]

    def expression(self, variables: Sequence[sympy.Symbol], coefficients: Array) -> sympy.Expr:
        values = dict(zip(self._formula.symbols, [*variables, *map(sympy.Float, coefficients)], strict=True))
        return in_sympy(self._formula.expression, values) - self._offset_in_intercept

    def named_parameters(self, coefficients: Array, intercept: float) -> dict[str, float]:
        names = [parameter.name for parameter in (*self._formula.shape, *self._formula.linear)]
        found = dict(sorted(zip(names, coefficients.tolist(), strict=True)))
        if self.has_intercept or intercept:  # An earlier revision may have saved one regardless.
            name = "intercept_" if "intercept" in found else "intercept"
            found[name] = intercept - self._offset_in_intercept
        return found

    @property
    def _offset_in_intercept(self) -> float:
        """The 4 of ``a*x + 4``, which the intercept stands in for."""
        offset = self._formula.parts[0]
        return float(offset) if self.is_linear and self.has_intercept and offset.is_number else 0

    @classmethod
    def upgrade_options(cls, options: dict[str, Any], revision: int) -> dict[str, Any]:
        return upgrade.upgraded_options(options) if revision < 2 else options

    def upgrade_function(self, function: FittedFunction, revision: int) -> FittedFunction:
        if revision >= 2:  # Since then it has only gained an option.
            return function
        return upgrade.upgraded_function(function, self._formula, dict(self.bounds))
