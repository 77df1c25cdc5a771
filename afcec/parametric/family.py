"""The base class for a family of curves that are given by a parameter."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from afcec._arrays import Array, spread_evenly
from afcec.density import ManifoldFamily
from afcec.family import FitError
from afcec.implicit.diagnostics import on_fit
from afcec.implicit.named import NamedParameters
from afcec.parametric import discovery, estimation, ordered
from afcec.parametric.component import ParametricComponent
from afcec.parametric.curves import Curves


class ParametricFamily(NamedParameters, ManifoldFamily):
    """Curves whose coordinates are functions of a latent variable t.

    Write `point`, and the density, the fit and the search come with it. The points may come in any order.

    Attributes
    ----------
    latent : (low, high), or a mapping from a name to that
        The range of t, by default from 0 to 1. A curve that ends where it begins is closed.
    bounds, initial, fixed
        As for `DistanceFamily`.

    Examples
    --------
    >>> import afcec
    >>> class Ellipses(afcec.ParametricFamily):
    ...     latent = (0, 2 * np.pi)
    ...
    ...     def point(self, t, a, b):
    ...         return a * np.cos(t), b * np.sin(t)
    >>> X = afcec.datasets.make_circle(200, noise=0.001, random_state=0) * [3, 2]
    >>> {name: round(value, 2) for name, value in Ellipses().fit(X, np.ones(200)).parameters.items()}
    {'a': 3.0, 'b': 2.0}
    """

    density: ClassVar[type[ParametricComponent]] = ParametricComponent
    #: Whether `point` does only arithmetic and numpy's elementary functions. It then runs compiled.
    is_compilable: ClassVar[bool] = False
    latent: Any = (0.0, 1.0)

    @abstractmethod
    def point(self, t: Array, *parameters: Any, **never: Any) -> Any:
        """The coordinates of one curve. Name the parameters in the signature.

        The search is many times quicker if t and the parameters may be any arrays that broadcast.

        Parameters
        ----------
        t : ndarray of shape (n,)
            Ascending, within its range.
        *parameters : float

        Returns
        -------
        sequence of d arrays of shape (n,)
        """

    @property
    def _model(self) -> Any:
        return self.point

    def for_columns(self, n_columns: int, names: Sequence[str] | None) -> Self:
        if self._curves.d != n_columns or n_columns < 2:
            raise FitError(
                f"It has {self._curves.d} coordinate(s), and the data {n_columns}. A curve has two or more."
            )
        return self

    @np.errstate(all="ignore")
    def propose(self, X: Array, sample_weight: Array, seed: int) -> list[ParametricComponent]:
        return discovery.traced(self, X, sample_weight, seed)

    def fit(self, X: Array, sample_weight: Array) -> Any:
        X, weights = np.asarray(X, np.float64), np.asarray(sample_weight, np.float64)
        family, rows = self.for_columns(X.shape[1], None), spread_evenly(len(X), 2500)
        starts = [family.rough_fit(X, weights), *family.propose(X[rows], weights[rows], 0)]
        return self.final_fit(max(starts, key=lambda curve: weights @ curve.log_density(X)), X, weights)

    @np.errstate(all="ignore")
    def rough_fit(self, X: Array, sample_weight: Array) -> Any:
        return ordered.unordered(self, X, sample_weight)

    @np.errstate(all="ignore")
    def refit(self, previous: Any, X: Array, sample_weight: Array) -> Any:
        step = estimation.finished if previous._uncertainty else estimation.refitted
        return step(previous, X, sample_weight)

    @np.errstate(all="ignore")
    def final_fit(self, previous: Any, X: Array, sample_weight: Array) -> Any:
        return estimation.finished(previous, X, sample_weight)

    def floored(self, density: Any, floor: Array) -> Any:
        factor = float(np.max(np.sqrt(floor) / density.scatter))
        return attrs.evolve(density, scatter=factor * density.scatter) if factor > 1 else density

    def notes(self, density: Any, X: Array) -> list[str]:
        form_error = density._uncertainty.form_error if density._uncertainty else 0.0
        return list(on_fit(density.residual_sd, form_error, X))

    @property
    def _latent(self) -> tuple[str, float, float]:
        """Its name and its range."""
        try:
            is_named = isinstance(self.latent, Mapping) or isinstance(self.latent[0], tuple)
            ranges = dict(self.latent) if is_named else {"t": self.latent}
            (name, (low, high)), *others = ranges.items()
            is_sound = -math.inf < low < high < math.inf
        except (TypeError, ValueError, IndexError):
            is_sound = False
        if not is_sound:
            raise ValueError(f"latent must give a finite range, as {{'t': (0, 1)}}; got {self.latent!r}.")
        if others:
            raise ValueError(
                f"latent lists {', '.join(ranges)}, but surfaces are not supported yet. Use Implicit."
            )
        return name, float(low), float(high)

    @cached_property
    @np.errstate(all="ignore")
    def _curves(self) -> Curves:
        low, high, initial = self._limits()
        return Curves(self._with_fixed, self._latent[1:], np.array([low, high]), initial, self.is_compilable)

    def __getstate__(self) -> dict[str, Any]:
        """What is cached holds compiled code, and is made again."""
        return {
            n: v
            for n, v in vars(self).items()
            if not isinstance(getattr(type(self), n, None), cached_property)
        }
