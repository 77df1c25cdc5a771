"""The table of a model's parameters, and what can be derived from it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from afcec import registry
from afcec._arrays import Array, finite
from afcec.density.along import AlongFunction
from afcec.density.uncertainty import Uncertainty
from afcec.estimators.base import FittedMixture
from afcec.family.branches import other_solutions
from afcec.family.profiles import multiplier

if TYPE_CHECKING:
    import pandas as pd

FIGURES = "estimate", "std_error", "lower", "upper"
TWO_SOLUTIONS = "a second set of values gives the same curve"
NO_COVARIANCE = "An earlier release saved this model without its covariance, which this needs. Fit it again."
_NO_ERRORS = "no errors: the family gives none, or an earlier release saved the model"
# With more clusters, none is searched for second solutions.
_MOST_SEARCHED = 16
# In standard errors: the step of a difference.
_STEP = 1e-3


class Estimates(NamedTuple):
    """Some parameters: their values, a root of their covariance, and their intervals."""

    names: list[str]
    figures: Array  # (P, 4), as in `FIGURES`
    notes: list[str]
    loadings: Array  # (P, any), and NaN where they are unknown
    n_common: int
    dofs: Array

    @classmethod
    def of(cls, cluster: Any, known: Uncertainty | None) -> Estimates:
        """All those of one cluster. `known` covers the free ones."""
        named = getattr(cluster, "parameters", None)
        named = named if isinstance(named, dict) else {}
        fixed = getattr(getattr(cluster, "family", None), "fixed_parameters", {})
        free = [i for i, name in enumerate(named) if name.rpartition(": ")[2] not in fixed]
        known = known or Uncertainty(np.full(len(free), np.nan), (_NO_ERRORS,) * len(free), (), np.inf)
        figures = np.array([*named.values()], np.float64)[:, None] * [1, 0, 1, 1]
        dofs, notes = np.full(len(named), np.inf), np.full(len(named), "fixed", object)
        dofs[free] = known.dofs if known.dofs.size else known.spare_points
        figures[free, 1] = known.std_errors
        figures[:, 2:] += (figures[:, 1] * multiplier(dofs))[:, None] * [-1, 1]
        if known.limits.size:
            figures[free, 2:] = np.where(np.isnan(known.limits), figures[free, 2:], known.limits)
        loadings = np.zeros((len(named), max(known.loadings.shape[-1], 1)))
        loadings[free], notes[free] = known.loadings if known.loadings.size else np.nan, known.notes
        return cls(list(named), figures, notes.tolist(), loadings, known.n_common, dofs)


class ParameterTable(FittedMixture):
    """What a model says of its clusters' named parameters."""

    def _uncertainties(self) -> Sequence[Uncertainty | None]:
        raise NotImplementedError

    @property
    def _cluster_names(self) -> Sequence[Any]:
        return getattr(self, "cluster_names_", ())

    def _estimates(self) -> list[Estimates]:
        check_is_fitted(self, "components_")
        return list(map(Estimates.of, self.components_, self._uncertainties()))

    def _second_solutions(self) -> Iterator[tuple[int, dict[str, float]]]:
        """A cluster, and those of another set of values for the same curve that lie outside the intervals."""
        for label, cluster in enumerate(self.components_ if self.n_clusters_ <= _MOST_SEARCHED else ()):
            if isinstance(cluster, AlongFunction) and not getattr(cluster.family, "starting_values", None):
                for other in other_solutions(cluster.function, cluster._precision()[0])[:1]:
                    own = Estimates.of(cluster, self._uncertainties()[label])
                    limits = dict(zip(own.names, own.figures[:, 2:], strict=True))
                    shared = [(name, value) for name, value in other.parameters.items() if name in limits]
                    if far := {n: v for n, v in shared if not limits[n][0] <= v <= limits[n][1]}:
                        yield label, far

    def _named(self, label: int) -> dict[str, str]:
        """The cell for a cluster's name, if any cluster has one."""
        names = self._cluster_names
        return {"name": str(names[label]) if 0 <= label < len(names) else ""} if names else {}

    def _parameter_rows(self) -> Iterator[dict[str, Any]]:
        seconds = dict(self._second_solutions())
        has_spreads = any(
            c.spreads.keys() & c.parameters.keys() for c in self.components_ if getattr(c, "spreads", 0)
        )
        for label, own in enumerate(self._estimates()):
            for name, figures, note in zip(own.names, own.figures.tolist(), own.notes, strict=True):
                spread = {"spread": self.components_[label].spreads.get(name, 0.0)} if has_spreads else {}
                cells = {"cluster": label, "parameter": name, **dict(zip(FIGURES, figures, strict=True))}
                cells["note"] = note or TWO_SOLUTIONS * (name in seconds.get(label, ()))
                yield cells | spread | self._named(label)

    def _summary_notes(self) -> list[str]:
        notes = super()._summary_notes()
        for label, values in self._second_solutions():
            listed = ", ".join(f"{name} = {value:.5g}" for name, value in values.items())
            name = self._named(label).get("name") or f"Cluster {label}"
            notes.append(f"{name} is the same curve with {listed}. Choose with initial values or bounds.")
        return notes

    @property
    def parameters_(self) -> pd.DataFrame:
        """One row for each parameter of each cluster, with its standard error and its 95% interval.

        The columns are `cluster`, `parameter`, `estimate`, `std_error`, `lower`, `upper` and `note`. An
        interval follows the profile likelihood, so it need not be symmetric. A parameter that the data cannot
        determine has an infinite error, and the note says why. If groups differ, `spread` is the standard
        deviation between them. If the fit had labels, `name` has the cluster's.
        """
        import pandas as pd

        check_is_fitted(self, "components_")
        rows = list(self._parameter_rows())
        columns = list(rows[0]) if rows else ["cluster", "parameter", *FIGURES, "note"]
        return pd.DataFrame(rows, columns=columns)

    @property
    def parameter_covariance_(self) -> pd.DataFrame:
        """The covariance of the estimates, indexed both ways by `cluster` and `parameter`.

        An undetermined parameter has an infinite variance. A model of an earlier release has only variances.
        """
        import pandas as pd

        every = self._estimates()
        keys = [(label, name) for label, own in enumerate(every) for name in own.names]
        index = pd.MultiIndex.from_tuples(keys, names=["cluster", "parameter"])
        return pd.DataFrame(gathered(every, keys)[1], index, index)

    def estimate(self, expression: str) -> pd.DataFrame:
        """Compute any expression of the parameters, with its standard error and its 95% interval.

        Parameters
        ----------
        expression : str
            In the grammar of formulas, such as ``"ed50*9^(1/b)"``. A parameter may be followed by a cluster's
            name or number in square brackets, as in ``"ed50[treated]/ed50[0]"``. It is never evaluated.

        Returns
        -------
        DataFrame
            The columns `estimate`, `std_error`, `lower` and `upper`, with a row for each cluster, or only one
            if every parameter says whose it is.
        """
        import pandas as pd

        every = self._estimates()
        known = list(dict.fromkeys(name for own in every for name in own.names))
        names, function = registry.grammar().read_quantity(expression, known)
        wanted = [self._key(name, known) for name in names]
        is_each = any(label is None for label, _ in wanted)
        rows = []
        for cluster in range(len(every) if is_each else 1):
            keys = [(cluster if label is None else label, name) for label, name in wanted]
            has_all = all(name in every[label].names for label, name in keys)
            figures = _derived(function, *gathered(every, keys)[:2]) if has_all else [np.nan] * 4
            cells = dict(zip(FIGURES, figures, strict=True))
            rows.append({"cluster": cluster, **cells, **self._named(cluster)} if is_each else cells)
        return pd.DataFrame(rows)

    def _key(self, text: str, known: Sequence[str]) -> tuple[Any, str]:
        """The cluster, if it is given, and the name of a parameter such as ``ed50[0]``."""
        name, bracket, index = (text, "", "") if text in known else text.removesuffix("]").partition("[")
        if name not in known:
            raise ValueError(f"{name!r} is not a parameter. The model has: {', '.join(known) or 'none'}.")
        labels = {str(label): label for label in range(self.n_clusters_)}
        labels |= {str(own): label for label, own in enumerate(self._cluster_names)}
        if bracket and index.strip("'\"") not in labels:
            raise ValueError(f"There is no cluster {index!r}. Use one of: {', '.join(list(labels)[-20:])}.")
        return labels[index.strip("'\"")] if bracket else None, name


