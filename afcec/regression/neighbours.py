"""Whether neighbours along x agree, so that a model in which something follows x is worth fitting."""

from typing import Any, cast

import numpy as np

from afcec._arrays import Array, finite
from afcec.engine.problem import Problem
from afcec.engine.storage.points import PointPartition
from afcec.regression.effects import Groups
from afcec.regression.models import Models
from afcec.regression.series import Series


def serial_rival(models: Models, found: PointPartition) -> list[Problem]:
    """The model with correlated errors, if residuals agree, or the labels of what may be one series."""
    problem, curves = found.problem, found.components[found.problem.n_background :]
    if len(models.serial) == 1 or models.model_of(problem).is_serial or not curves:
        return []
    rival, observed = (
        models.variant(problem, law=0, is_serial=True, is_gated=False),
        curves[0].fitter.observed,
    )
    if not models.can_judge(rival, 1):
        return []
    values = _memberships(found)
    if observed.groups is not None or len(curves) == 1:
        values = np.sum(values * finite(observed.y - [curve.values[0] for curve in curves]), axis=0)
    series = Groups.of(observed, problem.X[:, cast(Any, rival.simplest).series_axis]).series
    return [rival] if series and _agree(series, values, problem) else []


def gated_rival(models: Models, found: PointPartition) -> list[Problem]:
    """The model with gates, if labels agree along some column."""
    problem, labels = found.problem, _memberships(found)
    if not models.may_gate or len(labels) == 1 or models.model_of(problem).is_gated:
        return []
    columns, together = found.components[0].fitter.batch.X.T, np.zeros(len(problem.X), np.intp)
    agree = any(_agree(Series.of(column, together), labels, problem) for column in columns)
    return [models.variant(problem, is_gated=True)] if agree else []


def _memberships(found: PointPartition) -> Array:
    return 1.0 * (found.labels == found.clusters()[:, None])  # type: ignore[no-any-return]


@np.errstate(all="ignore")
def _agree(series: Series, values: Array, problem: Problem) -> bool:
    """Whether the correlation of neighbouring values would pay for a parameter."""
    return len(series.later) * max(series.correlation(values), 0) ** 2 / 2 > problem.parameter_price
