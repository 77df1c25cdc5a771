"""What the engine asks of a way to model a cluster."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import attrs
import numpy as np

from afcec._arrays import Array, Mask, centred, coarsened, covariance_root, spread_evenly
from afcec.density import Density, FlooredGaussian
from afcec.engine.candidates.frozen import SurrogateTable
from afcec.engine.candidates.policy import SearchPolicy
from afcec.family import FunctionFamily
from afcec.family.contract import linear_system
from afcec.family.least_squares import Moments
from afcec.family.precision import OriginError
from afcec.kernels.fit import TIE
from afcec.kernels.sums import NEGLIGIBLE

# The hypotheses of one move, if they have a fixed basis and if not.
_HYPOTHESES = 128
_NONLINEAR_HYPOTHESES = 48


class Pricing(Protocol):
    """The variance floor and the parameter penalty to fit a cluster with, and its columns' names."""

    @property
    def floor(self) -> Array: ...
    @property
    def feature_names(self) -> tuple[str, ...]: ...
    @property
    def penalty(self) -> Callable[[float], float]: ...


class Spread(NamedTuple):
    """The Gaussian of a cluster's explanatory columns, its cross-entropy, and their box if that is known."""

    gaussian: FlooredGaussian
    entropy: float
    extent: Array | None

    @classmethod
    def of(cls, mean: Array, root: Array, floor: Array, extent: Array | None = None) -> Spread:
        """The spread for a mean and a root of a covariance."""
        gaussian = FlooredGaussian.clamped(mean, root, floor)
        return cls(gaussian, gaussian.cross_entropy(mean, root), extent)


@attrs.define(eq=False, slots=False)
class Members:
    """The points of one cluster, with their `Pricing`. A regression gets every row, some of no weight."""

    X: Array
    weights: Array
    floor: Array
    feature_names: tuple[str, ...]
    penalty: Callable[[float], float]  # in nats, for a number of parameters
    approximate: bool = False  # whether a small improvement on the earlier fit will do
    _spreads: dict[tuple[int, ...], Spread] = attrs.field(factory=dict, init=False)

    @cached_property
    def size(self) -> float:
        """The points' total weight."""
        return float(self.weights.sum())

    def columns(self, *parts: tuple[int, ...]) -> list[Array]:
        """The points in each of several lists of columns."""
        return [self.X[:, a[0] : a[0] + 1] if len(a) == 1 else self.X[:, a] for a in parts]

    def thinned(self, most: int) -> Members:
        """At most `most` of the points."""
        if len(self.X) <= most:
            return self
        rows = spread_evenly(len(self.X), most)
        return attrs.evolve(self, X=self.X[rows], weights=self.weights[rows])

    def spread(self, axes: tuple[int, ...]) -> Spread:
        """The spread of some columns, which every function of those columns shares."""
        if axes not in self._spreads:
            (u,) = self.columns(axes)
            offsets, mean = centred(u, self.weights)
            extent = coarsened(np.array([u.min(axis=0), u.max(axis=0)]))
            root = covariance_root(offsets, self.weights)
            self._spreads[axes] = Spread.of(mean, root, self.floor[list(axes)], extent)
        return self._spreads[axes]

    def fit(self, component: Density, entropy: float, uncovered: int = 0, **flags: Any) -> Fit:
        """Price a component whose cross-entropy on these points is known."""
        return Fit(
            component, self.size, entropy, self.penalty(component.n_parameters + 1), uncovered, **flags
        )

    def measure(self, component: Density) -> Fit | None:
        """Price any component by its density. None if it covers no point, or has collapsed onto one."""
        with np.errstate(all="ignore"):
            log_density = component.log_density(self.X)
        covered = log_density > -np.inf
        if not covered.any() or (log_density == np.inf).any():
            return None
        entropy = -float(self.weights[covered] @ log_density[covered] / self.weights[covered].sum())
        return self.fit(component, entropy, len(covered) - int(covered.sum()))


@attrs.frozen(eq=False)
class Fit:
    """A component fitted to some points, and what it costs."""

    component: Any
    size: float
    entropy: float
    penalty: float
    uncovered: int = 0  # points where it is undefined; `entropy` leaves them out
    is_flat: bool = False  # whether it is a function of coordinates that do not vary
    is_floored: bool = False  # whether the variance floor, and not its points, sets its thickness
    is_final: bool = False  # whether it replaces a rough fit, whose cost was only an estimate
    refusal: OriginError | None = None  # why this fit cannot be represented

    @property
    def length(self) -> float:
        """N (H - ln n): the cluster's part of the cost."""
        return math.inf if self.uncovered else self.size * (self.entropy - math.log(self.size or 1))

    @property
    def objective(self) -> float:
        return self.length + self.penalty

    def beats(self, other: Fit | None, margin: float = 0.0) -> bool:
        """Whether it covers more of the same points, or as many at a cost that is lower by a margin."""
        if other is None or self.uncovered != other.uncovered:
            return other is None or self.uncovered < other.uncovered
        if self.is_flat != other.is_flat and abs(self.entropy - other.entropy) < 1e-6:
            return other.is_flat  # The same density, which is better called y = 7 than x = 49.5.
        gain = other.entropy + other.penalty / other.size - self.entropy - self.penalty / self.size
        return gain > TIE + margin


def best_of(fits: Iterable[Fit | None]) -> Fit | None:
    """The best of several fits to the same points."""
    best = None
    for fit in fits:
        if fit and fit.beats(best):
            best = fit
    return best


