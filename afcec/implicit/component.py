"""A cluster about the zero set of some equations."""

import math
from functools import cached_property
from itertools import zip_longest
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import BLOCK, Array, by_value, default_names, frozen_array
from afcec._columns import as_rows
from afcec.density.base import Density
from afcec.density.form import log_profile
from afcec.density.uncertainty import FLAT, UNIDENTIFIABLE, Uncertainty
from afcec.implicit import drawing, reporting
from afcec.implicit.density import mean_profile, normal_probes
from afcec.implicit.fitting import Shapes
from afcec.implicit.sampson import VAST, Sampson
from afcec.implicit.structure import Structure

# The probes of the window, for a cluster during the search and for one that users get.
# With several equations fewer probes are near the shape, so the search has four times as many.
_ROUGH_PROBES, _FINAL_PROBES = 2**10, 2**17
# `sample` widens the shape until this share of the window's points fall on it.
_ACCEPTED_SHARE = 0.02
# It gives up after this many blocks with none.
_PATIENCE = 20


@attrs.frozen(repr=False)
class ImplicitComponent(Density):
    """Points about a shape: Student's t across it, and a Gaussian window along it.

    A `DistanceFamily` makes these.

    Attributes
    ----------
    family : DistanceFamily
    scatter : ndarray of shape (d,)
        The scale of the errors in each column. Only what lies across the shape can be measured.
    residual_sd : float
        The root mean square of the points' `residuals`.
    form_error : float
        The part of that which is a smooth deviation from the shape, or 0 if none shows.
    support : ndarray of shape (m, d)
        Places on the shape among its points. They show which part of it is there.
    """

    family: Any
    _origin: Array = attrs.field(converter=frozen_array, eq=by_value)
    _coefficients: Array = attrs.field(converter=frozen_array, eq=by_value)  # parameters about the origin
    _scales: Array = attrs.field(converter=frozen_array, eq=by_value)
    _sizes: Array = attrs.field(converter=frozen_array, eq=by_value)
    _information: Array = attrs.field(converter=frozen_array, eq=by_value)  # about the coefficients
    scatter: Array = attrs.field(converter=frozen_array, eq=by_value)
    residual_sd: float
    _mean: Array = attrs.field(converter=frozen_array, eq=by_value)  # of the window
    _covariance: Array = attrs.field(converter=frozen_array, eq=by_value)
    support: Array = attrs.field(converter=frozen_array, eq=by_value)
    _log_normaliser: float = attrs.field(default=math.nan, eq=False)  # NaN until it is first needed
    _is_final: bool = False
    feature_names: tuple[str, ...] = attrs.field(default=(), eq=False)
    form_error: float = 0.0

    def __repr__(self) -> str:
        return f"ImplicitComponent({self.equation})"

    @property
    def n_parameters(self) -> int:
        structure, d = self._structure, len(self._mean)
        along = d - structure.n_equations
        return structure.rank + int(structure.is_used.sum()) + along * (along + 3) // 2

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters by name, in the user's coordinates and in canonical form."""
        found = dict(zip(self.family._free_names, self._report.values.tolist(), strict=True))
        return found | self.family.fixed_parameters  # type: ignore[no-any-return]

    @property
    def standard_errors(self) -> dict[str, float]:
        """The standard errors of `parameters`, given the cluster's points. Infinite if undetermined."""
        return dict(zip_longest(self.parameters, self._report.errors.tolist(), fillvalue=0.0))  # type: ignore[arg-type]

    @property
    def equation(self) -> str:
        texts = [*self._report.texts, *(f"{value:.15g}" for value in self.family.fixed_parameters.values())]
        return str(self.family.equation(dict(zip(self.parameters, texts, strict=True))))

    def describe(self) -> dict[str, Any]:
        return {"residual sd": self.residual_sd, "family": self.family.name, "equation": self.equation}

    def log_density(self, X: ArrayLike) -> Array:
        points = self._columns(X)
        standard = self._whitener @ (points - self._mean[:, None])
        with np.errstate(all="ignore"):
            squares = self._sampson(points).squares[0]
        across = np.where(squares < VAST, log_profile(squares, self._structure.n_equations), -np.inf)
        return across - 0.5 * np.einsum("dn,dn->n", standard, standard) - self._normaliser()  # type: ignore[no-any-return]

    def residuals(self, X: ArrayLike) -> Array:
        """The signed distances from the shape, to first order and in the data's units, of shape (n, r)."""
        plain = self._shape._replace(metrics=np.ones((1, len(self._mean))))
        with np.errstate(all="ignore"):
            return plain.sampson(self._structure, self._columns(X)[:, None]).residuals[:, 0].T

    def sample(self, n_samples: int, rng: np.random.Generator) -> Array:
        # Rejection from the window would keep too few, so it is about a thicker shape that is then thinned.
        r, parts = self._structure.n_equations, [np.empty((len(self._mean), 0))]
        with np.errstate(all="ignore"):
            squares = self._sampson(self._in_window(normal_probes(len(self._mean), BLOCK))).squares
            widening = max(math.sqrt(np.quantile(squares, _ACCEPTED_SHARE) / (r + 1)), 1)
            while sum(part.shape[1] for part in parts) < n_samples:
                points = self._in_window(rng.standard_normal((len(self._mean), BLOCK)))
                odds = log_profile(self._sampson(points).squares[0] / widening**2, r)
                points = points[:, odds - log_profile(np.zeros(1), r) > -rng.standard_exponential(BLOCK)]
                feet = self._shape.feet(self._structure, points)
                offsets = self.scatter[:, None] * self._sampson(points).offsets[:, 0]
                drawn = points if widening == 1 else feet + offsets / widening
                parts.append(drawn[:, np.isfinite(drawn).all(axis=0)])
                if len(parts) == _PATIENCE and not any(part.size for part in parts):
                    raise ValueError("This cluster cannot be sampled: its shape is nowhere near its points.")
        return np.hstack(parts)[:, :n_samples].T

    def mesh(self) -> Array | None:
        with np.errstate(all="ignore"):
            return drawing.mesh(self._structure, self._shape, self.support.T)

    def _normaliser(self) -> float:
        """The logarithm of the normalising constant, which is NaN if the shape misses the window."""
        if not math.isnan(self._log_normaliser):
            return self._log_normaliser
        rough = _ROUGH_PROBES * min(self._structure.n_equations, 2) ** 2
        probes = normal_probes(len(self._mean), _FINAL_PROBES if self._is_final else rough)
        with np.errstate(all="ignore"):
            across = np.log(mean_profile(self._sampson(self._in_window(probes)).residuals[:, 0]))
        window = len(probes) / 2 * math.log(2 * math.pi) + np.log(self._root.diagonal()).sum()
        object.__setattr__(self, "_log_normaliser", float(across + window))
        return self._log_normaliser

    @property
    def _structure(self) -> Structure:
        return self.family._structure(len(self._mean))  # type: ignore[no-any-return]

    @cached_property
    def _shape(self) -> Shapes:
        rows = self._origin, self._coefficients, self._scales, self._sizes, self.scatter
        return Shapes(*(row[None] for row in rows))

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(self._covariance)  # type: ignore[return-value]

    @cached_property
    def _whitener(self) -> Array:
        return np.linalg.inv(self._root)  # type: ignore[return-value]

    @cached_property
    def _report(self) -> reporting.Report:
        with np.errstate(all="ignore"):
            return reporting.report(self._structure, self._shape, self._information, self.support.T)

    @property
    def _uncertainty(self) -> Uncertainty:
        report = self._report
        notes = np.where(
            self._structure.is_redundant, UNIDENTIFIABLE, np.where(report.errors < np.inf, "", FLAT)
        )
        return Uncertainty(
            report.errors, tuple(notes.tolist()), (), np.inf, report.root, form_error=self.form_error
        )

    def _error_units(self, n_columns: int) -> Array:
        return self.scatter

    def _columns(self, X: ArrayLike) -> Array:
        names = self.feature_names or tuple(default_names(len(self._mean)))
        return np.ascontiguousarray(as_rows(X, names).T)

    def _in_window(self, standard: Array) -> Array:
        return self._mean[:, None] + self._root @ standard

    def _sampson(self, points: Array) -> Sampson:
        return self._shape.sampson(self._structure, points[:, None])
