"""What every fitted mixture can do, however it was fitted."""

import html
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import BLOCK, MANY_ROWS, Array, Indices, blocks
from afcec._columns import statement
from afcec._notes import Note
from afcec.density import Density, Mixture
from afcec.engine.scoring import CompiledMixture, compiled
from afcec.engine.sources import RowTest, is_lazy, is_mapped
from afcec.engine.workers import Workers
from afcec.estimators import large, noise, parameters
from afcec.estimators.inputs import check_weights, feature_names
from afcec.estimators.progress import Reporter
from afcec.estimators.summary import Summary
from afcec.estimators.training import within

# A block holds `BLOCK` rows of this many numbers. The kernels take more, unless memory is to be spared.
_BLOCK_COLUMNS, _TALL_BLOCK_COLUMNS = 8, 24
_NONE_COUNTS = "No row is left to score: all are like those that the fit left out. See `notes_`."


class FittedMixture(BaseEstimator):  # type: ignore[misc]
    """The fitted attributes, and the summary. A subclass's `fit` ends by calling `_keep`.

    The command, the pictures and saving rely on nothing but what is defined here.
    """

    n_jobs: int | None
    verbose: bool | int
    random_state: Any
    cost_: float
    converged_: bool
    path_: str
    notes_: tuple[Note, ...]

    def _keep(self, mixture: Mixture) -> None:
        self.weights_, components = noise.clusters(mixture)
        self.components_: tuple[Any, ...] = tuple(own._with_names(self._columns) for own in components)
        self.noise_: Any = mixture.components[0] if mixture.n_background else None
        self.noise_weight_ = float(mixture.weights[: mixture.n_background].sum())
        self.n_clusters_ = len(self.components_)
        count = mixture.n_parameters
        self.n_parameters_ = int(count) if count == int(count) else count

    @property
    def _mixture(self) -> Mixture:
        check_is_fitted(self, "components_")
        if self.noise_ is None:
            return Mixture(self.weights_, self.components_)
        return Mixture([self.noise_weight_, *self.weights_], (self.noise_, *self.components_))

    @property
    def _runner(self) -> Self:
        """The estimator whose `n_jobs`, `verbose` and `random_state` apply."""
        return self

    @property
    def _columns(self) -> tuple[str, ...]:
        """The names of the columns that the components take."""
        return feature_names(self)

    def _table(self, X: Any) -> Any:
        """The components' columns of an input, checked: as an array in memory, on disk or in Dask."""
        raise NotImplementedError

    def _owners(self, X: ArrayLike) -> Indices:
        """The position in `components_` of each row's component, and -1 for noise."""
        return self._by_blocks(noise.labels, self._table(X))  # type: ignore[no-any-return]

    def _predictions(self, X: Any, groups: Any = None, **known: Any) -> dict[str, Any]:
        """The columns that the command adds to a file's rows."""
        return {"label": self.predict(X)}

    def _by_blocks(self, method: Callable[[Mixture, Array], NDArray[Any]], points: Any) -> Any:
        """Apply a method to every row. A Dask input gives a lazy result, and a mapped one a mapped one."""
        is_big = large.is_large(points)
        mixture = self._scorer(is_big or len(points) > MANY_ROWS)
        function = partial(_checked, method, mixture)
        if is_lazy(points):
            return large.lazily(function, points)
        head, *rest = _row_blocks(mixture, points)
        first = function(points[head])
        result = (large.on_disk if is_big else np.empty)((len(points), *first.shape[1:]), first.dtype)
        result[head] = first
        with (
            Workers(parameters.n_threads(self._runner.n_jobs)) as workers,
            Reporter(bool(self._runner.verbose) and is_big, None) as bar,
        ):
            bar.begin("labelling")
            bar.expect(len(rest))
            for _ in workers.map(lambda rows: result.__setitem__(rows, function(points[rows])), rest):
                bar.tick()
        return result

    def _generator(self, random_state: Any) -> np.random.Generator:
        """The generator for a method's `random_state`, which is by default the estimator's own."""
        given = self._runner.random_state if random_state is None else random_state
        return np.random.default_rng(parameters.seed(given))

    def _scorer(self, has_many_rows: bool) -> Mixture:
        """Only many rows repay the kernels' tables."""
        return compiled(self._mixture) if has_many_rows else self._mixture

    @property
    def _component_labels(self) -> Indices:
        """The label of each component, and then that of the noise, so that -1 indexes it."""
        return np.append(np.arange(len(self._mixture.components) - self._mixture.n_background), noise.NOISE)

    @property
    def _row_test(self) -> RowTest:
        """Passes the rows of a table that are not of a kind which the fit left out."""
        box = getattr(self._runner, "inlier_box_", None)
        return partial(within, box=box or (np.array([-np.inf]), np.array([np.inf])))

    def _counted(self, points: Array, sample_weight: ArrayLike | None) -> Array:
        """The weights of some rows, with none on those that the fit would have left out."""
        weights: Array = check_weights(sample_weight, len(points)) * self._row_test(points)
        if not weights.any():
            raise ValueError(_NONE_COUNTS)
        return weights

    def _log_likelihood(self, points: Any, sample_weight: ArrayLike | None) -> tuple[float, float]:
        """The total over the rows that count, and their weight."""
        if not large.is_large(points):
            scores, weights = self._by_blocks(log_density, points), self._counted(points, sample_weight)
            return float(weights[weights > 0] @ scores[weights > 0]), float(weights.sum())
        with Workers(parameters.n_threads(self._runner.n_jobs)) as workers:
            source = large.weighted(large.as_source(points, sample_weight, workers, lambda: None))[0]
            totals = source.passing(self._row_test).total(partial(_weighted_score, self._scorer(True)))
        if totals is None:
            raise ValueError(_NONE_COUNTS)
        return float(totals[0]), float(totals[1])

    def summary(self) -> Summary:
        """Describe each cluster's share, thickness and equation. Its ``to_frame()`` is a DataFrame."""
        check_is_fitted(self, "n_clusters_")
        rows, k = self._rows(), self.n_clusters_
        cost = f"cost {self.cost_:.6f} (minus the log-likelihood of a point)"
        title = f"{k} cluster{'s' * (k != 1)}, {self.n_parameters_:g} parameters, {cost}"
        return Summary(title, rows, self._parameters(), notes=self._summary_notes())

    @property
    def _time_units(self) -> dict[str, str]:
        """The unit of each column that held dates or durations."""
        return getattr(self, "time_units_", {})

    def _summary_notes(self) -> list[str]:
        units = [statement(self._time_units)] if self._time_units else []
        return [*units, *(note for note in self.notes_ if note.code != "time-units")]

    def _facts(self) -> dict[str, Any]:
        """The model in plain values, for JSON."""
        return {
            "n_features": self.n_features_in_,
            "n_clusters": self.n_clusters_,
            "n_parameters": self.n_parameters_,
            "cost": self.cost_,
            "converged": self.converged_,
            "path": self.path_,
            "columns": self._columns,
            "clusters": self.summary()._rows,
            "notes": self.notes_,
        } | ({"time_units": self._time_units} if self._time_units else {})

    def _parameters(self) -> list[dict[str, float]]:
        """The parameters of each row of the summary."""
        named = (getattr(component, "parameters", None) for component in self.components_)
        return [own if isinstance(own, dict) else {} for own in named]

    def _rows(self) -> list[dict[str, Any]]:
        listed = [*zip(range(len(self.weights_)), self.weights_, self.components_, strict=True)]
        listed += [(noise.NOISE, self.noise_weight_, self.noise_)] * (self.noise_ is not None)
        return [
            {"cluster": label, "share": float(share), **self._measures(label), **self._describe(component)}
            for label, share, component in listed
        ]

    def _measures(self, cluster: int) -> dict[str, Any]:
        """The cells of a summary that describe a whole cluster."""
        return {}

    def _describe(self, component: Density) -> dict[str, Any]:
        return component.describe()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        """In a notebook, a fitted model shows its equations under scikit-learn's diagram."""
        bundle: dict[str, str] = super()._repr_mimebundle_(**options)
        if hasattr(self, "n_clusters_"):
            bundle["text/html"] = bundle.get("text/html", "") + self.summary()._repr_html_()
        return bundle

    def _repr_html_(self) -> str:
        return self._repr_mimebundle_().get("text/html") or f"<pre>{html.escape(repr(self))}</pre>"


def log_density(mixture: Mixture, X: Array) -> Array:
    """The method of that name, of whichever kind of mixture it is."""
    return mixture.log_density(X)


def _checked(method: Callable[[Mixture, Array], NDArray[Any]], mixture: Mixture, X: Any) -> NDArray[Any]:
    """The blocks of a large input are checked only when their turn comes."""
    if not np.isfinite(X).all():
        raise ValueError("X contains NaN or infinity. Drop those rows, or fill the values in.")
    results = [method(mixture, np.asarray(X[rows], np.float64)) for rows in _row_blocks(mixture, X)]
    return np.concatenate(results) if len(results) > 1 else results[0]


def _row_blocks(mixture: Mixture, X: Any) -> list[slice]:
    """Threads gain only if each call to numpy is long, so a narrow table goes in taller blocks."""
    is_tall = isinstance(mixture, CompiledMixture) and not is_mapped(X)
    columns = _TALL_BLOCK_COLUMNS if is_tall else _BLOCK_COLUMNS
    return blocks(len(X), BLOCK * max(columns // int(X[:1].shape[1]), 1))


def _weighted_score(mixture: Mixture, X: Array, weights: Array) -> Array:
    return np.array([weights @ _checked(log_density, mixture, X), weights.sum()])
