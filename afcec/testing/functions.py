"""The checks of a family of functions."""

import pickle
from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array
from afcec.family import FittedFunction, FunctionFamily, NonlinearFamily
from afcec.testing.faults import Fault, require, require_descent

_ROWS = 160


@attrs.frozen(eq=False)
class _FunctionCase:
    family: FunctionFamily
    X: Array
    y: Array
    weights: Array

    def fit(self) -> FittedFunction:
        return self.family.fit(self.X.copy(), self.y.copy(), self.weights.copy())

    def error(self, function: Callable[[Array], Array]) -> float:
        return float(self.weights @ (self.y - function(self.X)) ** 2)

    def require_same(self, a: Array, b: Array, fault: str, tolerance: float = 1e-8) -> None:
        gap = np.abs(a - b).max()
        require(gap <= tolerance * self.y.std(), f"{fault} The values differ by up to {gap:.3g}.")


def cases(family: FunctionFamily, X: ArrayLike | None, y: ArrayLike | None) -> list[_FunctionCase]:
    """The points to check on: those given, or each default that the family accepts."""
    rng = np.random.default_rng(0)
    if X is None:
        inputs = [rng.uniform(0.5, 3, (_ROWS, q)) for q in (1, 2, 3)]
    else:
        inputs = [np.asarray(X, dtype=np.float64).reshape(np.shape(X)[0], -1)]
    usable, unusable = [], []
    for points in inputs:
        unit = (points - points.mean(axis=0)) / points.std(axis=0)
        target = (unit + unit**2 / 2).sum(axis=1) if y is None else np.asarray(y, dtype=np.float64)
        case = _FunctionCase(family, points, target, rng.integers(1, 5, len(points)).astype(np.float64))
        try:
            own = case.fit()(points.copy()) + rng.normal(0, 0.1, len(points))
        except Exception:  # A family may serve only some dimensions. If it serves none, _shapes says why.
            unusable.append(case)
        else:
            is_sound = own.shape == target.shape and np.isfinite(own).all()
            usable.append(attrs.evolve(case, y=own) if y is None and is_sound else case)
    return usable or unusable[:1]


def _shapes(case: _FunctionCase) -> None:
    X, y, weights = case.X.copy(), case.y.copy(), case.weights.copy()
    function = case.family.fit(X, y, weights)
    fault = f"fit must return an afcec.FittedFunction, not {function!r}."
    require(isinstance(function, FittedFunction), fault)
    for n in len(X), 1:
        shape = np.shape(function(X[:n]))
        require(shape == (n,), f"For {n} rows the function must give shape ({n},), not {shape}.")
    is_unchanged = (X == case.X).all() and (y == case.y).all() and (weights == case.weights).all()
    require(is_unchanged, "The family modifies its input.")
    is_finite = np.isfinite(function(X)).all()
    require(is_finite, "The function gives NaN or infinity. Pass an X where it is defined.")
    if case.family.has_intercept:
        require(function.n_parameters >= 1, "n_parameters must be at least 1, for the constant.")
    else:
        require(not function.intercept, "has_intercept is false, but the fit has an intercept.")


def _determinism(case: _FunctionCase) -> None:
    case.require_same(case.fit()(case.X), case.fit()(case.X), "Two fits to the same points disagree.")


def _independent_rows(case: _FunctionCase) -> None:
    function, part = case.fit(), case.X[:, 0] < np.median(case.X[:, 0])
    fault = "A row's value depends on the other rows. Fix what the basis takes from the data in `adapt`."
    case.require_same(function(case.X)[part], function(case.X[part]), fault)


def _weights(case: _FunctionCase) -> None:
    # Heavy weights on the points above the curve make a family that ignores them stand out.
    counts = np.where(case.y > case.fit()(case.X), 4, np.arange(len(case.y)) % 2)
    weighted = case.family.fit(case.X, case.y, counts.astype(np.float64))
    repeated = case.family.fit(case.X.repeat(counts, axis=0), case.y.repeat(counts))
    used = case.X[counts > 0]
    # An inexact fit may tune itself to the rows, so it need only follow the weights most of the way.
    effect = np.abs(case.family.fit(used, case.y[counts > 0])(used) - repeated(used)).max() / case.y.std()
    tolerance = 3e-3 if case.family.is_exact else max(3e-3, 0.75 * effect)
    fault = "Whole-number weights must act as repeated rows."
    case.require_same(weighted(used), repeated(used), fault, tolerance)


