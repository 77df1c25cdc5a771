"""Checking the parameters of an estimator, with errors that say what to give instead."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import cache
from numbers import Integral, Real
from typing import Any

import joblib
import numpy as np
from sklearn.utils import check_random_state

from afcec._arrays import Array, Labels
from afcec.density.law import ErrorLaw
from afcec.engine.seeding import SEEDERS, nearest_centre
from afcec.family import Family, FunctionFamily
from afcec.registry import LAWS, find, get_family


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_auto(value: Any) -> bool:
    """Whether a parameter is left to us."""
    return isinstance(value, str) and value == "auto"


def whole(name: str, value: Any, least: int, otherwise: str = "") -> int:
    """An integer parameter. `otherwise` names what else the caller accepts."""
    if not _is_whole(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}{otherwise}; got {value!r}.")
    return int(value)


def whole_or_auto(name: str, value: Any, least: int) -> int | None:
    """An integer parameter, or None for "auto"."""
    return None if is_auto(value) else whole(name, value, least, ", or 'auto'")


def count(n_clusters: Any) -> int | None:
    """`n_clusters` as a number, or None if it is to be found."""
    return None if n_clusters is None else whole_or_auto("n_clusters", n_clusters, 1)


def optional_function(name: str, value: Any) -> Any:
    """A parameter that is a function or None."""
    if value is not None and not callable(value):
        raise ValueError(f"{name} must be a function, or None; got {value!r}.")
    return value


def non_negative(name: str, value: Any, otherwise: str = "") -> float:
    """A real parameter. `otherwise` names what else the caller accepts."""
    if not _is_number(value) or value < 0:
        raise ValueError(f"{name} must be a finite number of at least 0{otherwise}; got {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    if not _is_number(value) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a number above 0; got {value!r}.")
    return float(value)


def share(name: str, value: Any) -> float:
    """A parameter above 0 and at most 1."""
    if not _is_number(value) or not 0 < value <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1; got {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """A parameter that is on or off."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str], otherwise: str = "") -> str:
    """A parameter that names a choice. `otherwise` names what else the caller accepts."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}{otherwise}; got {value!r}.")
    return value


def requested_floor(reg_covar: Any) -> float | None:
    """`reg_covar` as a variance, or None for "auto"."""
    return None if is_auto(reg_covar) else non_negative("reg_covar", reg_covar, ", or 'auto'")


def min_size(value: Any, total_weight: float) -> float:
    """`min_cluster_size` as a weight."""
    if _is_whole(value) and value >= 0:
        return float(value)
    if _is_number(value) and 0 <= value <= 1:
        return float(value) * total_weight
    raise ValueError(
        f"min_cluster_size must be a share from 0.0 to 1.0, a number of points or 'auto'; got {value!r}."
    )


_n_cores: Callable[[], int] = cache(joblib.cpu_count)


def n_threads(n_jobs: Any) -> int:
    """`n_jobs` as a count. None and -1 mean every core, -2 all but one."""
    if n_jobs is not None and (not _is_whole(n_jobs) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of threads, or None or -1 for every core; got {n_jobs!r}.")
    if n_jobs is not None and n_jobs > 0:
        return int(n_jobs)
    return max(1, _n_cores() + 1 + (n_jobs or -1))


def seed(random_state: Any) -> int:
    """`random_state` as a seed. A generator is drawn from, as scikit-learn draws from it."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    return whole("random_state", random_state, 0, ", None, or a numpy generator")


def families(value: Any) -> list[Family]:
    """`family` as a list of families."""
    return [_family(item) for item in _listed("family", value, Family)]


def laws(value: Any) -> list[ErrorLaw]:
    """`errors` as a list of laws."""
    return [_law(item) for item in _listed("errors", value, ErrorLaw)]


def _listed(name: str, value: Any, base: type) -> Sequence[Any]:
    items = value if isinstance(value, list | tuple) and value else [value]
    for item in items:
        if isinstance(item, type) and issubclass(item, base):
            raise ValueError(f"{name} must be an instance, not a class: write {item.__name__}().")
    return items


def _family(value: Any) -> Family:
    if isinstance(value, str | Family):
        return get_family(value) if isinstance(value, str) else value
    if callable(value):
        return FunctionFamily.from_function(value)
    raise ValueError(
        "family must be a name from afcec.list_families(), a FunctionFamily, a ManifoldFamily, a function "
        f"f(x, a, b, ...), or a list of them; got {value!r}."
    )


def _law(value: Any) -> ErrorLaw:
    choices = "errors must be 'auto', the name of a distribution, an ErrorLaw, or a list of them"
    if not isinstance(value, str | ErrorLaw):
        raise ValueError(f"{choices}; got {value!r}.")
    try:
        return find(value, LAWS).build() if isinstance(value, str) else value
    except ValueError as error:
        raise ValueError(f"{choices}. {error}") from None


def axis(name: str, value: Any, columns: Sequence[str]) -> int:
    """The position of a column that is given by position or by name."""
    if _is_whole(value) and -len(columns) <= value < len(columns):
        return int(value) % len(columns)
    if isinstance(value, str) and value in columns:
        return columns.index(value)
    raise ValueError(
        f"{name} must be an index from 0 to {len(columns) - 1}, or one of the column names "
        f"{', '.join(map(repr, columns))}; got {value!r}."
    )


def start(init: Any, X: Array, has_noise: bool = False) -> str | Labels:
    """`init` as the name of a seeder, or as labels from 0. With noise, a label of -1 stays."""
    if isinstance(init, str) or init is None or callable(init):
        return one_of("init", init, SEEDERS, ", or an array of labels or of centres")
    try:
        given = np.asarray(init, dtype=np.float64)
    except (TypeError, ValueError):
        given = np.array(np.nan)
    if not np.isfinite(given).all():
        raise ValueError("init must hold finite numbers: a label for each row, or a centre for each cluster.")
    if given.shape == (len(X),) and (given == given.round()).all():
        is_noise = (given == -1) & has_noise
        return np.where(is_noise, -1, np.unique(given[~is_noise]).searchsorted(given)).astype(np.int32)
    if given.ndim == 2 and len(given) and given.shape[1] == X.shape[1]:
        return nearest_centre(X, given)
    raise ValueError(
        f"init must be whole-number labels of shape ({len(X)},), or centres of shape "
        f"(n_clusters, {X.shape[1]}); got an array of shape {given.shape}."
    )
