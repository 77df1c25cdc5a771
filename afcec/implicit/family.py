"""The base class for a family that is given by signed distances."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array
from afcec.density import ManifoldFamily
from afcec.family.base import implements
from afcec.implicit import estimation
from afcec.implicit.component import ImplicitComponent
from afcec.implicit.diagnostics import diagnose
from afcec.implicit.named import NamedParameters
from afcec.implicit.structure import Structure, analyse


class DistanceFamily(NamedParameters, ManifoldFamily):
    """Shapes that are given by the signed distances of points from them.

    Write `distances`, and the density, the fit and the search come with it. No starting values are needed,
    in any units. The rest is optional:

    - A quicker start: `minimal_fit`, and `minimal_sample_size` if that takes more points than fix a shape.
    - Speed and exact derivatives: `is_compilable`, or else `point_gradients` and `parameter_gradients`.
    - What users read: `name`, `equation`.

    Attributes
    ----------
    bounds : mapping of str to (low, high), optional
        None leaves a side open.
    initial : mapping of str to float, optional
        Starting values. The defaults in the signature of `distances` are others.
    fixed : mapping of str to float, optional
        Values that are held, and not fitted. The optional hooks for starts and derivatives then go unused.

    Examples
    --------
    >>> import afcec
    >>> class Circles(afcec.DistanceFamily):
    ...     def distances(self, X, a, b, radius):
    ...         return np.hypot(X[:, 0] - a, X[:, 1] - b) - radius
    >>> X = 3 * afcec.datasets.make_circle(200, noise=0.001, random_state=0) + [10, 20]
    >>> {name: round(value, 2) for name, value in Circles().fit(X, np.ones(200)).parameters.items()}
    {'a': 10.0, 'b': 20.0, 'radius': 3.0}
    """

    density: ClassVar[type[ImplicitComponent]] = ImplicitComponent
    #: Whether `distances` does only arithmetic and numpy's elementary functions, on ``X[:, i]`` and the rest.
    #: It is then recorded once, differentiated exactly, and run compiled. The family must be hashable.
    is_compilable: ClassVar[bool] = False

    @abstractmethod
    def distances(self, X: Array, *parameters: Any, **never: Any) -> Any:
        """The signed distances of points from one shape. Name the parameters in the signature.

        Any smooth function that is zero on the shape will do, since it is divided by its gradient. The search
        is many times quicker if each parameter may also be an array with a value for each row.

        Parameters
        ----------
        X : ndarray of shape (n, d)
        *parameters : float

        Returns
        -------
        ndarray of shape (n,), or a list of r of them
            A curve in space needs two. NaN marks a point where the family is undefined.
        """

    def minimal_fit(self, X: Array) -> Sequence[float] | Array:
        """The parameters of a shape through a few points. Without it, they are searched for.

        Parameters
        ----------
        X : ndarray of shape (minimal_sample_size, d)

        Raises
        ------
        FitError
            If no shape goes through these points.
        """
        raise NotImplementedError

    def minimal_sample_size(self, n_columns: int) -> int:
        structure = self._structure(n_columns)
        return max(math.ceil(structure.rank / structure.n_equations), 1)

    def origin(self, n_columns: int) -> ArrayLike:
        """The point (d,) about which the distances are written, if not zero, as in ``exp(k*(x - 2000))``."""
        return np.zeros(n_columns)

    def point_gradients(self, coordinates: Array, parameters: Array) -> Sequence[Sequence[Any]] | None:
        """For each distance, its value and its derivative by each column. By default, finite differences.

        Parameters
        ----------
        coordinates, parameters : ndarray
            An array for each column, and one for each parameter. They broadcast against one another.

        Returns
        -------
        r lists of 1 + d arrays or numbers, or None
        """
        return None

    def parameter_gradients(self, coordinates: Array, parameters: Array) -> Sequence[Sequence[Any]] | None:
        """For each distance, its derivative by each parameter. Give it together with `point_gradients`.

        Parameters
        ----------
        coordinates, parameters : ndarray
            As for `point_gradients`.

        Returns
        -------
        r lists of arrays or numbers, or None
        """
        return None

    @property
    def _model(self) -> Callable[..., Any]:
        return self.distances

    # What the engine calls.

    def fit(self, X: Array, sample_weight: Array) -> Any:
        is_own = type(self).rough_fit is not DistanceFamily.rough_fit
        start = self.rough_fit(X, sample_weight) if is_own else self._searched(X, sample_weight, True)
        return self.final_fit(start, X, sample_weight)

    def rough_fit(self, X: Array, sample_weight: Array) -> Any:
        return self._searched(X, sample_weight, is_careful=False)

    def _searched(self, X: Array, sample_weight: Array, is_careful: bool) -> Any:
        family: Any = self.for_columns(np.shape(X)[1], None)
        with np.errstate(all="ignore"):
            return estimation.searched(family, *_as_arrays(X, sample_weight), is_careful)

    def refit(self, previous: Any, X: Array, sample_weight: Array) -> Any:
        if not isinstance(previous, ImplicitComponent):  # It is one of the former densities.
            return self.fit(X, sample_weight)
        with np.errstate(all="ignore"):
            return estimation.refitted(
                previous.family, previous._shape, *_as_arrays(X, sample_weight), previous._is_final
            )

    def final_fit(self, previous: Any, X: Array, sample_weight: Array) -> Any:
        with np.errstate(all="ignore"):
            return estimation.finished(previous, *_as_arrays(X, sample_weight))

    def floored(self, density: Any, floor: Array) -> Any:
        with np.errstate(all="ignore"):
            return estimation.floored(density, floor) if isinstance(density, ImplicitComponent) else density

    def notes(self, density: Any, X: Array) -> list[str]:
        return list(diagnose(density, X)) if isinstance(density, ImplicitComponent) else []

    @property
    def _minimal_fit(self) -> Callable[[Array], Any] | None:
        return self.minimal_fit if implements(self, "minimal_fit") and not self._held else None

    @cached_property
    def _structures(self) -> dict[int, Structure]:
        return {}

    def _structure(self, d: int) -> Structure:
        if d not in self._structures:
            limits = self._limits()
            self._structures[d] = analyse(_WithFixed(self) if self._held else self, d, *limits)
        return self._structures[d]


class _WithFixed(DistanceFamily):
    """The distances of another family, in its free parameters alone."""

    def __init__(self, family: DistanceFamily) -> None:
        vars(self).update(is_compilable=family.is_compilable, origin=family.origin, _free=family._with_fixed)

    def distances(self, X: Array, *free: Any) -> Any:
        return vars(self)["_free"](X, *free)


def _as_arrays(X: Array, weights: Array) -> tuple[Array, Array]:
    return np.asarray(X, np.float64), np.asarray(weights, np.float64)
