"""First guesses for the parameters that do not enter linearly, from the formula's structure and the data.

This is dimensional analysis with random numbers. For a curve to do anything over the data:

- a function's argument must vary by about one, or through some periods if it is a sine's;
- the terms of a sum, and the sides of a comparison, must be of a size at some point of the data;
- the whole must be of the size of y.

Each of these is met by solving for a parameter that is still unset, innermost first, at points drawn
from the data. So the guesses follow the units of x and y.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import count
from typing import Any

import attrs
import numpy as np
import sympy

from afcec_families._support import Array
from afcec_families.symbolic.analysis import PERIODIC, Formula
from afcec_families.symbolic.numeric import AtMost, Below, Condition, Exp, Larger, Smaller, Where

_COMPARISONS = Larger, Smaller, Below, AtMost
# These pass on the size of their argument, or ignore it, so it need not be near one.
_SCALE_FREE = sympy.log, sympy.Abs, sympy.sign, Where, Condition, *_COMPARISONS

# A batch has this many guesses for each parameter squared, and more if a frequency must be hit.
_GUESSES, _PERIODIC_GUESSES, _MOST_GUESSES = 48, 400, 1536
# The most periods over the data in the first batch. Later ones go on to what the points can resolve.
_FIRST_PERIODS = 40
# exp of more than this is too near overflow.
_LARGEST_EXPONENT = 600


def batches(
    formula: Formula,
    X: Array,
    y: Array,
    given: Mapping[str, float],
    bounds: Mapping[str, tuple[float, float]],
) -> Iterator[Array]:
    """Batches of shapes to try, without end. A parameter in `given` starts from its value there."""
    rng, unknown = np.random.default_rng(0), [p for p in formula.shape if p.name not in given]
    if not unknown:
        yield np.array([[given[p.name] for p in formula.shape]])
        return
    n_frequencies = sum(not _symbols(wave).isdisjoint(unknown) for wave in formula.waves)
    size = min(_GUESSES * len(unknown) ** 2 + _PERIODIC_GUESSES * n_frequencies, _MOST_GUESSES)
    # A parameter with several places has no one role, so it is also tried at the data's plain scales.
    repeated = [p for p in unknown if p in formula.repeated]
    resolvable = max(_resolvable_periods(x, len(formula.parameters)) for x in X.T) if n_frequencies else 1
    for number in count():
        is_first = number == 0
        chosen = [p for p in repeated if is_first or rng.random() < 0.6]
        presets = [[], chosen] if repeated else [[]]
        each = (size if is_first else 2 * size) // len(presets)
        periods = min(_FIRST_PERIODS * 2.5 ** (number % 3), resolvable)
        yield np.vstack([_Guesses(formula, X, y, bounds, each, periods, rng).draw(given, p) for p in presets])


def _resolvable_periods(values: Array, n_parameters: int) -> float:
    """Nyquist's limit. Uneven points resolve more, if there are too many for a wave to fit by chance."""
    gaps = np.diff(np.unique(values))
    if len(gaps) < 4 * n_parameters:
        return max(len(gaps) / 2, 1)
    return float(gaps.sum() / np.quantile(gaps, 0.25) / 2)


@lru_cache(maxsize=4096)
def _symbols(node: sympy.Expr) -> frozenset[sympy.Symbol]:
    return frozenset(node.free_symbols)


@lru_cache(maxsize=4096)
def _exponent(node: sympy.Expr) -> sympy.Expr | None:
    """The u of a node that is exp(u), or a power that is best thought of so."""
    if node.func in (sympy.exp, Exp):
        return node.args[0]
    return node.exp * sympy.log(abs(node.base)) if node.is_Pow and node.base.is_number else None


