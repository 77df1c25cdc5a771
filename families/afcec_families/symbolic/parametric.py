"""The family of curves whose coordinates are formulas in a latent variable."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import sympy

from afcec import FitError, ParametricFamily
from afcec_families._support import Array
from afcec_families.symbolic import options
from afcec_families.symbolic.analysis import MAX_PARAMETERS
from afcec_families.symbolic.numeric import Function, compile_tree
from afcec_families.symbolic.parser import parse, statements


def _as_latent(latent: Any) -> Any:
    """Ranges by name as pairs, which can be hashed. The family explains any that are wrong."""
    try:
        return tuple((str(name), (float(low), float(high))) for name, (low, high) in dict(latent).items())
    except (TypeError, ValueError):
        return latent


@attrs.frozen(repr=False, slots=False)
class Parametric(ParametricFamily):
    """The curves that formulas for their coordinates give, as their parameters vary.

    Parameters
    ----------
    expr : str, or a list of strings or sympy equations
        Such as ``"x = u + a*cos(t); y = v + b*sin(t)"``, in the grammar of `Symbolic`.
    latent : mapping of str to (low, high)
        The variable that runs along the curve, and its range.
    variables : sequence of str, optional
        The name for each column, in order. By default the formulas go by the columns' names, or else by
        ``x, y, z`` or ``x1, x2, ...``, or else in their own order.
    bounds, initial, fixed
        As for `Symbolic`.

    Examples
    --------
    >>> import numpy as np
    >>> t = np.linspace(0, 6.2, 80)
    >>> circle = Parametric("x = a + r*cos(t); y = r*sin(t)", latent={"t": (0, 2 * np.pi)})
    >>> circle.fit(np.c_[5 + 2 * np.cos(t), 2 * np.sin(t)], np.ones(80)).equation
    'x = 5 + 2*cos(t); y = 2*sin(t)'
    """

    expr: str = attrs.field(converter=options.as_statements)
    latent: Any = attrs.field(default=None, converter=_as_latent)
    variables: tuple[str, ...] | None = attrs.field(default=None, converter=options.as_names)
    initial: options.Values = attrs.field(default=None, converter=options.as_initial)
    bounds: options.Bounds = attrs.field(default=None, converter=options.as_bounds)
    fixed: options.Values = attrs.field(default=None, converter=options.as_fixed)
    is_compilable = True

    def __attrs_post_init__(self) -> None:
        if self._latent[0] not in self._names:
            raise ValueError(f"{self.expr!r} does not depend on {self._latent[0]}, which `latent` names.")
        if own := sorted(self._names & self._formulas.keys()):
            raise ValueError(
                f"In {self.expr!r}, {own[0]} is used before it is given. Solve for it, or use Implicit."
            )
        if not 0 < len(self.parameter_names) <= MAX_PARAMETERS:
            raise ValueError(f"{self.expr!r} must have from 1 to {MAX_PARAMETERS} parameters to fit.")
        if missing := [name for name in self.variables or () if name not in self._formulas]:
            raise ValueError(f"{self.expr!r} has no formula for {missing[0]}, which `variables` lists.")
        options.refuse_dots(self.expr, self.parameter_names)
        options.check_limits(self, self.parameter_names)

    def __repr__(self) -> str:
        first, *others = options.shown(self)
        name, *ends = self._latent
        return f"Parametric({', '.join([first, f'latent={ ({name: tuple(ends)}) }', *others])})"

    def for_columns(self, n_columns: int, names: Sequence[str] | None) -> Self:
        columns = () if names is None else tuple(names)
        if columns and self._formulas.keys() >= {*columns} and self.variables != columns:
            return attrs.evolve(self, variables=columns).for_columns(n_columns, columns)
        pairs = zip(columns, self._coordinates, strict=False)
        if not self.variables and any(name != own and name in self._coordinates for name, own in pairs):
            raise FitError(f"Only some of {', '.join(columns)} have a formula. Name each with `variables`.")
        return super().for_columns(n_columns, names)

    @cached_property
    def _statements(self) -> list[tuple[str, sympy.Expr, bool]]:
        text, declared = options.with_fixed(self)
        found: list[tuple[str, sympy.Expr, bool]] = []
        for name, part, is_step in statements(text, lambda name: True):
            if name is None or name in [own for own, *_ in found]:
                start = part.strip()[:60]
                raise ValueError(f"Write one formula for each coordinate, as x = ...; got {start!r}.")
            found.append((name, parse(part, declared).expression, is_step))
        return found

    @property
    def _formulas(self) -> dict[str, sympy.Expr]:
        return {name: formula for name, formula, _ in self._statements}

    @cached_property
    def _names(self) -> set[str]:
        return {symbol.name for formula in self._formulas.values() for symbol in formula.free_symbols}

    @property
    def _coordinates(self) -> list[str]:
        """The formula for each column."""
        usual = [name for name in self._formulas if re.fullmatch(r"[xyz]|x\d+", name)]
        usual.sort(key=lambda name: (len(name), name))
        named = [name for name, _, is_step in self._statements if not is_step or name in usual]
        return list(self.variables or (usual if len(usual) == len(named) else named))

    @cached_property
    def _functions(self) -> list[Function]:
        symbols = [sympy.Symbol(name) for name in (self._latent[0], *self.parameter_names)]
        return [compile_tree(self._formulas[name], symbols) for name in self._coordinates]

    @property
    def _held(self) -> dict[str, float]:
        return {}  # They are in the formulas already.

    @property
    def parameter_names(self) -> list[str]:
        return sorted(self._names - {self._latent[0]})

    def point(self, t: Array, *parameters: Any) -> Any:
        return [function([t, *parameters]) for function in self._functions]

    def equation(self, values: Mapping[str, str]) -> str:
        return options.filled(self.expr, values, self._names)
