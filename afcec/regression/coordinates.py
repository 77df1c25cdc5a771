"""Well-conditioned coordinates about a fitted regression, and constraints that hold parameters equal."""

from collections.abc import Collection, Sequence
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from afcec._arrays import Array, Indices, Mask, triangular_factor
from afcec.family import FittedFunction
from afcec.family.contract import stacked
from afcec.family.derivatives import (
    are_at_bounds,
    bounds_of,
    has_exact_jacobian,
    jacobian,
    named_gradients,
    named_values,
    numbers_of,
    with_numbers,
)
from afcec.regression.component import SCATTER, RegressionComponent

# A direction is unidentifiable if it moves the curve by less than this share of what its numbers do singly.
_UNIDENTIFIABLE, _UNIDENTIFIABLE_BY_DIFFERENCES = 1e-11, 1e-6
# A point with less responsibility says nothing about which directions are identifiable.
_FAINT = 0.01


@attrs.frozen(eq=False)
class Directions:
    """The ways in which one function's p numbers can change."""

    identifiable: Array  # (p, m): each moves the curve by about one standard error
    unidentifiable: Array  # (p, any): these leave it as it is at its points; orthonormal in `units`
    units: Array  # (p,): the change in each number that alone would move it by one standard error
    is_at_bound: Mask  # (p,): such a number is held
    smoothing: Array  # (any, p): a root of the information that a smoothing penalty adds
    precisions: Array  # (n,): the weight of each point's squared change

    @classmethod
    def of(cls, function: FittedFunction, U: Array, precisions: Array, size: float) -> Self:
        """The directions of a function at some points, whose total weight is `size`."""
        numbers = numbers_of(function)
        roughness = function.family.roughness(U.shape[1])
        smoothing = np.zeros((0 if roughness is None else len(roughness), len(numbers)))
        if roughness is not None:
            smoothing[:, : roughness.shape[1]] = roughness * np.sqrt(precisions.sum() / size)
        derivatives = np.vstack([jacobian(function, U) * np.sqrt(precisions)[:, None], smoothing])
        lengths = np.hypot.reduce(derivatives, axis=0)
        units = 1 / np.where(lengths > 1e-300, lengths, 1)
        is_at_bound = are_at_bounds(numbers, bounds_of(function), lengths)
        _, sizes, turns = np.linalg.svd(triangular_factor((derivatives * units)[:, ~is_at_bound]))
        axes = np.zeros((len(numbers), len(sizes)))
        axes[~is_at_bound] = turns.T
        is_identifiable = sizes > least_identifiable(function)
        identifiable = units[:, None] * axes[:, is_identifiable] / sizes[is_identifiable]
        return cls(identifiable, axes[:, ~is_identifiable], units, is_at_bound, smoothing, precisions)


def least_identifiable(function: FittedFunction) -> float:
    """The least singular value that counts, of a Jacobian whose columns have unit length."""
    return _UNIDENTIFIABLE if has_exact_jacobian(function) else _UNIDENTIFIABLE_BY_DIFFERENCES


@attrs.frozen(eq=False)
class CurveParameters:
    """A regression's coordinates: the identifiable directions of each response, and then its free scatter."""

    directions: tuple[Directions, ...]
    free_scatter: Indices

    @classmethod
    def of(cls, component: RegressionComponent, X: Array, shares: Array, weights: Array) -> Self:
        """The coordinates that suit points of these weights, of which the component has these shares."""
        law, scatter = component._law, component._scatter
        U, observed = component._split(X)
        values = component._values(U)
        is_own = (shares >= _FAINT * shares.max()) & np.isfinite(values[0]).all(axis=0)
        own_weights = np.where(is_own, shares * weights, 0)
        precisions = law.working(scatter[None], observed, np.where(is_own, values, observed.y))[1][0]
        precisions, size = np.where(is_own, precisions * own_weights, 0), float(own_weights.sum())
        outputs = zip(component.function.outputs, precisions, strict=True)
        low, high = law.bounds
        is_free = (scatter > low + 1e-6) & (scatter < high - 1e-6) & (component._effects is None)
        return cls(tuple(Directions.of(f, U, own, size) for f, own in outputs), np.flatnonzero(is_free))

    @property
    def widths(self) -> list[int]:
        """The number of coordinates of each response, and of each free number of the scatter."""
        return [each.identifiable.shape[1] for each in self.directions] + [1] * len(self.free_scatter)

    def split(self, coordinates: NDArray[Any]) -> list[NDArray[Any]]:
        """Cut the first axis by the `widths`."""
        return np.split(coordinates, np.cumsum(self.widths)[:-1])

    def gradients(self, component: RegressionComponent, names: Collection[str]) -> dict[str, Array]:
        """The derivatives by these coordinates of those of some parameters that the points determine."""
        (directions,), variables = self.directions, component._names(component.explanatory_axes)
        found, n_identifiable = {}, directions.identifiable.shape[1]
        gradients = named_gradients(component.function, variables, directions.units)
        for name, gradient in zip(named_values(component.function, variables), gradients, strict=True):
            scaled = gradient * directions.units
            is_undetermined = np.abs(scaled @ directions.unidentifiable) > _FAINT * np.abs(scaled).max()
            if name in names and not is_undetermined.any():
                found[name] = np.append(gradient @ directions.identifiable, np.zeros(len(self.free_scatter)))
        for place, number in enumerate(self.free_scatter if SCATTER in names else (), n_identifiable):
            found[f"{SCATTER} {number}"] = np.eye(sum(self.widths))[place]
        return found

    def moved(self, component: RegressionComponent, step: Array) -> RegressionComponent:
        """The component after a step in these coordinates, within its bounds."""
        parts, scatter = self.split(step), component._scatter.copy()
        outputs = [
            with_numbers(
                function, (numbers_of(function) + each.identifiable @ part).clip(*bounds_of(function))
            )
            for function, each, part in zip(component.function.outputs, self.directions, parts, strict=False)
        ]
        scatter[self.free_scatter] += np.ravel(parts[len(outputs) :])
        function = stacked(outputs) if len(outputs) > 1 else outputs[0]
        return attrs.evolve(component, function=function, scatter=scatter.clip(*component._law.bounds))


def differences(gradients: Sequence[Array]) -> Array:
    """From each curve's gradients (s, any), those of its parameters less the curve's before it."""
    from scipy.linalg import block_diag

    every = block_diag(*gradients).reshape(len(gradients), len(gradients[0]), -1)
    return np.diff(every, axis=0).reshape(-1, every.shape[2])  # type: ignore[no-any-return]


def solve_constraints(constraints: Array, targets: Array) -> tuple[Array, Array]:
    """The shortest step that meets them, and an orthonormal basis of the steps that keep them."""
    from scipy.linalg import null_space

    lengths = np.linalg.norm(constraints, axis=1) + 1e-300
    constraints = constraints / lengths[:, None]
    return np.linalg.lstsq(constraints, targets / lengths)[0], null_space(constraints)