def gathered(every: Sequence[Estimates], keys: Sequence[tuple[Any, str]]) -> tuple[Array, Array, Array]:
    """The figures, the covariance and the degrees of freedom of some parameters, each by cluster and name."""
    places = [(every[label], every[label].names.index(name)) for label, name in keys]
    figures = np.reshape([own.figures[i] for own, i in places], (-1, 4))
    loadings = np.zeros((2, len(keys), max((own.loadings.shape[1] for own, _ in places), default=0)))
    for row, (own, i) in enumerate(places):
        loadings[0, row, : own.loadings.shape[1]] = own.loadings[i]
        loadings[1, row, : own.n_common] = own.loadings[i, : own.n_common]
    labels = np.array([label for label, _ in keys])
    with np.errstate(all="ignore"):
        covariance = np.where(labels[:, None] == labels, *(loadings @ loadings.mT))
        covariance[np.isnan(loadings[0]).any(axis=1) & (figures[:, 1] > 0)[:, None]] = np.nan
        np.fill_diagonal(covariance, figures[:, 1] ** 2)
    return figures, covariance, np.array([own.dofs[i] for own, i in places])


def at_share(figures: Array, shares: Array) -> Array:
    """The values at some shares, -1 to 1, of the way to the limits, on a shifted logarithmic scale."""
    values, _, lower, upper = figures.T
    skew = np.log((upper - values) / (values - lower))
    curved = (upper - values) * np.expm1(skew * shares) / np.expm1(skew)
    straight = np.where(shares > 0, upper - values, values - lower) * shares
    offsets = np.where(np.isfinite(curved) & (np.abs(skew) > 1e-6), curved, straight)
    return np.where(shares == 0, values, values + offsets)  # type: ignore[no-any-return]


