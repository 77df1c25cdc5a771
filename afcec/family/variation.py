"""How a function may differ from one group of rows to the next. Callers silence numpy's warnings."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from afcec._arrays import Array, Indices, rows_by_group, spread_evenly
from afcec.family.contract import FittedFunction
from afcec.family.nonlinear import NonlinearFamily
from afcec.family.projection import parts_table
from afcec.family.slopes import (
    bounds_of,
    jacobian,
    named_gradients,
    named_table,
    named_values,
    numbers_of,
    with_numbers,
)

# As shares: the step of a difference, and the error within which a basis spans a column.
_STEP = 1e-7
_SPANNED = 1e-6
_PROBES = 8


def general_directions(function: FittedFunction, U: Array) -> dict[str, Array]:
    """The changes of the numbers that shift a function, tilt it about its middle, or multiply it.

    Only a linear family has them, and only those that its basis spans.
    """
    if not function.family.is_linear:
        return {}
    targets = {"level": np.ones(len(U)), "slope": U[:, 0] - U[:, 0].mean(), "scale": function(U)}
    design, columns = jacobian(function, U), np.nan_to_num(np.column_stack([*targets.values()]))
    units = np.linalg.norm(design, axis=0) + 1e-300
    changes = np.linalg.lstsq(design / units, columns)[0] / units[:, None]
    is_spanned = np.linalg.norm(design @ changes - columns, axis=0) < _SPANNED * np.linalg.norm(
        columns, axis=0
    )
    return {name: change for name, change, holds in zip(targets, changes.T, is_spanned, strict=True) if holds}


def directions(function: FittedFunction, names: Sequence[str], variables: Sequence[str], U: Array) -> Array:
    """The change (p, v) in the numbers that adds one to each of some parameters, or general directions."""
    if not names:
        return np.zeros((len(numbers_of(function)), 0))
    if not set(names) <= set(named := list(named_values(function, variables))):
        general, none = general_directions(function, U), np.zeros(len(numbers_of(function)))
        return np.column_stack([general.get(name, none) for name in names])
    gradients = named_gradients(function, variables)
    units = np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300
    return (np.linalg.pinv(gradients / units) / units.T)[:, [named.index(name) for name in names]]  # type: ignore[no-any-return]


def named_by_group(function: FittedFunction, changes: Array, variables: Sequence[str]) -> dict[str, Array]:
    """Each group's parameters, if its numbers differ by `changes` (g, p)."""
    numbers = (numbers_of(function) + changes).clip(*bounds_of(function))
    named = partial(named_table, function, variables)
    # Most families only give their numbers names, in some order.
    probes = numbers[spread_evenly(len(numbers), _PROBES)]
    is_same = (named(probes)[:, :, None] == probes[:, None]).all(axis=0)
    values = numbers[:, is_same.argmax(axis=1)] if (is_same.sum(axis=1) == 1).all() else named(numbers)
    return dict(zip(named_values(function, variables), values.T, strict=True))


def by_group(
    function: FittedFunction, changes: Array, U: Array, groups: Indices, bounds: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The values (n,) and slopes (p, n), if each group's numbers differ by `changes` (g, p) within bounds."""
    family = function.family
    if family.is_linear or not changes.any():
        slopes = jacobian(function, U).T
        return function(U) + np.einsum("pn,np->n", slopes, changes[groups]), slopes
    numbers = (numbers_of(function) + changes).clip(*bounds)
    if isinstance(family, NonlinearFamily) and family.is_elementwise:
        return _by_row(family, numbers.T.take(groups, axis=1), U)
    values, slopes = np.empty(len(U)), np.empty((numbers.shape[1], len(U)))
    for own, rows in zip(map(partial(with_numbers, function), numbers), rows_by_group(groups), strict=True):
        values[rows], slopes[:, rows] = own(U[rows]), jacobian(own, U[rows]).T
    return values, slopes


def _by_row(family: NonlinearFamily, numbers: Array, U: Array) -> tuple[Array, Array]:
    t = len(family.shape_names)
    shape, linear = numbers[:t], numbers[t:]
    steps = _STEP * np.where(shape != 0, np.abs(shape), 1)
    nudged = shape[:, None] + np.eye(t, t + 1)[..., None] * steps[:, None]  # The last is not nudged.
    table = parts_table(family, U, nudged, with_ones=family.has_intercept)
    values = table[0] + np.einsum("mn,mgn->gn", linear, table[1:])
    slopes = np.vstack([(values[:-1] - values[-1]) / steps, table[1:, -1]])
    return values[-1], np.where(np.isfinite(slopes), slopes, 0)
