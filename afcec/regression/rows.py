"""The rows of a regression as one record, checked once: X, y, and all else that is known of each."""

import math
from collections.abc import Iterable
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from afcec._arrays import Array, Indices
from afcec._columns import DATE, as_numbers, as_pandas, is_category, read_inequality, time_unit
from afcec.engine.sources import is_lazy, with_known_chunks
from afcec.estimators import large
from afcec.estimators.inputs import check_points, check_weights, not_finite_error
from afcec.regression.observations import ObservationModel, check_known

_NO_LIMITS = -math.inf, math.inf


@attrs.frozen(eq=False)
class Censoring:
    """In place of limits, where the censored rows are known already. It has `Observations.sides`."""

    sides: Array


@attrs.frozen(eq=False)
class Rows:
    """A table, and for each row the number of its group, and that of its class or -1, if there are any."""

    table: Any  # X, y, and the columns that `recording` names; in memory, on disk or in Dask
    recording: ObservationModel
    n_responses: int
    has_sides: bool
    groups: Indices | None
    group_names: tuple[Any, ...]
    classes: Indices | None
    class_names: tuple[Any, ...]

    @classmethod
    def read(
        cls,
        U: Any,
        y: Any,
        recording: ObservationModel | None = None,
        common_limits: Any = None,
        *,
        groups: Any = None,
        labels: Any = None,
        sigma: Any = None,
        trials: Any = None,
        limits: Any = None,
        weights: Any = None,
    ) -> Self:
        """From the result of `explanatory`, and a user's arguments. `limits` hold for these rows alone.

        New rows come with the `recording` of the fit. A fit's own come with any limits that hold for good.
        """
        is_dated, (y, sides) = time_unit(y) == DATE, _censored(y, limits)
        n, r = len(y := with_known_chunks(y) if is_lazy(y) else y), y.shape[1]
        numbers, group_names = (None, ()) if groups is None else _groups(groups, n)
        classes, class_names = (None, ()) if labels is None else _classes(labels, n)
        if numbers is not None and classes is not None:
            classes = _shared_within_groups(classes, class_names, numbers, group_names)
        # Without groups, the rows of each label are a series.
        series = classes if numbers is None and classes is not None and classes.min() >= 0 else numbers
        weights = np.ones(1) if numbers is None else check_weights(weights, n)
        given = {"sigma": sigma, "trials": trials}
        if recording is None:
            known = {
                name: check_known(name, own, n, is_dated) for name, own in given.items() if own is not None
            }
            has = {"groups": series is not None and r == 1, "sides": sides is not None}
            has["weights"] = numbers is not None and r == 1 and bool((weights != 1).any())
            last = tuple(name for name in ("groups", "weights", "sides") if has[name])
            recording = _recording(known, last, common_limits, is_dated, r)
        else:
            columns = {name: recording.column(name, own, n) for name, own in given.items()}
            known = {name: own for name, own in columns.items() if own is not None}
        if "trials" in known:
            y = _as_shares(loaded(y), known["trials"])
        if "groups" in recording.known and (known or series is not None or sides is not None):
            known["groups"] = (np.arange(n) if series is None else series).astype(np.float64)
            known |= {"weights": weights + np.zeros(n)} if "weights" in recording.known else {}
        if further := [*known.values(), *([] if sides is None else [sides])]:
            y = np.column_stack([loaded(y), *further])
        table = _side_by_side(U, y)
        return cls(table, recording, r, sides is not None, numbers, group_names, classes, class_names)

    @property
    def is_plain(self) -> bool:
        """Whether there are neither groups nor labels."""
        return self.groups is None and self.classes is None

    @property
    def is_labelled(self) -> bool:
        """Whether every row has a label."""
        return self.classes is not None and bool(self.classes.min() >= 0)

    @property
    def series(self) -> Indices | None:
        """The series that each row is in, if not all are in one."""
        return self.classes if self.groups is None and self.is_labelled else self.groups

    def slots(self, n_background: int) -> Indices | None:
        """The classes as `Problem.known` has them."""
        return None if self.classes is None else np.where(self.classes < 0, -1, self.classes + n_background)

    def in_memory(self) -> Self:
        return attrs.evolve(self, table=loaded(self.table))

    def take(self, rows: Any) -> Self:
        """Some rows of a table in memory, with the groups numbered afresh."""
        classes = None if self.classes is None else self.classes[rows]
        taken = attrs.evolve(self, table=self.table[rows], classes=classes)
        if self.groups is None:
            return taken
        kept, numbers = np.unique(self.groups[rows], return_inverse=True)
        return attrs.evolve(taken, groups=numbers, group_names=tuple(self.group_names[i] for i in kept))


def as_columns(X: Any) -> Any:
    """A flat input as one column. A Series keeps its name."""
    X = as_pandas(X)
    if is_category(X):
        raise ValueError("X must be numeric, but it holds categories. Convert them to numbers.")
    if hasattr(X, "to_frame") and X.ndim == 1:
        return X.to_frame() if isinstance(X.name, str) else as_columns(_values(X))
    X = X if hasattr(X, "ndim") or not isinstance(X, list | tuple | range) else np.asarray(X)
    return X[:, None] if getattr(X, "ndim", 0) == 1 else X


