"""What any equations allow: which parameters are free, and how they follow a change of origin or of units.

All of it is linear algebra on the derivatives at random points, so no shape is recognised.
"""

from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np

from afcec._arrays import Array, Mask
from afcec.family import FitError
from afcec.implicit.equations import DistanceSource, Equations

_POINTS, _TRIES = 240, 12
# A singular value below this share of the largest is zero, for exact derivatives and for finite differences.
_EXACT_TOLERANCE, _TOLERANCE = 1e-10, 2e-6


@attrs.frozen(eq=False)
class Structure:
    """The equations of a family, their limits, and their symmetries."""

    equations: Equations
    low: Array
    high: Array
    initial: Array  # NaN where none is given
    n_equations: int
    rank: int  # the number of parameters, less those that change no shape
    is_linear: bool
    is_redundant: Mask  # (t,): it can change while the shape stays, other than by a common factor
    homogeneous: Mask  # (any, t): groups of parameters of which only the ratios count
    is_used: Mask  # (d,): the equations depend on the column
    is_movable: Mask  # (d,): a shape that is moved along the column is still of the family
    is_shifted: Mask  # (d,): and that leaves alone the parameters that the user has limited
    locations: Mask  # (t, d): the parameter is a position in the column
    ties: Array  # (d, d): averages the columns whose units can only change together
    powers: Array  # (t, d): a parameter's unit is the product of the columns' units to these powers

    def scales(self, sizes: Array) -> Array:
        """The typical size of each parameter (g, t), for points of some sizes (g, d) in each column."""
        return np.exp(np.log(sizes**2 @ self.ties.T + 1e-300) / 2 @ self.powers.T)


def analyse(source: DistanceSource, d: int, low: Array, high: Array, initial: Array) -> Structure:
    """The structure of a family in d columns."""
    rng, t = np.random.default_rng(0), len(low)
    near = rng.uniform(-1, 2, (d, 1, _POINTS))
    with np.errstate(all="ignore"):
        equations = Equations.of(source, near[..., :7], rng.uniform(0.5, 1.5, (2, t)))
        # A parameter may show only far from the origin, as that of a branch for x > 2000 does.
        far = near * 10 ** rng.uniform(0, 7, near.shape) if equations.has_gradients else near
        points = np.concatenate([near, far], axis=2)
        trials = [_Derivatives.at(equations, points, values) for values in _trial_values(rng, t)]
        first, second = sorted(trials, key=lambda trial: -trial.quality)[:2]
    r = len(first.values)
    if r >= d:
        raise FitError(
            f"It has {r} equation{'s' * (r > 1)}, and the data has only {d} column{'s' * (d > 1)}. "
            "For a curve whose coordinates are functions of t, use Parametric."
        )
    if not second.quality:
        return _unknown(equations, low, high, initial, r)
    tolerance = _EXACT_TOLERANCE if equations.has_gradients else _TOLERANCE
    if r > 1 and np.linalg.matrix_rank((first.by_points / first.sizes[:, None]).T, tolerance).max() < r:
        raise FitError("Its equations are not independent. Leave out one that follows from the others.")
    by_points, by_parameters, mixing = first.columns()
    gauge = _null_space(np.vstack([by_parameters, mixing]), tolerance)[:, :t]

    def absorbs(parameters: Array) -> Mask:
        basis = np.vstack([parameters, mixing])
        redundancy = len(_null_space(basis, tolerance))
        return np.array([len(_null_space(np.vstack([basis, c]), tolerance)) > redundancy for c in by_points])

    is_limited = np.isfinite(low) | np.isfinite(high) | np.isfinite(initial)
    is_used = np.array([row.any() for row in by_points])
    ties, powers, homogeneous = _dimensions([first, second], tolerance)
    scalings = homogeneous * first.parameters
    others = gauge - gauge @ np.linalg.pinv(scalings) @ scalings
    return Structure(
        equations,
        low,
        high,
        initial,
        n_equations=r,
        rank=t - _rank(gauge),
        is_linear=np.allclose(first.by_parameters, second.by_parameters, 1e-5, 1e-6),
        is_redundant=np.abs(others).max(axis=0, initial=0) > 1e-4 * np.abs(gauge).max(initial=0),
        homogeneous=homogeneous,
        is_used=is_used,
        is_movable=absorbs(by_parameters),
        is_shifted=absorbs(by_parameters[~is_limited]),
        locations=np.isclose(by_parameters[:, None], -by_points, 1e-4, 1e-5).all(axis=2) & is_used,
        ties=ties,
        powers=powers,
    )


def _unknown(equations: Equations, low: Array, high: Array, initial: Array, r: int) -> Structure:
    """For equations that are undefined or constant near their origin. Nothing is assumed of them."""
    t, d = len(low), len(equations.origin)
    return Structure(
        equations,
        low,
        high,
        initial,
        n_equations=r,
        rank=t,
        is_linear=False,
        is_redundant=np.zeros(t, bool),
        homogeneous=np.zeros((0, t), bool),
        is_used=np.ones(d, bool),
        is_movable=np.zeros(d, bool),
        is_shifted=np.zeros(d, bool),
        locations=np.zeros((t, d), bool),
        ties=np.eye(d),
        powers=np.zeros((t, d)),
    )


