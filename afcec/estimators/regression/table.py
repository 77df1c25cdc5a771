"""The parameters of fitted curves, as rows of numbers and as text."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from afcec._arrays import Array, Indices
from afcec.density.regression import RegressionComponent
from afcec.estimators.regression.memberships import Memberships

COLUMNS = "cluster", "parameter", "estimate", "std_error", "lower", "upper", "note"
_LEVEL = 0.95


def parameter_rows(
    curves: Sequence[RegressionComponent], names: Sequence[Any] = ()
) -> Iterator[dict[str, Any]]:
    """One row of `COLUMNS` for each parameter of each curve, and then any spread and any name."""
    has_spreads = any(curve.spreads.keys() & curve.parameters.keys() for curve in curves)
    for label, curve in enumerate(curves):
        known = curve._uncertainty
        assert known is not None
        listed = zip(curve.parameters.items(), known.std_errors.tolist(), known.notes, strict=True)
        for (name, value), error, note in listed:
            reach = known.multiplier(_LEVEL) * error
            cells = label, name, value, error, value - reach, value + reach, note
            spread = {"spread": curve.spreads.get(name, 0.0)} if has_spreads else {}
            yield dict(zip(COLUMNS, cells, strict=True)) | spread | name_of(label, names)


def name_of(label: int, names: Sequence[Any]) -> dict[str, str]:
    """The cell for a cluster's name, if any cluster has one."""
    return {"name": str(names[label]) if 0 <= label < len(names) else ""} if names else {}


def group_columns(
    curves: Sequence[RegressionComponent], rows: Array, labels: Indices, shares: Array, members: Memberships
) -> dict[str, Any]:
    """The table of groups, from the rows' labels and their responsibilities (k, n)."""
    assert members.groups is not None
    n_groups, first_rows = len(members.group_names), np.unique(members.groups, return_index=True)[1]
    clusters = shares.argmax(axis=0)[first_rows] - (len(shares) - len(curves))
    columns = {
        "group": np.array(members.group_names, object),
        "cluster": clusters,
        "probability": shares.max(axis=0)[first_rows],
    }
    estimates = defaultdict[str, Array](lambda: np.full(n_groups, np.nan))
    for label, curve in enumerate(curves):
        for name, value in curve.parameters.items():
            estimates[name][clusters == label] = value
        if curve.spreads and (is_own := labels == label).any():
            for name, values in curve._own_parameters(rows[is_own]).items():
                estimates[name][np.unique(members.groups[is_own])] = values
    return columns | {f"{name}_" if name in columns else name: own for name, own in estimates.items()}


def printed_rows(curves: Sequence[RegressionComponent]) -> list[dict[str, Any]]:
    """The same, with the digits that each error allows."""
    rows = list(parameter_rows(curves))
    return [
        {
            "cluster": row["cluster"],
            "parameter": row["parameter"],
            "estimate ± error": " ± ".join(_rounded(row["std_error"], row["estimate"], row["std_error"])),
            "95% interval": ""
            if row["note"]
            else " to ".join(_rounded(row["std_error"], row["lower"], row["upper"])),
            **({"note": row["note"]} if any(other["note"] for other in rows) else {}),
        }
        for row in rows
    ]


def _rounded(error: float, *values: float) -> list[str]:
    """Numbers to the second digit of an error, all with one power of ten if they need any."""
    if not 0 < error < math.inf:
        return [f"{value:.4g}" for value in values]
    last, first = (math.floor(math.log10(size)) for size in (error / 10, max(error, *map(abs, values))))
    last = max(last, first - 15)
    if -4 < first < 6:
        return [f"{round(value, -last):.{max(-last, 0)}f}" for value in values]
    return [f"{value / 10.0**first:.{first - last}f}e{first}" for value in values]
