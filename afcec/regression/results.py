"""What a fitted mixture of regressions has found: its tables and its summary."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array, Indices, Mask, rows_by_group
from afcec.estimators import noise, parameters
from afcec.estimators.base import FittedMixture
from afcec.estimators.inputs import check_weights
from afcec.estimators.summary import Summary
from afcec.regression.component import RegressionComponent
from afcec.regression.estimates import CONSTANT
from afcec.regression.observations import ObservationModel
from afcec.regression.rows import Rows, loaded

if TYPE_CHECKING:
    import pandas as pd
COLUMNS = "cluster", "parameter", "estimate", "std_error", "lower", "upper", "note"
_LEVEL = 0.95
# A summary of more curves leaves out their equations, which are slow to write.
_MOST_EQUATIONS = 50


class RegressionResults(FittedMixture):
    """All that can be asked of a fit without any rows."""

    errors: Any
    errors_: str
    margin_: float | None
    column_names_: tuple[str, ...]
    log_likelihood_: float
    y_ndim_: int
    ties_: tuple[tuple[float, ...], ...]
    cluster_names_: tuple[Any, ...]
    group_columns_: dict[str, Any] | None  # what `group_parameters_` shows, as a model file can hold it

    @property
    def parameters_(self) -> pd.DataFrame:
        """One row for each parameter of each curve, with its error and its 95% interval.

        The columns are `cluster`, `parameter`, `estimate`, `std_error`, `lower`, `upper` and `note`. A
        parameter that the data cannot determine has an infinite error, and the note says why. If groups
        differ, `spread` is the standard deviation between them. If the fit had labels, `name` has the
        cluster's.
        """
        import pandas as pd

        check_is_fitted(self, "components_")
        rows = list(parameter_rows(self.components_, self.cluster_names_))
        return pd.DataFrame(rows, columns=list(rows[0] if rows else COLUMNS))

    @property
    def varying_(self) -> tuple[str, ...]:
        """What was given or found to vary between groups."""
        check_is_fitted(self, "components_")
        return tuple(dict.fromkeys(name for curve in self.components_ for name in curve.spreads))

    @property
    def group_parameters_(self) -> pd.DataFrame:
        """One row for each group, indexed by its name: its `cluster`, its `probability`, and its estimates.

        An estimate is drawn towards its curve's as far as the group's rows leave it in doubt.
        """
        import pandas as pd

        check_is_fitted(self, "components_")
        if self.group_columns_ is None:
            raise AttributeError(
                "There is no group_parameters_: the fit had no groups, or was saved without include_data."
            )
        return pd.DataFrame(self.group_columns_).set_index("group")

    def _keep_members(self, rows: Rows, sample_weight: Any) -> None:
        self.cluster_names_, self.group_columns_ = rows.class_names, None
        if rows.is_plain:
            self.labels_ = self._by_blocks(noise.labels, rows.table)
            return
        weights = check_weights(sample_weight, len(rows.table))
        self.labels_, probabilities = self._likeliest(rows, weights)
        if rows.groups is not None:
            self.group_columns_ = group_columns(
                self.components_, rows, self.labels_, probabilities, weights > 0
            )

    def _likeliest(self, rows: Rows, weights: Array) -> tuple[Indices, Array]:
        """Each row's given curve or else its likeliest, and the probability of that."""
        if rows.classes is not None and rows.is_labelled:
            return rows.classes, np.ones(len(weights))
        mixture, table = self._mixture, loaded(rows.table)
        shares = mixture.responsibilities(table, weights, rows.groups, rows.slots(mixture.n_background))
        return noise.as_labels(mixture, shares.argmax(axis=0)), shares.max(axis=0)

    @property
    def limits_(self) -> tuple[float | None, float | None]:
        """The limits that were given or found, with None for none."""
        low, high = (limit if math.isfinite(limit) else None for limit in self._recording.limits)
        return low, high

    @property
    def _recording(self) -> ObservationModel:
        check_is_fitted(self, "components_")
        return self.noise_.recording if self.noise_ else self.components_[0]._law.recording  # type: ignore[no-any-return]

    @property
    def _columns(self) -> tuple[str, ...]:
        return self.column_names_

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {
            "errors": self.errors_,
            "limits": self.limits_,
            "margin": self.margin_,
            "varying": self.varying_,
            "log_likelihood": self.log_likelihood_,
            "parameters": list(parameter_rows(self.components_, self.cluster_names_)),
        }

    def _measures(self, cluster: int) -> dict[str, Any]:
        return name_of(cluster, self.cluster_names_)

    def _describe(self, component: Any) -> dict[str, Any]:
        if component is self.noise_:
            return super()._describe(component)
        cells = component.describe() if self.n_clusters_ <= _MOST_EQUATIONS else component._sizes()
        is_noted = not component._is_fitted or CONSTANT in component._known.notes
        return cells | ({"note": component._known.notes[0]} if is_noted else {})  # type: ignore[no-any-return]

    def summary(self) -> Summary:
        """Describe each curve's share, dispersion and equation, and its parameters with their errors.

        The result is text, whose ``to_frame()`` gives one row for each curve, with its parameters.
        """
        check_is_fitted(self, "components_")
        k, chosen = self.n_clusters_, " (chosen from the data)" * parameters.is_auto(self.errors)
        title = f"{k} curve{'s' * (k != 1)}, {self.errors_} errors{chosen}"
        title += f", log-likelihood {self.log_likelihood_:.2f}"
        notes = self._summary_notes()
        if self.margin_ is not None:
            notes.insert(
                0, f"The {k} curves beat the best explanation with fewer by about {self.margin_:.0f} nats."
            )
        return Summary(title, self._rows(), self._parameters(), printed_rows(self.components_), notes)