@attrs.frozen(eq=False)
class _Derivatives:
    """F (r, n), and its gradients (r, any, n), of one shape."""

    points: Array
    parameters: Array
    values: Array
    by_points: Array
    by_parameters: Array
    sizes: Array  # (r, n): of each equation's largest derivative, and infinite where any is undefined

    @classmethod
    def at(cls, equations: Equations, points: Array, parameters: Array) -> Self:
        values, by_points = equations.in_points(points, parameters[None], np.ones((1, len(points))))
        by_parameters = equations.in_parameters(points, parameters[None], np.ones((1, len(parameters))))
        table = np.concatenate([values[:, None], by_points, by_parameters], axis=1)[:, :, 0]
        is_defined = (np.abs(table) < 1e100).all(axis=(0, 1))
        table, d = np.where(is_defined, table, 0), len(points)
        sizes = np.where(is_defined, np.abs(table).max(axis=1) + 1e-300, np.inf)
        return cls(points[:, 0], parameters, table[:, 0], table[:, 1 : d + 1], table[:, d + 1 :], sizes)

    @property
    def quality(self) -> int:
        """The quarters of the points that can be used. Zero if a parameter has no effect near the origin."""
        effects = np.abs(self.by_parameters / self.sizes[:, None])[..., :_POINTS].max(axis=(0, 2))
        if not effects.min() > 1e-12:
            return 0
        defined_share = np.isfinite(self.sizes).mean()
        return int(4.5 * defined_share + 0.4)  # Coarse, so that nearly equal trials keep their order.

    def columns(self) -> tuple[Array, Array, Array]:
        """As vectors: how F changes with each column, with each parameter, and by mixing the equations."""
        r = len(self.values)
        mixing = np.einsum("kl,mn->klmn", np.eye(r), self.values).reshape(r, r * r, -1)
        # Far out, an equation of a higher degree would dwarf every other vector.
        mixing /= np.abs(self.flat(mixing)).max(axis=1, keepdims=True, initial=1)
        return self.flat(self.by_points), self.flat(self.by_parameters), self.flat(mixing)

    def flat(self, table: Array) -> Array:
        """A vector for each entry of the middle axis, in which every point counts alike."""
        scaled = table / self.sizes[:, None]
        return scaled.swapaxes(0, 1).reshape(table.shape[1], len(table) * scaled.shape[2])


def _trial_values(rng: np.random.Generator, t: int) -> Iterator[Array]:
    """Positive values first, since more equations are defined there."""
    for number in range(_TRIES):
        yield rng.uniform(0.5, 1.5, t) * (1 if number < _TRIES // 3 else rng.choice([-1, 0.2, 1, 4], t))


def _dimensions(trials: list[_Derivatives], tolerance: float) -> tuple[Array, Array, Mask]:
    """Dimensional analysis, by Euler's theorem: Σ q x ∂F/∂x + Σ p θ ∂F/∂θ = cF for a change of units."""
    (r, d, _), t = trials[0].by_points.shape, len(trials[0].parameters)

    def solutions(has_constant: bool) -> Array:
        blocks = []
        for trial in trials:
            multiples = np.eye(r)[..., None] * trial.values
            constants = [np.eye(r)[..., None] + 0 * trial.values] if has_constant else []
            scaled = trial.by_points * trial.points, trial.by_parameters * trial.parameters[:, None]
            blocks.append(trial.flat(np.concatenate([*scaled, multiples, *constants], axis=1)))
        return _null_space(np.hstack(blocks), tolerance)

    exact = solutions(has_constant=False)
    # A given length, such as the 25 of (x - a)² + y² = 25, leaves a a length too.
    changes = exact if _rank(exact[:, :d]) else solutions(has_constant=True)
    of_columns, of_parameters = changes[:, :d].T, changes[:, d : d + t].T
    inverse = np.linalg.pinv(of_columns, 1e-4) if _rank(of_columns) else np.zeros((len(changes), d))
    ties = np.abs(of_columns @ inverse) + 1e-9 * np.eye(d)
    ties = np.where(ties > 1e-3, ties, 0) + 1e-9 * np.eye(d)

    # Parameters that can be rescaled while the columns keep their units count only by their ratios.
    projector = exact[:, :d] @ np.linalg.pinv(exact[:, :d], 1e-4)
    factors = exact[:, d : d + t] - projector @ exact[:, d : d + t]
    groups = np.unique(np.abs(factors.T @ factors) > 1e-3, axis=0).reshape(-1, t)
    is_common = np.array([g.any() and _rank(np.vstack([factors, g])) == _rank(factors) for g in groups])
    return ties / ties.sum(axis=1, keepdims=True), of_parameters @ inverse, groups[is_common]


def _null_space(vectors: Array, tolerance: float) -> Array:
    """Orthonormal rows of weights under which some vectors sum to nothing."""
    lengths = np.linalg.norm(vectors, axis=1)
    lengths = np.where(lengths > 1e-3 * tolerance * lengths.max(), lengths, lengths.max() + 1e-300)
    left, singular, _ = np.linalg.svd(vectors / lengths[:, None], full_matrices=False)
    return np.linalg.qr(left[:, singular <= tolerance] / lengths[:, None])[0].T


def _rank(rows: Array) -> int:
    return int(np.linalg.matrix_rank(rows, 1e-4)) if rows.size else 0