def _values(data: Any) -> Any:
    if hasattr(data, "to_dask_array"):
        return data.to_dask_array(lengths=True)
    return data.to_numpy() if hasattr(data, "to_numpy") else data


def explanatory(estimator: Any, X: Any, *, reset: bool) -> Any:
    """X as an array in memory, on disk or in Dask. Columns that the fit did not use are left out."""
    X, known = as_columns(X), None if reset else getattr(estimator, "feature_names_in_", None)
    if known is not None and set(known) <= set(getattr(X, "columns", ())):
        X = X[list(known)]
    if large.is_large(X):
        return large.as_array(estimator, X, reset=reset)
    if known is not None and not hasattr(X, "columns") and np.shape(X)[1:] == (1,) == known.shape:
        import pandas as pd

        X = pd.DataFrame(X, columns=known)  # One column cannot be in the wrong order.
    return check_points(estimator, X, reset=reset)


def response_names(y: Any, count: int, left: str | None) -> tuple[str, ...]:
    """The user's names for the responses, or else the formula's, or y."""
    given = [y.name] if hasattr(y, "to_frame") and y.ndim == 1 else list(getattr(y, "columns", ()))
    if len(given) == count and all(isinstance(name, str) for name in given):
        return tuple(given)
    return (left or "y",) if count == 1 else tuple(f"y{i}" for i in range(1, count + 1))


def _responses(y: Any) -> Any:
    """Y as columns of numbers. A large one is checked block by block, later."""
    if y is None:
        raise ValueError(
            "RegressionMixture requires y to be passed, but the target y is None. Call fit(X, y)."
        )
    if "category" in map(str, np.ravel(getattr(y, "dtypes", ()))):
        raise ValueError("y must be numeric, but it holds categories. Convert them to numbers.")
    y = as_numbers(y if hasattr(y, "ndim") else np.asarray(y), "y")
    if is_lazy(y) or large.is_large(as_columns(y)):
        return as_columns(_values(y))
    if np.iscomplexobj(y):
        raise ValueError("Complex data not supported: give the real and imaginary parts as two columns of y.")
    try:
        table = y.to_numpy(np.float64, na_value=np.nan) if hasattr(y, "iloc") else np.asarray(y, np.float64)
    except (TypeError, ValueError):
        raise ValueError("y must be numeric. Convert it to numbers.") from None
    if table.ndim not in (1, 2) or not table.size:
        raise ValueError(f"y must have one row for each point; its shape is {table.shape}.")
    table = as_columns(table)
    if not np.isfinite(table).all():
        raise not_finite_error("y", table)
    return table


def _side_by_side(X: Any, y: Any) -> Any:
    """One table of the results of `explanatory` and `_responses`."""
    if is_lazy(X) or is_lazy(y):
        import dask.array

        X, y = (with_known_chunks(dask.array.asarray(part)).astype(np.float64) for part in (X, y))
    if len(X) != len(y):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {len(X)} and {len(y)} rows. "
            "Give one y for each row of X."
        )
    if is_lazy(X):
        return dask.array.concatenate([X, y.rechunk({0: X.chunks[0]})], axis=1)
    return large.SideBySide(X, y) if large.is_large(X) or large.is_large(y) else np.hstack([X, y])


def loaded(table: Any) -> Array:
    """A table, or some of its columns, in memory."""
    rows = np.asarray(table[:], np.float64)
    if large.is_large(table) and not np.isfinite(rows).all():
        raise ValueError("X or y contains NaN or infinity. Drop those rows, or fill the values in.")
    return rows


def vary_by_row(limits: Any) -> bool:
    """Whether limits are not the same for every row."""
    is_pair = isinstance(limits, tuple | list)
    return isinstance(limits, Censoring) or (is_pair and any(np.ndim(as_pandas(limit)) for limit in limits))


def _censored(y: Any, limits: Any) -> tuple[Any, Array | None]:
    """The responses, each censored one as its limit, and the side of each row if any may be censored."""
    if isinstance(limits, Censoring):
        return _responses(y), limits.sides
    y, sides = _without_inequalities(y)
    y = _responses(y)
    if limits is None:
        return y, sides
    y = loaded(y)
    low, high = _checked_limits(limits, len(y))
    beyond = 1.0 * (y[:, 0] >= high) - (y[:, 0] <= low)
    given = np.zeros(len(y)) if sides is None else sides
    return np.where(given[:, None], y, y.clip(np.c_[low], np.c_[high])), np.where(given, given, beyond)


