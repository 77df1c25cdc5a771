"""The contract between a family of manifolds and the engine."""

from abc import abstractmethod
from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from afcec._arrays import Array
from afcec.density.base import Density
from afcec.family import Family
from afcec.family.base import implements


class ManifoldFamily(Family):
    """Any model of a cluster: a kind of `Density`, and a way to fit it.

    Set `density` and define `fit`. It then goes wherever a family does.

    Attributes
    ----------
    density : subclass of Density
        The class of what `fit` returns. A saved model is rebuilt from it.
    former_densities : tuple of subclasses of Density, optional
        What earlier releases of the family returned. A saved one is known by the names of its fields.

    Examples
    --------
    >>> import attrs, afcec
    >>> @attrs.frozen
    ... class Band(afcec.Density):
    ...     # A level band in the strip 0 < x < 1.
    ...     height: float
    ...     width: float
    ...     n_parameters = 2
    ...
    ...     def log_density(self, X):
    ...         inside = -0.5 * ((X[:, 1] - self.height) / self.width) ** 2 - np.log(2.5066 * self.width)
    ...         return np.where((0 < X[:, 0]) & (X[:, 0] < 1), inside, -np.inf)
    >>> class Bands(afcec.ManifoldFamily):
    ...     density = Band
    ...
    ...     def fit(self, X, sample_weight):
    ...         height = np.average(X[:, 1], weights=sample_weight)
    ...         return Band(height, np.average((X[:, 1] - height) ** 2, weights=sample_weight) ** 0.5)
    >>> rng = np.random.default_rng(0)
    >>> X = np.column_stack([rng.random(200), rng.normal(np.arange(200) % 2, 0.05)])
    >>> afcec.AfCEC(family=Bands(), random_state=0).fit(X).n_clusters_
    2
    """

    __slots__ = ()
    density: ClassVar[type[Density]]
    former_densities: ClassVar[tuple[type[Density], ...]] = ()

    @abstractmethod
    def fit(self, X: Array, sample_weight: Array) -> Any:
        """Find a density of high weighted likelihood.

        It need not be the best: the engine keeps a cluster's earlier density if the new one is worse.

        Parameters
        ----------
        X : ndarray of shape (n, d)
            Rows of the data: as many as the density has parameters, or at least a `minimal_sample_size`.
        sample_weight : ndarray of shape (n,)
            Positive weights.

        Returns
        -------
        An instance of `density`

        Raises
        ------
        FitError
            If the family has no density for these points.
        """

    def rough_fit(self, X: Array, sample_weight: Array) -> Any:
        """Fit a cluster that may soon be discarded. Override it, and `final_fit`, if `fit` is slow."""
        return self.fit(X, sample_weight)

    def refit(self, previous: Any, X: Array, sample_weight: Array) -> Any:
        """Fit again after a cluster's points change. Override it to start from the `previous` density."""
        return self.rough_fit(X, sample_weight)

    def final_fit(self, previous: Any, X: Array, sample_weight: Array) -> Any:
        """Fit one of the clusters that the search has ended with. The result is kept, even if it is worse."""
        return previous

    def propose(self, X: Array, sample_weight: Array, seed: int) -> Sequence[Any]:
        """Densities that may be among the clusters of all the points. Optional.

        With it, the search starts from the best of these, and adds no cluster of its own.
        """
        return ()

    def minimal_sample_size(self, n_columns: int) -> int | None:
        """The fewest points that fix a manifold, or None for as many as the density has parameters.

        The search tries many samples, and small ones are purer.
        """
        return None

    def for_columns(self, n_columns: int, names: Sequence[str] | None) -> Self:
        """The family to use with some columns. Override it if your variables have names.

        Parameters
        ----------
        n_columns : int
        names : sequence of str, or None
            The user's names for them, if there are any.

        Raises
        ------
        FitError
            If the family does not apply to these columns.
        """
        return self

    def floored(self, density: Any, floor: Array) -> Any:
        """Widen a fitted density to the `floor` (d,), the least variance in each column.

        Without this method, `reg_covar` is refused.
        """
        return density

    def notes(self, density: Any, X: Array) -> Sequence[str]:
        """Sentences for `notes_` about a final cluster, such as a parameter that is arbitrary.

        `X` (n, d) holds the cluster's points, or a sample of them.
        """
        return ()

    @property
    def _is_rough(self) -> bool:
        """Whether the search's fits are quicker and less careful than the last."""
        return implements(self, "final_fit")


def require_sound(family: ManifoldFamily, density: Any, X: Array) -> None:
    """Raise ValueError if what a family fitted does not have the form that the contract asks for."""
    kind = getattr(family, "density", None)
    if not (isinstance(kind, type) and issubclass(kind, Density) and isinstance(density, kind)):
        problem = f"set `density` to a subclass of afcec.Density, and return one from fit; got {density!r}"
    elif not (isinstance(density.n_parameters, Real) and density.n_parameters >= 0):
        problem = f"give its density a number as n_parameters; got {density.n_parameters!r}"
    elif (shape := np.shape(density.log_density(X))) != (len(X),):
        problem = f"give a log_density of shape (n,); for X of shape {X.shape} it has shape {shape}"
    else:
        return
    raise ValueError(f"The family {family.name!r} must {problem}.")
