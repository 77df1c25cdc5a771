"""What a fitted mixture of regressions has found: its tables and its summary."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array, Indices, Mask, rows_by_group
from afcec.estimators import noise, parameters
from afcec.estimators.inputs import check_weights
from afcec.estimators.summary import Summary
from afcec.estimators.table import FIGURES, ParameterTable
from afcec.regression.component import SCATTER, RegressionComponent
from afcec.regression.estimates import CONSTANT
from afcec.regression.inference import FTest, equality, read_backwards
from afcec.regression.observations import ObservationModel
from afcec.regression.rows import Rows, loaded

if TYPE_CHECKING:
    import pandas as pd
# A summary of more curves leaves out their equations, which are slow to write.
_MOST_EQUATIONS = 50


class RegressionResults(ParameterTable):
    """All that can be asked of a fit without any rows."""

    errors: Any
    formula: str | None
    shared: Any
    selection_columns_: dict[str, Any] | None
    lack_of_fit_: tuple[Any, ...] | None
    errors_: str
    margin_: float | None
    column_names_: tuple[str, ...]
    log_likelihood_: float
    y_ndim_: int
    ties_: tuple[tuple[float, ...], ...]
    cluster_names_: tuple[Any, ...]
    group_columns_: dict[str, Any] | None  # what `group_parameters_` shows, as a model file can hold it

    def _uncertainties(self) -> list[Any]:
        return [curve._known for curve in self.components_]

    @property
    def selection_(self) -> pd.DataFrame:
        """The models that were tried, the best first. On many rows or many labelled curves, on a sample.

        The columns are `n_clusters`, `errors`, `varying`, `along_x`, `log_likelihood`, and the `criterion`,
        which is minus the penalised log-likelihood. `along_x` says whether "errors" are correlated along x,
        or "shares" depend on it. `chosen` marks the fit: a richer one must win clearly.
        """
        import pandas as pd

        check_is_fitted(self, "components_")
        if getattr(self, "selection_columns_", None) is None:
            raise AttributeError("There is no selection_: an earlier release saved the model.")
        return pd.DataFrame(self.selection_columns_)

    @property
    def autocorrelation_(self) -> float:
        """The correlation of neighbouring errors along x, as a mean over the curves, or zero."""
        check_is_fitted(self, "components_")
        return float(np.sum([curve.autocorrelation for curve in self.components_] * self.weights_))

    def test_equal(self, parameter: str) -> FTest:
        """Test whether all the curves have one value of a parameter, under the model's errors and effects.

        Returns
        -------
        named tuple
            The F `statistic`, its `p_value`, and its two degrees of freedom as `dof`.
        """
        every, shared = (
            self._estimates(),
            [self.shared] if isinstance(self.shared, str) else self.shared or (),
        )
        if self._key(parameter, every[0].names)[1] in shared:
            raise ValueError(
                f"{parameter!r} is shared, so it is equal by design. Fit without that, and test."
            )
        return equality(every, parameter, SCATTER in shared)

    def inverse_predict(self, y: ArrayLike, *, exact: bool = False) -> pd.DataFrame:
        """Find the x at which each curve gives each response: a calibration read backwards.

        Parameters
        ----------
        y : float or array-like of shape (n,)
        exact : bool, default=False
            Whether they are levels of the curve itself. By default each is one new, noisy measurement.

        Returns
        -------
        DataFrame
            For each `cluster` and `response`: the `estimate`, `std_error`, `lower`, `upper` and a `note`. The
            95% interval holds every x nearby whose prediction interval holds the response.
        """
        import pandas as pd

        check_is_fitted(self, "components_")
        responses = np.ravel(np.asarray(y, np.float64))
        if len(self._columns) != 2 or not np.isfinite(responses).all():
            raise ValueError("inverse_predict needs a model of one x and one response, and finite responses.")
        rows = [
            {
                "cluster": label,
                "response": y,
                **dict(zip((*FIGURES, "note"), row, strict=True)),
                **self._named(label),
            }
            for label, curve in enumerate(self.components_)
            if curve._is_fitted
            for y, row in zip(responses, read_backwards(curve, responses, exact), strict=True)
        ]
        return pd.DataFrame(rows)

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
            "parameters": list(self._parameter_rows()),
            "lack_of_fit": getattr(self, "lack_of_fit_", None),
        }

    def _measures(self, cluster: int) -> dict[str, Any]:
        return self._named(cluster)

    def _describe(self, component: Any) -> dict[str, Any]:
        if component is self.noise_:
            return super()._describe(component)
        cells = component.describe() if self.n_clusters_ <= _MOST_EQUATIONS else component._sizes()
        note = (
            CONSTANT * (CONSTANT in component._known.notes)
            if component._is_fitted
            else component._known.notes[0]
        )
        return cells | ({"note": note} if note else {})  # type: ignore[no-any-return]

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
            lead = f"about {self.margin_:.0f} in penalised log-likelihood"
            notes.insert(0, f"The {k} curves beat the best explanation with fewer by {lead}.")
        if test := getattr(self, "lack_of_fit_", None):
            text = "F = {0:.3g} on {2[0]:g} and {2[1]:g} degrees of freedom, p = {1:.2g}".format(*test)
            notes.insert(0, f"Lack of fit, against the means of replicates: {text}.")
        if self.formula:
            notes.insert(0, f"Read as columns: {', '.join(self._columns)}. Any other name is a parameter.")
        rows = sorted(
            self._parameter_rows(), key=lambda row: (row["cluster"], self._place_of(row["parameter"]))
        )
        return Summary(title, self._rows(), self._parameters(), printed_rows(rows), notes)

    def _place_of(self, parameter: str) -> int:
        """Where a parameter first stands in the formula, if there is one."""
        text = getattr(self.components_[0].family, "expr", "")
        found = re.search(rf"(?<![\w.]){re.escape(parameter)}(?![\w.])", text)
        return found.start() if found else len(text)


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


def printed_rows(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The rows of the table of parameters, with the digits that each error allows."""
    has_notes = any(row["note"] for row in rows)
    return [
        {
            "cluster": row.get("name") or row["cluster"],
            "parameter": row["parameter"],
            "estimate ± error": " ± ".join(_rounded(row["std_error"], row["estimate"], row["std_error"])),
            "95% interval": ""
            if row["note"] == "fixed" or not (math.isfinite(row["lower"]) or math.isfinite(row["upper"]))
            else " to ".join(_rounded(row["std_error"], row["lower"], row["upper"])),
            **({"note": row["note"]} if has_notes else {}),
        }
        for row in rows
    ]


def _rounded(error: float, *values: float) -> list[str]:
    """Numbers to the second digit of an error, all with one power of ten if they need any."""
    if not (0 < error < math.inf and all(map(math.isfinite, values))):
        return [f"{value:.4g}" for value in values]
    last, first = (math.floor(math.log10(size)) for size in (error / 10, max(error, *map(abs, values))))
    last = max(last, first - 15)
    if -4 < first < 6:
        return [f"{round(value, -last):.{max(-last, 0)}f}" for value in values]
    return [f"{value / 10.0**first:.{first - last}f}e{first}" for value in values]