def _recording(
    known: dict[str, Array], last: tuple[str, ...], limits: Any, is_dated: bool, r: int
) -> ObservationModel:
    if len(known) > 1:
        raise ValueError("Give either sigma or trials: the number of trials settles the error.")
    low, high = _NO_LIMITS if limits is None else _checked_limits(limits, None)
    values = next(iter(known.values()), np.ones(1))
    typical = float(np.quantile(values, 0.5, method="lower"))
    is_constant = bool(known and np.ptp(values) == 0)
    limits = float(low), float(high)
    recording = ObservationModel((*known, *last), typical, is_constant, limits, is_dated=is_dated)
    if r > 1 and (recording.known or recording.has_limits):
        raise ValueError("sigma, trials and limits apply to a single response. Fit each one by itself.")
    return recording


def _checked_limits(limits: Any, n_rows: int | None) -> tuple[Array, Array]:
    each = "a number or None" if n_rows is None else f"a number, None, or {n_rows} numbers"
    refusal = ValueError(f"limits must be (low, high), each {each}; got {limits!r:.80}.")
    try:
        pairs = zip(limits, _NO_LIMITS, strict=True)
        given = [(np.asarray(as_numbers(limit), np.float64), otherwise) for limit, otherwise in pairs]
        shape = () if n_rows is None else n_rows
        low, high = (np.broadcast_to(np.where(np.isnan(own), other, own), shape) for own, other in given)
    except (TypeError, ValueError):
        raise refusal from None
    if isinstance(limits, str):
        raise refusal
    if (low >= high).any():
        raise ValueError("The lower of the limits must lie below the upper.")
    return low, high


def _without_inequalities(y: Any) -> tuple[Any, Array | None]:
    """Each cell such as "<0.5" as its limit, and the sides if there are any such cells."""
    dtypes: Any = getattr(y, "dtypes", getattr(y, "dtype", None))
    kinds = [getattr(dtype, "kind", "O") for dtype in np.ravel(dtypes)]
    if y is None or is_lazy(y) or not set(kinds) & set("OUT"):
        return y, None
    cells = np.array(y, object)
    sides = np.zeros(cells.shape)
    for place, cell in np.ndenumerate(cells):
        sides[place], cells[place] = read_inequality(cell)
    return (cells, sides.reshape(len(cells), -1)[:, 0]) if sides.any() else (y, None)


def _as_shares(successes: Array, trials: Array) -> Array:
    y = successes[:, 0]
    if (is_wrong := (y != y.round()) | (y < 0) | (y > trials)).any():
        row = int(is_wrong.argmax())
        raise ValueError(
            f"With trials, y counts the successes, but row {row} has {y[row]:g} of {trials[row]:g}. "
            "Multiply a share by its trials, and round it."
        )
    return successes / trials[:, None]


def _column(name: str, given: Any, n_rows: int) -> NDArray[Any]:
    given = as_pandas(given)
    column = np.asarray(given, None if hasattr(given, "dtype") else object)
    column = column[:, 0] if column.shape[1:] == (1,) else column
    if column.shape != (n_rows,):
        raise ValueError(f"{name} must have shape ({n_rows},), one name or number a row; got {column.shape}.")
    return column


def _groups(groups: Any, n_rows: int) -> tuple[Indices, tuple[Any, ...]]:
    import pandas as pd

    numbers, names = pd.factorize(_column("groups", groups, n_rows))
    if numbers.min() < 0:
        raise ValueError(
            f"groups has a missing value, first at row {numbers.argmin()}. Give that row a group, or drop it."
        )
    return numbers, _plain(names)


def _classes(labels: Any, n_rows: int) -> tuple[Indices | None, tuple[Any, ...]]:
    """In sorted order, so that the labels 0, 1, ... are the clusters' own numbers."""
    import pandas as pd

    numbers, found = pd.factorize(_column("labels", labels, n_rows))
    found = [int(name) if isinstance(name, float) and name.is_integer() else name for name in _plain(found)]
    names = sorted(set(found) - {-1, ""}, key=lambda name: (isinstance(name, str), name))
    places = {name: place for place, name in enumerate(names)}
    classes = np.array([*(places.get(name, -1) for name in found), -1])[numbers]
    return (classes if names else None), tuple(names)


def _plain(names: Iterable[Any]) -> tuple[Any, ...]:
    """As numbers or text, which a model file can hold."""
    items = (
        name.item() if isinstance(name, np.generic) and name.dtype.kind in "biufU" else name for name in names
    )
    return tuple(name if isinstance(name, int | float | str) else str(name) for name in items)


def _shared_within_groups(
    classes: Indices, class_names: tuple[Any, ...], groups: Indices, group_names: tuple[Any, ...]
) -> Indices:
    """A label on one row of a group holds for all of it."""
    of_group = np.full(len(group_names), -1)
    np.maximum.at(of_group, groups, classes)
    shared = of_group[groups]
    for row in np.flatnonzero((classes >= 0) & (classes != shared)):
        raise ValueError(
            f"The group {group_names[groups[row]]!r} has two labels, {class_names[classes[row]]!r} and "
            f"{class_names[shared[row]]!r}, but a group stays on one curve. "
            "Make a group of its rows under each label."
        )
    return shared
