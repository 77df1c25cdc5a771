"""What a fitted mixture of regressions has found: its tables and its summary."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from afcec.density.recording import Recording
from afcec.estimators import noise, parameters
from afcec.estimators.base import FittedMixture
from afcec.estimators.inputs import check_weights
from afcec.estimators.regression import table
from afcec.estimators.regression.memberships import Memberships
from afcec.estimators.summary import Summary

if TYPE_CHECKING:
    import pandas as pd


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
        rows = list(table.parameter_rows(self.components_, self.cluster_names_))
        return pd.DataFrame(rows, columns=list(rows[0] if rows else table.COLUMNS))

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

    def _keep_members(self, rows: Any, sample_weight: Any, members: Memberships) -> None:
        self.cluster_names_, self.group_columns_ = members.class_names, None
        if members.is_empty:
            self.labels_ = self._by_blocks(noise.labels, rows)
            return
        mixture, weights = self._mixture, check_weights(sample_weight, len(rows))
        known = members.slots(mixture.n_background)
        shares = mixture.responsibilities(rows, weights, members.groups, known)
        self.labels_ = noise.as_labels(mixture, shares.argmax(axis=0))
        if members.groups is not None:
            counted = np.where(weights > 0, self.labels_, noise.NOISE)
            self.group_columns_ = table.group_columns(self.components_, rows, counted, shares, members)

    @property
    def limits_(self) -> tuple[float | None, float | None]:
        """The limits that were given or found, with None for none."""
        low, high = (limit if math.isfinite(limit) else None for limit in self._recording.limits)
        return low, high

    @property
    def _recording(self) -> Recording:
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
            "parameters": list(table.parameter_rows(self.components_, self.cluster_names_)),
        }

    def _measures(self, cluster: int) -> dict[str, Any]:
        return table.name_of(cluster, self.cluster_names_)

    def summary(self) -> Summary:
        """Describe each curve: its share, its scatter, its equation, and its parameters with their errors.

        Returns
        -------
        str
            Two tables. Its method ``to_frame()`` gives one row for each curve, with its parameters.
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
        return Summary(title, self._rows(), self._parameters(), table.printed_rows(self.components_), notes)