def _least_squares(case: _FunctionCase) -> None:
    def loss(function: FittedFunction) -> float:
        roughness = function.family.roughness(case.X.shape[1])
        penalty = 0 if roughness is None else np.sum((roughness @ function.coefficients) ** 2)
        return case.error(function) + penalty

    first = case.fit()
    if not case.family.is_exact:
        level = np.average(case.y, weights=case.weights) if first.intercept else 0.0
        flat = case.error(lambda X: np.full(len(X), level))
        require(case.error(first) <= flat * (1 + 1e-9), "The fit is worse than a constant.")
        return
    for method, function in ("fit", first), ("refit", case.family.refit(first, case.X, case.y, case.weights)):
        numbers, least = np.append(function.coefficients, function.intercept), loss(function)
        for i, number in enumerate(numbers if case.family.has_intercept else numbers[:-1]):
            for step in np.outer([1, -1], [1e-4, 1e-3, 1e-2, 1e-1]).ravel() * (abs(number) or 1):
                perturbed = numbers + step * (np.arange(len(numbers)) == i)
                rival = loss(attrs.evolve(function, coefficients=perturbed[:-1], intercept=perturbed[-1]))
                if rival < least * (1 - 1e-3) and _is_within_bounds(function.family, perturbed[:-1]):
                    what = f"coefficient {i}" if i < len(numbers) - 1 else "the intercept"
                    raise Fault(
                        f"{method} is not the least-squares fit: adding {step:.3g} to {what} lowers the "
                        f"weighted squared error from {least:.6g} to {rival:.6g}. "
                        "If that is meant, as with a penalty, set is_exact = False."
                    )


def _is_within_bounds(family: FunctionFamily, coefficients: Array) -> bool:
    allowed, t = coefficients.copy(), 0
    if isinstance(family, NonlinearFamily) and (t := len(family.shape_names)):
        allowed[:t] = allowed[:t].clip(*family._shape_limits())
    if bounds := family.coefficient_bounds():
        allowed[t:] = allowed[t:].clip(*bounds)
    return bool((allowed == coefficients).all())


def _constant(case: _FunctionCase) -> None:
    if not (case.family.has_intercept and case.family.is_exact):
        return
    shift = 10 * case.y.std()
    raised = attrs.evolve(case, y=case.y + shift).fit()(case.X)
    case.require_same(raised - shift, case.fit()(case.X), "Raising y must raise the fit as much.", 3e-3)


def _declared_span(case: _FunctionCase) -> None:
    if case.family.has_fixed_span:
        part = case.X[:, 0] < np.median(case.X[:, 0])
        elsewhere = case.family.adapt(case.X[part], case.weights[part])
        plain = FunctionFamily.fit(elsewhere, case.X, case.y, case.weights)
        fault = "has_fixed_span is true, but fit is not least squares on one fixed basis."
        case.require_same(plain(case.X), case.fit()(case.X), fault, 1e-5)


def _formula(case: _FunctionCase) -> None:
    import sympy

    function, names = case.fit(), [f"u{i}" for i in range(case.X.shape[1])]
    if (expression := function.expression(names)) is not None:
        values = sympy.lambdify(sympy.symbols(names), expression, dummify=True)(*case.X.T)
        case.require_same(values, function(case.X), "The expression is not the fitted function.", 1e-6)


def _pickling(case: _FunctionCase) -> None:
    family, function = pickle.loads(pickle.dumps((case.family, case.fit())))
    for copy in function, attrs.evolve(case, family=family).fit():
        case.require_same(copy(case.X), case.fit()(case.X), "A pickled copy behaves differently.")


def _descent(case: _FunctionCase) -> None:
    # Two parallel curves, started from labels that mix them.
    points = np.column_stack([np.tile(case.X, (2, 1)), np.append(case.y, case.y + 4 * case.y.std())])
    require_descent(case.family, points, dependent_axis=-1)


_OF_FUNCTIONS = _least_squares, _constant, _declared_span, _formula
CHECKS = _shapes, _determinism, _independent_rows, _weights, *_OF_FUNCTIONS, _pickling, _descent
