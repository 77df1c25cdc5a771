"""What the engine asks of a way to model a cluster."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.density import Density, Gaussian
from afcec.family import FunctionFamily

# Fits whose costs differ by less than this are equal, and the earlier one wins.
TIE = 1e-10
# In haste, a cluster whose size has changed by less than this share keeps its candidate.
LITTLE = 0.3
# Explanatory coordinates are flat if the floor supplies this much of their variance in some direction.
FLAT = 1 - 1e-6


@attrs.frozen(eq=False)
class Members:
    """The points of one cluster, and the terms on which they are fitted."""

    X: Array
    weights: Array
    floor: Array
    feature_names: tuple[str, ...]
    penalty: Callable[[float], float]  # in nats, for a number of parameters
    is_hasty: bool = False  # whether a small improvement on the earlier fit will do

    @cached_property
    def size(self) -> float:
        """Their total weight."""
        return float(self.weights.sum())

    def fit(self, component: Density, entropy: float, uncovered: int = 0) -> Fit:
        """Price a component whose cross-entropy on these points is known."""
        return Fit(component, self.size, entropy, self.penalty(component.n_parameters + 1), uncovered)


@attrs.frozen(eq=False)
class Fit:
    """A component fitted to some points, and what it costs."""

    component: Any
    size: float
    entropy: float
    penalty: float
    uncovered: int  # points where it is undefined; `entropy` leaves them out
    is_flat: bool = False  # whether it is a function of coordinates that do not vary
    refusal: Exception | None = None  # to be raised if this fit is the best: it cannot be represented

    @property
    def length(self) -> float:
        """N (H - ln n): the cluster's part of the cost."""
        return math.inf if self.uncovered else self.size * (self.entropy - math.log(self.size))

    def beats(self, other: Fit | None) -> bool:
        """Whether it covers more of the same points, or as many at a lower cost."""
        if other is None or self.uncovered != other.uncovered:
            return other is None or self.uncovered < other.uncovered
        if self.is_flat != other.is_flat and abs(self.entropy - other.entropy) < 1e-6:
            return other.is_flat  # The same density, which is better called y = 7 than x = 49.5.
        return self.entropy + self.penalty / self.size < other.entropy + other.penalty / other.size - TIE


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
    extra_entropy: float = 0.0
    # Replaces the explanatory axes' Gaussian, given their mean, a root of their covariance and the floor.
    constrain: Callable[[Array, Array, Array], Gaussian] | None = None


class Summary(NamedTuple):
    """A few stand-in rows with the same mean and covariance as a cluster's, in a layout's columns."""

    family: FunctionFamily  # adapted
    explanatory: Array
    design: Array
    targets: Array


class Candidate(ABC):
    """One way to model a cluster."""

    __slots__ = ()

    @property
    @abstractmethod
    def min_size(self) -> int:
        """The fewest points that leave it some thickness."""

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The parameters of a typical cluster of this kind, its weight included."""

    @property
    def layout(self) -> Layout | None:
        """None if it cannot be fitted from moments."""
        return None

    def layout_of(self, component: Any) -> Layout | None:
        """The layout in a component's own frame, if this candidate made it and has one."""
        return None

    def adapted_layout(self, X: Array) -> Layout:
        """The layout in the frame of these points. There must be one."""
        assert self.layout is not None
        family = self.layout.family.adapt(X[:, self.layout.explanatory_axes], np.ones(len(X)))
        return self.layout._replace(family=family)

    def fit_summary(self, summary: Summary, members: Members) -> Fit:
        """Fit points that are known only by their moments. Needed if there is a `layout`.

        `members` gives the terms, and the stand-ins' weights.
        """
        raise NotImplementedError

    def final_fit(self, members: Members, earlier: Any) -> Fit | None:
        """Fit one of the clusters that the search has ended with, if more care can do better than `fit`."""
        return None

    @abstractmethod
    def fit(self, members: Members, earlier: Any) -> Fit | None:
        """The best component for these points, or None if it can cover none of them.

        `earlier` is the component that this candidate last gave the cluster, if any. The result
        must be no worse than it on these points: that is what makes the cost descend.
        """