@np.errstate(all="ignore")
def _derived(function: Any, figures: Array, covariance: Array) -> list[float]:
    """The `FIGURES` of a function of parameters. Its error is by the delta method.

    Its limits lie where the parameters do, when each goes its share of the way to its own limit. So they are
    exact for a function of one parameter, whatever the shape of that one's profile.
    """
    values, errors = figures[:, 0], figures[:, 1]
    if np.isfinite(errors).all() and np.isnan(covariance).any():
        raise ValueError(NO_COVARIANCE)
    steps = np.where(np.isfinite(errors), _STEP * errors, 0) + 1e-7 * np.abs(values) + 1e-300
    up, down = (function(list((values + np.diag(side * steps)).T)) for side in (1, -1))
    gradient = (up - down) / (2 * steps) + np.zeros(len(values))
    is_used = gradient != 0
    pulls = covariance[:, is_used] @ gradient[is_used]
    error = float(np.sqrt(np.abs(gradient[is_used] @ pulls[is_used])))
    shares = np.sign(gradient) if is_used.sum() == 1 else finite(pulls / errors / error)
    ends = np.sort([function(list(at_share(figures, side * shares))) for side in (-1, 1)])
    estimate = float(function(list(values)))
    if not (ends[0] <= estimate <= ends[1] and (np.isfinite(error) or is_used.sum() == 1)):
        ends = estimate + error * multiplier(np.inf) * np.array([-1, 1])
    return [estimate, error, *ends.tolist()]
