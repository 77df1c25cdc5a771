"""Checking the data that users hand to an estimator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import validate_data

from afcec._arrays import Array, default_names
from afcec._columns import as_numbers, as_pandas, is_category, statement, unit_of, units_in
from afcec._notes import Note

# Squares, and ratios of squares, of numbers in this range fit in a float.
LARGEST, SMALLEST = 1e60, 1e-60


def check_points(estimator: Any, X: ArrayLike, *, reset: bool) -> Array:
    """`X` as finite C-ordered floats. With `reset`, the estimator learns its columns."""
    given = as_pandas(X)
    X = as_numbers(given)
    _refuse_text(X)
    points: Array = validate_data(
        estimator, X, reset=reset, dtype=np.float64, order="C", ensure_all_finite=False
    )
    if reset:
        learn_times(estimator, given)
    largest = max(points.max(), -points.min())
    if not np.isfinite(largest):
        raise not_finite_error("X", points, feature_names(estimator))
    if reset and largest:
        check_magnitude("in X", largest)
    if reset and points.shape[1] > max(20, 3 * len(points)):
        text = f"X has the shape {points.shape}, and each row is one point. Is it transposed?"
        Note("input", text).report()
    return points


def not_finite_error(name: str, table: Array, columns: tuple[str, ...] = ()) -> ValueError:
    """The error that names the first cell which is NaN or infinite."""
    row, column = np.argwhere(~np.isfinite(table))[0]
    what = "NaN" if np.isnan(table[row, column]) else "infinity"
    place = f"row {row} of column {columns[column]!r}" if columns else f"row {row}"
    return ValueError(f"{name} contains {what}, first at {place}. Drop those rows, or fill the values in.")


def check_magnitude(where: str, largest: float) -> None:
    """Refuse values whose squares are beyond floating point."""
    if not SMALLEST < largest < LARGEST:
        raise ValueError(
            f"The largest value {where} is {largest:.3g}, and it must lie between {SMALLEST:g} and "
            f"{LARGEST:g} for variances to be computed. Rescale the data."
        )


def learn_times(estimator: Any, X: Any) -> None:
    """Keep the unit of each column of dates or durations as `time_units_`, if there are any, and say it."""
    vars(estimator).pop("time_units_", None)
    if unit := unit_of(getattr(X, "dtype", None)):
        estimator.time_units_ = dict.fromkeys(feature_names(estimator), unit)
    elif units := units_in(X):
        estimator.time_units_ = units
    if unit or any(map(unit_of, getattr(X, "dtypes", ()))):
        Note("time-units", statement(estimator.time_units_)).report()


def warn_if_meant_as_response(X: Any, y: Any) -> None:
    """A single column and a continuous y look like a call to a regression."""
    values = np.asarray(as_pandas(y)) if y is not None and not hasattr(y, "dask") else np.zeros(0)
    is_continuous = values.dtype.kind == "f" and (values % 1 > 0).any()
    if is_continuous and np.shape(as_pandas(X))[1:] in ((), (1,)):
        advice = "For curves of y against x use afcec.RegressionMixture, or pass both as columns of X."
        Note("input", f"y is ignored, so only the one column of X is clustered. {advice}").report()


def _refuse_text(X: Any) -> None:
    """Name the columns that are not numbers, which scikit-learn's own message does not."""
    if hasattr(X, "select_dtypes"):
        others = X.select_dtypes(exclude=["number", "bool"])
        names = [name for name, column in others.items() if is_category(column) or not _is_numeric(column)]
        if names:
            raise ValueError(
                f"X must be numeric, but these columns are not: {', '.join(map(repr, names))}. "
                "Drop them, or convert them to numbers."
            )
    elif is_category(X):
        raise ValueError("X must be numeric, but it holds categories. Convert them to numbers.")
    elif isinstance(X, list | np.ndarray) and np.asarray(X[:1] if np.ndim(X) else X).dtype.kind in "SU":
        raise ValueError("X must be numeric, but it holds strings. Convert them to numbers.")


def _is_numeric(column: Any) -> bool:
    try:
        column.astype(np.float64)
    except (TypeError, ValueError):
        return False
    return True


def feature_names(estimator: Any) -> tuple[str, ...]:
    """The names of the columns: the user's, or else x, y, z, or x0, x1, ... past three."""
    if hasattr(estimator, "feature_names_in_"):
        return tuple(map(str, estimator.feature_names_in_))
    return tuple(default_names(estimator.n_features_in_))


def check_weights(sample_weight: ArrayLike | None, n_rows: int, *, rescale: bool = True) -> Array:
    """Weights in units of one point.

    Whole numbers count repeated rows. Any others are relative, and are scaled to average one, so
    that weights which sum to one do not make every cluster too small to keep.
    """
    if sample_weight is None:
        return np.ones(n_rows)
    sample_weight = as_numbers(sample_weight, "sample_weight")
    try:
        weights = np.asarray(sample_weight, dtype=np.float64).copy()
    except (TypeError, ValueError):
        raise ValueError("sample_weight must be numeric: give one number for each row of X.") from None
    if not weights.ndim:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight must have shape ({n_rows},), one weight a row; got {weights.shape}.")
    if not (np.isfinite(weights).all() and weights.min() >= 0):
        raise ValueError(
            "sample_weight must be finite and not negative. Give a row weight 0 to leave it out."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero. At least one weight must be positive.")
    if rescale and (weights.max() > 2**53 or (weights != weights.round()).any()):
        weights /= weights.max()
        weights *= np.count_nonzero(weights) / weights.sum()
    return weights