class Layout(NamedTuple):
    """How the moments path computes a candidate: as a regression of some axes on others."""

    family: FunctionFamily
    explanatory_axes: tuple[int, ...]
    dependent_axes: tuple[int, ...]
    n_parameters: float  # besides the regression's coefficients
    extra_entropy: float = 0.0
    # Replaces the explanatory axes' Gaussian, given their mean, a root of their covariance and the floor.
    constrain: Callable[[Array, Array, Array], FlooredGaussian] | None = None

    def moments(self, X: Array, weights: Array, shares: Array) -> Moments | None:
        """The moments of a cluster's shares of some points, in the columns of an adapted layout."""
        rows = np.flatnonzero(shares > NEGLIGIBLE)
        own = X.take(rows, axis=0)
        u, y = own[:, self.explanatory_axes], own[:, self.dependent_axes]
        columns = np.concatenate([part.T for part in (u, *linear_system(self.family, u, y))])
        return Moments.of(columns.T, shares[rows] * weights[rows])


class Hypotheses(NamedTuple):
    """What g rough shapes make of n points. Lengths are in units of the candidate's choice."""

    shapes: Sequence[Any]  # to start from next time: `n_across` of them for each hypothesis, or none
    distances: Array  # (g, n), across each shape
    n_across: int
    places: Array  # (n, any): coordinates whose spread says how far a shape extends
    n_along: int
    log_unit: Array | float  # the logarithm of the volume that those units span at each point


class Candidate(ABC):
    """One way to model a cluster. The first three members are all that it needs."""

    __slots__ = ()
    is_background: ClassVar[bool] = False  # if so it is fitted even to no points, and is not a cluster
    policy: ClassVar[SearchPolicy] = SearchPolicy()

    @abstractmethod
    def fit(self, members: Members, earlier: Any) -> Fit | None:
        """The best component for these points, or None if it can cover none of them.

        `earlier` is the component that this candidate last gave the cluster, if any. The result
        must be no worse than it on these points: that is what makes the cost descend.
        """

    @property
    @abstractmethod
    def min_size(self) -> int:
        """The fewest points that leave it some thickness."""

    @property
    @abstractmethod
    def n_parameters(self) -> float:
        """The parameters of a typical cluster of this kind, its weight included."""

    @property
    def n_shared(self) -> int:
        """Further parameters, which all the clusters share. If any, `fit_each` gets every cluster."""
        return 0

    # A quicker fit during the search.

    def fit_each(self, clusters: Sequence[Members], earlier: Sequence[Any]) -> list[Fit | None]:
        """`fit` for several clusters, which may be quicker together."""
        return list(map(self.fit, clusters, earlier))

    @property
    def effort(self) -> float:
        """The share of the usual moves and hypotheses that it can afford."""
        return getattr(getattr(self, "family", None), "effort", 1.0)

    @property
    def is_rough(self) -> bool:
        """Whether `fit` saves time at the expense of care, so that there is a `final_fit`."""
        return False

    def final_fit(self, members: Members, earlier: Any) -> Fit | None:
        """Fit one of the clusters that the search has ended with, if this candidate `is_rough`."""
        raise NotImplementedError

    def result(self, fit: Fit) -> Density:
        """The component that users get, if a fit holds a working form of it."""
        return fit.component  # type: ignore[no-any-return]

    def stands_across(self, component: Any) -> bool:
        """Whether a component's shape explains little, so that it may cut across its points."""
        return False

    # The moments path.

    @property
    def layout(self) -> Layout | None:
        """None if it cannot be fitted from moments."""
        return None

    def layout_of(self, component: Any) -> Layout | None:
        """The layout as it was adapted to a component, if this candidate made that and has one."""
        return None

    def adapted_layout(self, X: Array) -> Layout:
        """The layout with its family adapted to these points. There must be one."""
        assert self.layout is not None
        family = self.layout.family.adapt(X[:, self.layout.explanatory_axes], np.ones(len(X)))
        return self.layout._replace(family=family)

    def fit_moments(self, moments: Moments, layout: Layout, pricing: Pricing) -> Fit:
        """Fit points that are known only by their moments in an adapted layout. Needed if there is one."""
        raise NotImplementedError

    def surrogates(self, table: SurrogateTable) -> Sequence[Candidate]:
        """Candidates with a layout that together resemble this one, or none. They may add to the table."""
        return [self] if self.layout else []

    def propose(self, members: Members, seed: int) -> Sequence[Density]:
        """Components that may be among the clusters of some points, if its policy `is_proposed`."""
        return ()

    # RANSAC.

    @property
    def generators(self) -> Sequence[Candidate]:
        """The candidates that make hypotheses on its behalf."""
        return [self] if self.minimal_sample_sizes else []

    @property
    def minimal_sample_sizes(self) -> range:
        """The numbers of points that may fix one of its shapes. Empty if it cannot `hypothesise`."""
        return range(0)

    @property
    def n_hypotheses(self) -> int:
        """The number of hypotheses that one move makes."""
        return _HYPOTHESES if self.layout else math.ceil(_NONLINEAR_HYPOTHESES * self.effort)

    def start_from(self, shapes: Sequence[Any]) -> Any:
        """What `fit` may take as `earlier`, from the shapes of one hypothesis. None if they are of no use."""
        return None

    def hypothesise(self, X: Array, units: Array, inliers: Mask, earlier: Sequence[Any]) -> Hypotheses:
        """Fit a shape to each row of `inliers` (g, n), from the `earlier` shapes if there are any.

        `units` has a length for each column. Callers silence numpy's warnings, and catch FitError.
        """
        raise NotImplementedError
