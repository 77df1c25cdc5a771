"""A plain ``f(x, a, k)``, as `scipy.optimize.curve_fit` takes it, as a family."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, Self

import attrs
import numpy as np

from afcec._arrays import Array, rows_by_group, spread_evenly
from afcec.family.base import check_fixed, shape_limits, signature
from afcec.family.contract import DERIVED
from afcec.family.nonlinear import NonlinearFamily

# The guesses in one batch, and how many of them are tried before a function is blamed for its errors.
_GUESSES, _PROBES = 200, 40
# As a share of its range: how far a function's values may depend on the other points, as an ODE solver's do.
_SOLVER_TOLERANCE = 0.02
_CHECKED_POINTS = 3
# A function that makes more calls of its own is costly, as a solver is, and a search spends this share on it.
_MOST_INNER_CALLS, _EFFORT_IF_COSTLY = 50, 0.2
# A trial that makes it so many times costlier, as by making an equation stiff, counts as undefined.
_PATIENCE = 30


@attrs.frozen
class FromFunction(NonlinearFamily):
    """Every parameter is part of the shape, since nothing says which are linear."""

    function: Callable[..., Any]
    name: str = attrs.field()
    shape_names: tuple[str, ...] = attrs.field()
    initial: tuple[float | None, ...]
    bounds: tuple[tuple[float, float], ...]
    fixed: tuple[tuple[int, str, float], ...] = ()  # each with its place among all the parameters
    _inner_calls: list[int] = attrs.field(factory=list, init=False, eq=False, repr=False)  # once it has run
    has_intercept = False
    is_elementwise = True

    @classmethod
    def of(
        cls, function: Callable[..., Any], initial: Any, bounds: Any, name: str, fixed: Any = None
    ) -> Self:
        """Read the signature, whose defaults are starting values."""
        arguments = signature(function).parameters.values()
        positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)][1:]
        starts = {a.name: None if a.default is a.empty else a.default for a in positional}
        if not starts:
            raise ValueError(
                f"The function {name!r} must take x and then each parameter by name, as f(x, a, k) does. "
                "Make a function of X alone into a family with afcec.FunctionFamily.from_basis."
            )
        try:
            if initial is not None:
                starts |= initial if isinstance(initial, Mapping) else dict(zip(starts, initial, strict=True))
            values = tuple(None if value is None else float(value) for value in starts.values())
        except (TypeError, ValueError):
            values = ()
        names = tuple(argument.name for argument in positional)
        if len(values) != len(names):
            raise ValueError(f"initial must give numbers for {', '.join(names)}; got {initial or starts!r}.")
        low, high = shape_limits(name, names, {} if bounds is None else bounds)
        limited = [own for given in (initial, bounds) if isinstance(given, Mapping) for own in given]
        held = check_fixed(name, names, fixed, limited)
        every = zip(names, values, zip(low.tolist(), high.tolist(), strict=True), strict=True)
        names_, values_, bounds_ = zip(*(own for own in every if own[0] not in held), strict=True)
        places = tuple((i, own, held[own]) for i, own in enumerate(names) if own in held)
        return cls(function, name, names_, values_, bounds_, places)

    @property
    def fixed_parameters(self) -> dict[str, float]:
        return {name: value for _, name, value in self.fixed}

    @property
    def starting_values(self) -> dict[str, float]:
        return {
            name: own for name, own in zip(self.shape_names, self.initial, strict=True) if own is not None
        }

    def _with_fixed(self, x: Any, *free: Any) -> Any:
        arguments = list(free)
        for place, _, value in self.fixed:
            arguments.insert(place, value)
        return self.function(x, *arguments)

    @property
    def effort(self) -> float:
        return _EFFORT_IF_COSTLY if sum(self._inner_calls) > _MOST_INNER_CALLS else 1.0

    def shape_bounds(self) -> dict[str, tuple[float, float]]:
        return dict(zip(self.shape_names, self.bounds, strict=True))

    def parts(self, X: Array, shape: Any) -> list[Any]:
        if X.dtype == object:  # It is being run on symbols, to find its formula.
            return [self._with_fixed(X[:, 0] if X.shape[1] == 1 else X.T, *shape)]
        if np.ndim(shape) == 3 and np.shape(shape)[2] > 1:
            return [np.array([self._by_point(X, own) for own in np.swapaxes(shape, 0, 1)])]
        x, positions = _argument(X)
        rows = np.reshape(shape, (len(self.shape_names), -1)).T
        values = np.full((len(rows), x.shape[-1]), np.nan)
        most = _PATIENCE * (sum(self._inner_calls) + x.size)
        for own, parameters in zip(values, rows.tolist(), strict=True):
            # A trial may lie outside its domain, or leave a solver with no result to index.
            with suppress(ArithmeticError, IndexError, RuntimeError, ValueError):
                call = partial(self._call, x, parameters)
                own[:] = _counted(call, most)[0] if self.effort < 1 else call()
        return [values[:, positions] if np.ndim(shape) > 1 else values[0, positions]]

    def _call(self, x: Array, parameters: list[float]) -> Any:
        try:
            return self._with_fixed(x, *parameters)
        except TypeError:  # It may take one point at a time, as math.exp does.
            return np.array([self._with_fixed(point, *parameters) for point in x.T])

    def _by_point(self, X: Array, shapes: Array) -> Array:
        """With a shape (t, n) for each point: in one call, if the function proves to take arrays for them."""
        probes = spread_evenly(len(X), _CHECKED_POINTS)
        with suppress(Exception):  # It was written for numbers, and may fail on arrays in any way.
            values = np.broadcast_to(self._with_fixed(X[:, 0] if X.shape[1] == 1 else X.T, *shapes), len(X))
            if np.allclose(
                values[probes], self._by_shape(X[probes], shapes[:, probes]), 1e-12, 0, equal_nan=True
            ):
                return values
        return self._by_shape(X, shapes)

    def _by_shape(self, X: Array, shapes: Array) -> Array:
        """The values for a shape (t, n) at each point, by a call for each different shape."""
        distinct, which = np.unique(shapes, axis=1, return_inverse=True)
        values = np.empty(len(X))
        for shape, rows in zip(distinct.T, rows_by_group(which.ravel()), strict=True):  # 2-D in numpy 2.0.0
            values[rows] = self.parts(X[rows], shape)[0]
        return values

    def guesses(self, X: Array, y: Array) -> Iterator[Array]:
        rng = np.random.default_rng(0)
        first = self._draw(X, y, rng)
        first[0] = np.clip(
            [1 if value is None else value for value in self.initial], *np.transpose(self.bounds)
        )
        if not self._inner_calls:
            self._check(X, first[:_PROBES])
        if None not in self.initial:
            yield first[:1]
        yield first[: round(_GUESSES * self.effort)]
        while True:
            yield self._draw(X, y, rng)[: round(_GUESSES * self.effort)]

    def _draw(self, X: Array, y: Array, rng: np.random.Generator) -> Array:
        """Values near the starting ones, or else of any size that a parameter's units could give it."""
        x = X[rng.integers(len(X), size=_GUESSES), rng.integers(X.shape[1], size=_GUESSES)]
        width, height = np.ptp(X, axis=0).max() or 1, np.abs(y).max() or 1
        scales = np.array([1, height, width, 1 / width, height / width])
        columns = []
        for start, (low, high) in zip(self.initial, self.bounds, strict=True):
            factors = rng.lognormal(0, 1, _GUESSES)
            if start is None:
                sizes = rng.choice(scales, _GUESSES) * factors * rng.choice([1, 1, 1, -1], _GUESSES)
                values = np.where(rng.random(_GUESSES) < 0.2, x, sizes)
            else:
                values = start * factors
            inside = rng.uniform(low, high, _GUESSES) if np.isfinite(high - low) else np.abs(values)
            columns.append(np.where((low < values) & (values < high), values, inside.clip(low, high)))
        return np.column_stack(columns)

    def _check(self, X: Array, guesses: Array) -> None:
        """Raise the error of a function that never works, or refuse one whose points are not independent."""
        x, errors = _argument(X)[0], []
        for parameters in guesses.tolist():
            try:
                whole = np.broadcast_to(self._call(x, parameters), x.shape[-1:])
            except (ArithmeticError, RuntimeError, ValueError) as error:
                errors.append(error)
                continue
            half = len(whole) // 2
            if half < 2 or not np.isfinite(whole).all() or not np.ptp(whole):
                continue
            part = self._call(x[..., half:], parameters)
            if np.abs(part - whole[half:]).max() > _SOLVER_TOLERANCE * np.ptp(whole):
                raise ValueError(
                    f"The value of {self.name!r} at one x must not depend on the others, since a cluster has "
                    "only some of them. Start an ODE at a fixed time, and not at x[0]."
                )
            self._inner_calls[:] = [_counted(partial(self._call, x[..., -2:], parameters))[1]]
            return
        if len(errors) == len(guesses):
            raise errors[0]


def _counted(run: Callable[[], Any], most: float = np.inf) -> tuple[Any, int]:
    """The result of some work, and the calls that it made. Unlike its time, that is the same on every run."""
    calls, tracer = count(), sys.gettrace()

    def on_call(*_: Any) -> None:
        if next(calls) > most:
            raise RuntimeError("These parameters make the function too slow.")

    sys.settrace(on_call)
    try:
        return run(), next(calls)
    finally:
        sys.settrace(tracer)


def _argument(X: Array) -> tuple[Array, Any]:
    """What the function is given, and where each row is in that. An ODE solver needs increasing times."""
    return np.unique(X[:, 0], return_inverse=True) if X.shape[1] == 1 else (X.T.copy(), slice(None))


DERIVED["function"] = FromFunction.of