def parameter_rows(
    curves: Sequence[RegressionComponent], names: Sequence[Any] = ()
) -> Iterator[dict[str, Any]]:
    """One row of `COLUMNS` for each parameter of each curve, and then any spread and any name."""
    has_spreads = any(curve.spreads.keys() & curve.parameters.keys() for curve in curves if curve.spreads)
    for label, curve in enumerate(curves):
        known, multiplier, cluster_name = curve._known, curve._known.multiplier(_LEVEL), name_of(label, names)
        listed = zip(curve.parameters.items(), known.std_errors.tolist(), known.notes, strict=True)
        for (name, value), error, note in listed:
            cells = label, name, value, error, value - multiplier * error, value + multiplier * error, note
            spread = {"spread": curve.spreads.get(name, 0.0)} if has_spreads else {}
            yield dict(zip(COLUMNS, cells, strict=True)) | spread | cluster_name


def name_of(label: int, names: Sequence[Any]) -> dict[str, str]:
    """The cell for a cluster's name, if any cluster has one."""
    return {"name": str(names[label]) if 0 <= label < len(names) else ""} if names else {}


def group_columns(
    curves: Sequence[RegressionComponent], rows: Rows, labels: Indices, probabilities: Array, is_counted: Mask
) -> dict[str, Any]:
    """The table of groups, from the rows' labels, and the probabilities of those."""
    assert rows.groups is not None
    n_groups, first_rows = len(rows.group_names), np.unique(rows.groups, return_index=True)[1]
    clusters = labels[first_rows]
    columns = {
        "group": np.array(rows.group_names, object),
        "cluster": clusters,
        "probability": probabilities[first_rows],
    }
    estimates = defaultdict[str, Array](lambda: np.full(n_groups, np.nan))
    for curve, own in zip(curves, rows_by_group(labels + 1, len(curves) + 1)[1:], strict=True):
        for name, value in curve.parameters.items():
            estimates[name][rows.groups[own]] = value
        if curve.spreads and len(own := own[is_counted[own]]):
            for name, values in curve._own_parameters(rows.table[own]).items():
                estimates[name][np.unique(rows.groups[own])] = values
    return columns | {f"{name}_" if name in columns else name: own for name, own in estimates.items()}


def printed_rows(curves: Sequence[RegressionComponent]) -> list[dict[str, Any]]:
    """The rows of the table of parameters, with the digits that each error allows."""
    rows = list(parameter_rows(curves))
    has_notes = any(row["note"] for row in rows)
    return [
        {
            "cluster": row["cluster"],
            "parameter": row["parameter"],
            "estimate ± error": " ± ".join(_rounded(row["std_error"], row["estimate"], row["std_error"])),
            "95% interval": ""
            if row["std_error"] == math.inf
            else " to ".join(_rounded(row["std_error"], row["lower"], row["upper"])),
            **({"note": row["note"]} if has_notes else {}),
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