@attrs.define(eq=False)
class _Guesses:
    """Many guesses in the making. Every value is an array with an entry for each guess."""

    formula: Formula
    X: Array
    y: Array
    bounds: Mapping[str, tuple[float, float]]
    size: int
    most_periods: float
    rng: np.random.Generator
    values: dict[sympy.Symbol, Array] = attrs.Factory(dict)  # of the parameters that have been set

    def draw(self, given: Mapping[str, float], preset: Sequence[sympy.Symbol]) -> Array:
        """The guesses, one to a row."""
        for parameter in self.formula.shape:
            if parameter.name in given:
                self.assign(parameter, np.full(self.size, given[parameter.name]))
        for parameter in preset:
            self.assign(parameter, self.data_scale())
        for term in sympy.Add.make_args(self.formula.expression):
            self.settle(term)
        if self.unset(self.formula.expression):
            rows = self.rows()
            # Where another term can raise the curve, only the changes of y say how large this one is.
            baselines = self.y[self.rows()] * (self.uniform() < 0.3)
            self.aim(self.formula.expression, self.X[rows], self.y[rows] - baselines)
        columns = [self.values[p] if p in self.values else self.near_one() for p in self.formula.shape]
        return np.column_stack(columns)

    # From the inside out: the parameters that their place in the formula decides.

    def settle(self, node: sympy.Expr) -> None:
        if not self.unset(node):
            return
        if (exponent := _exponent(node)) is not None:
            self.settle_argument(exponent, is_exponent=True)
        elif node.is_Pow and self.varies(node.exp):
            self.settle_argument(node.exp * sympy.log(node.base), is_exponent=True)
        elif node.is_Pow:
            for parameter in self.unset(node.exp):
                self.assign(parameter, self.signs(0.8) * self.between(0.3, 4))
            self.settle(node.base)
        elif node.is_Function and not isinstance(node, _SCALE_FREE):
            self.settle_argument(node.args[0], is_periodic=isinstance(node, PERIODIC))
        else:
            for argument in self.varying_first(node.args):
                self.settle(argument)
            if self.varies(node) and (node.is_Add or isinstance(node, _COMPARISONS)):
                self.balance(node)

    def settle_argument(
        self, argument: sympy.Expr, is_exponent: bool = False, is_periodic: bool = False
    ) -> None:
        terms = self.varying_first(sympy.Add.make_args(argument))
        has_shift = any(self.unset(term) and not self.varies(term) for term in terms)
        for term in filter(self.varies, terms):
            self.settle(term)
            if self.unset(term):
                at = self.X[self.rows()]
                value = self.frequency(term, at) if is_periodic else self.rate(term, at)
                if is_exponent and not has_shift:
                    value = value.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
                self.aim(term, at, value)
        # A constant in an exponent is a factor of the whole, which is sized from outside.
        if has_shift and not is_exponent:
            spread = np.pi if is_periodic else 1
            self.aim(argument, self.X[self.rows()], spread * (2 * self.uniform() - 1))

    def rate(self, term: sympy.Expr, at: Array) -> Array:
        """A value at a point for which a term is near one there, or changes by about one over the data."""
        here = self.value(term, at)
        change = here - self.value(term, self.X[self.rows()])
        scale = np.where((self.uniform() < 0.4) | (change == 0), here, change)
        return self.signs(0.7) * self.between(0.2, 8) * here / np.abs(scale)

    def frequency(self, term: sympy.Expr, at: Array) -> Array:
        """A value at a point for which a term goes through some periods over the data."""
        extremes = self.X[[*self.X.argmin(axis=0), *self.X.argmax(axis=0), *self.rows()[:6]]]
        span = np.ptp(self.value(term, extremes[:, None]), axis=0)
        radians = 2 * np.pi * self.most_periods * self.uniform() ** 1.5
        return radians * self.value(term, at) / span  # type: ignore[no-any-return]

    def balance(self, node: sympy.Expr) -> None:
        """Make each term that has an unset parameter match those that have none, at some point."""
        known = [term for term in node.args if not self.unset(term) and term != 0]
        if not known or self.has_linear(node):
            return
        for term in self.varying_first(node.args):
            if self.unset(term):
                at = self.positions()
                target = sum(self.value(other, at) for other in known)
                if node.is_Add:
                    # In x - m the terms are meant to cancel somewhere. In K + x they are meant to be alike.
                    is_opposed = target * self.value(term, at) < 0
                    cancels = self.uniform() < np.where(is_opposed, 0.9, 0.3)
                    target = np.where(cancels, -target, target * 10 ** (0.6 * self.normal()))
                self.aim(term, at, target)

    # From the outside in: the parameters that give a part of the formula a wanted value.

    def aim(self, node: sympy.Expr, at: Array, target: Any = None) -> None:
        """Set a node's unset parameters so that it has the target's value at these points, or a plain one."""
        if not self.unset(node):
            return
        if node.is_Symbol:
            self.assign(node, self.near_one() if target is None else target)
        elif node.is_Mul:
            self.aim_product(node, at, None if self.has_linear(node) else target)
        elif node.is_Add:
            self.aim_sum(node, at, target)
        elif (exponent := _exponent(node)) is not None:
            self.aim(exponent, at, self.normal() if target is None else np.log(np.abs(target)))
        elif node.is_Pow:
            self.aim(node.exp, at)
            power = self.value(node.exp, at)
            sign = np.where(power % 2 == 1, np.sign(1 if target is None else target), 1)
            self.aim(node.base, at, None if target is None else sign * np.abs(target) ** (1 / power))
        elif isinstance(node, sympy.log):
            self.aim(node.args[0], at, np.exp(self.normal() if target is None else target))
        else:
            for argument in node.args:
                self.aim(argument, at, target if isinstance(node, _SCALE_FREE) else None)

    def aim_product(self, node: sympy.Expr, at: Array, target: Any) -> None:
        *others, last = (factor for factor in self.varying_first(node.args) if self.unset(factor))
        for factor in others:
            self.aim(factor, at)
        if target is not None:
            target = target / np.prod([self.value(f, at) for f in node.args if f is not last], axis=0)
        self.aim(last, at, target)

    def aim_sum(self, node: sympy.Expr, at: Array, target: Any) -> None:
        terms = [term for term in self.varying_first(node.args) if self.unset(term)]
        if self.has_linear(node):
            for term in terms:
                self.aim(term, at, target)
            return
        target = self.near_one() if target is None else target
        for term in terms[:-1]:
            share = self.rate(term, at) / 4 if self.varies(term) else self.uniform()
            self.aim(term, at, np.abs(target) * share)
        rest = sum(self.value(term, at) for term in node.args if term is not terms[-1])
        self.aim(terms[-1], at, target - rest)

    def assign(self, parameter: sympy.Symbol, values: Array) -> None:
        if not np.isfinite(values).all():
            values = np.where(np.isfinite(values), values, self.near_one())
        low, high = self.bounds.get(parameter.name, (-np.inf, np.inf))
        if np.isinf(low) and np.isinf(high):
            inside = values
        elif np.isfinite(high - low):
            inside = low + (high - low) * self.uniform()
        else:
            inside = low + np.abs(values) if np.isfinite(low) else high - np.abs(values)
        self.values[parameter] = np.where((low <= values) & (values <= high), values, inside)

    # Questions about a node.

    def value(self, node: sympy.Expr, at: Array) -> Array:
        """At a point for each guess, with one for each parameter that is unset."""
        parameters = (self.values.get(p, np.float64(1)) for p in self.formula.symbols[at.shape[-1] :])
        columns = [at[..., i] for i in range(at.shape[-1])]
        return self.formula.compile(node)([*columns, *parameters]) * np.ones(self.size)  # type: ignore[no-any-return]

    def unset(self, node: sympy.Expr) -> list[sympy.Symbol]:
        return [p for p in self.formula.shape if p not in self.values and p in _symbols(node)]

    def varies(self, node: sympy.Expr) -> bool:
        return not _symbols(node).isdisjoint(self.formula.variables)

    def has_linear(self, node: sympy.Expr) -> bool:
        return not _symbols(node).isdisjoint(self.formula.linear)

    def varying_first(self, nodes: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        return sorted(nodes, key=self.varies, reverse=True)

    # Random numbers.

    def uniform(self) -> Array:
        """Stratified, so that a frequency's sweep has no gaps."""
        return (self.rng.permutation(self.size) + self.rng.random(self.size)) / self.size

    def normal(self) -> Array:
        return self.rng.standard_normal(self.size)

    def between(self, least: float, most: float) -> Array:
        return least * (most / least) ** self.uniform()

    def signs(self, share_positive: float) -> Array:
        return np.where(self.uniform() < share_positive, 1.0, -1.0)

    def near_one(self) -> Array:
        return self.signs(0.8) * self.between(0.1, 5)

    def rows(self) -> Any:
        return (self.rng.random(self.size) * len(self.X)).astype(np.intp)  # `integers` is slower.

    def positions(self) -> Array:
        """Points among the data, often where y stands out, and a quarter of them beyond its ends."""
        a, b, c = self.rows(), self.rows(), self.rows()
        standing = np.abs(self.y - np.sort(self.y)[len(self.y) // 2])
        near = self.X[np.where(standing[a] > standing[b], a, b)]
        inside = near + (self.X[c] - near) * (self.between(1e-5, 1) * self.uniform())[:, None]
        low, high = self.X.min(axis=0), self.X.max(axis=0)
        gap = (high - low) * self.between(0.003, 10)[:, None]
        kind = self.uniform()[:, None]
        return np.where(kind < 0.125, low - gap, np.where(kind < 0.25, high + gap, inside))  # type: ignore[no-any-return]

    def data_scale(self) -> Array:
        """A size in the units of x or y, or of their ratio."""
        x, y = self.X[self.rows(), self.rng.integers(self.X.shape[1])], self.y[self.rows()]
        width, height = np.ptp(self.X, axis=0).max(), self.y[np.abs(self.y).argmax()]
        scales = np.broadcast_arrays(y, y, height, height, x, width, 1 / width, height / width, 1.0)
        return np.choose(self.rng.integers(len(scales), size=self.size), scales) * self.between(0.5, 2)  # type: ignore[no-any-return]
