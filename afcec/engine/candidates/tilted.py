"""A bent cluster in a frame of its own, which is optimised on the cost itself."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import combinations

import attrs
import numpy as np

from afcec._arrays import MANY_ROWS, Array, centred, covariance_root
from afcec.density import Component
from afcec.density.component import Frame
from afcec.engine.candidates.base import Candidate, Fit, Members, best_of
from afcec.engine.candidates.bent import Bent
from afcec.engine.candidates.frozen import SurrogateTable
from afcec.family import least_squares
from afcec.family.derivatives import jacobian
from afcec.family.solver import finite_differences

_FROZEN_FRAMES = 8
_MOST_STEPS = 20
# In nats a point: the gain at which turning stops, during the search and at its end.
_ROUGH_GAIN = 1e-4
_LEAST_GAIN = 1e-8
_LARGEST_TURN = 0.5  # radians


@attrs.frozen(eq=False)
class Tilted(Candidate):
    """Starts from the best upright candidate, or from principal axes, and turns while the cost falls."""

    upright: tuple[Candidate, ...]
    d: int

    @property
    def min_size(self) -> int:
        return self.upright[0].min_size + self.d - 1

    @property
    def n_parameters(self) -> float:
        return self.upright[0].n_parameters + self.d - 1

    def surrogates(self, table: SurrogateTable) -> Sequence[Candidate]:
        upright = [bent for bent in self.upright if isinstance(bent, Bent) and bent.family.is_linear]
        if len(upright) < len(self.upright) or self.d > 3:
            return []
        found: list[Candidate] = []
        # Each frame serves every choice of axes, so a quarter turn covers the plane.
        for step in range(_FROZEN_FRAMES):
            angles = np.pi / 2 * (step * np.array([1, 3, 5]) % _FROZEN_FRAMES) / _FROZEN_FRAMES
            planes = zip(combinations(range(self.d), 2), angles, strict=False)
            turns = [_in_plane(self.d, a, b, angle) for (a, b), angle in planes]
            first = table.add_turned(reduce(np.matmul, turns))
            for bent in upright:
                along = tuple(first + axis for axis in bent.explanatory_axes)
                across = tuple(first + axis for axis in bent.dependent_axes)
                found += Bent(bent.family, along, across, bent.n_coefficients, self.d - 1).surrogates(table)
        return found

    @property
    def generators(self) -> Sequence[Candidate]:
        return [generator for candidate in self.upright for generator in candidate.generators]

    def fit(self, members: Members, earlier: Component | None) -> Fit | None:
        if len(members.X) > MANY_ROWS:  # A sample chooses the frame, and all the points judge it.
            found = self.fit(members.thinned(MANY_ROWS), earlier)
            models = [model for model in (found and found.component, earlier) if model]
            return best_of(_in_frame(members, model.frame, model) for model in models)
        starts = [] if earlier is None else [_in_frame(members, earlier.frame, earlier)]
        if earlier is None or not members.approximate:
            starts += self._fresh_starts(members)
        # The runner-up is turned too when all are fresh, since a start says little about where it leads.
        ranked = sorted(
            filter(None, starts), key=lambda fit: (fit.uncovered, fit.entropy + fit.penalty / fit.size)
        )
        if members.approximate and earlier:
            return best_of(ranked)
        best = best_of(_turned(members, fit, _ROUGH_GAIN) for fit in ranked[: 1 if earlier else 2])
        if best and not earlier and not best.component.family.is_linear:
            # A formula that was fitted in a poor frame can stay in that optimum as the frame turns.
            afresh = _in_frame(members, best.component.frame, best.component, _fit_afresh)
            return _turned(members, afresh, _ROUGH_GAIN) if afresh and afresh.beats(best) else best
        return best

    @property
    def is_rough(self) -> bool:
        return True

    def final_fit(self, members: Members, earlier: Component) -> Fit | None:
        sample = members.thinned(MANY_ROWS)
        if fit := _in_frame(sample, earlier.frame, earlier):
            earlier = _turned(sample, fit, _LEAST_GAIN).component
        method = Bent.final_fit if self.upright[0].is_rough else Bent.fit
        return _in_frame(members, earlier.frame, earlier, method)

    def _fresh_starts(self, members: Members) -> Iterator[Fit | None]:
        plain = best_of(
            c.fit(members, None) for c in self.upright if c.min_size <= max(members.size, self.min_size)
        )
        if plain is None:
            return
        model: Component = plain.component
        spread, mean = centred(members.X, members.weights)
        yield _framed(plain, Frame(np.eye(self.d), mean), members)
        # A shallow arc lies along its longest principal axis, and a deep one across it.
        principal = np.linalg.svd(covariance_root(spread, members.weights))[2]
        last_along, first_across = model.explanatory_axes[-1], model.dependent_axes[0]
        rotation = principal[np.argsort([*model.explanatory_axes, *model.dependent_axes])]
        rotation[0] *= np.sign(np.linalg.det(rotation))
        planes = [(last_along, first_across, angle) for angle in np.pi / 4 * np.arange(-1, 3)]
        planes += [(axis, first_across, np.pi / 2) for axis in model.explanatory_axes[:-1]]
        for a, b, angle in planes:
            frame = Frame(_in_plane(self.d, a, b, angle) @ rotation, mean)
            yield _in_frame(members, frame, model, _fit_afresh)


def _fit_afresh(candidate: Bent, members: Members, earlier: Component) -> Fit | None:
    return candidate.fit(members, None)


def _in_frame(
    members: Members,
    frame: Frame | None,
    like: Component,
    method: Callable[[Bent, Members, Component], Fit | None] = Bent.fit,
) -> Fit | None:
    """Fit the family and the axes of `like` to the points as a frame sees them."""
    assert frame is not None
    turned = attrs.evolve(members, X=frame.enter(members.X), floor=frame.rotation**2 @ members.floor)
    fit = method(Bent(like.family, like.explanatory_axes, like.dependent_axes, 0), turned, like)
    return fit and _framed(fit, frame, members)


def _framed(fit: Fit, frame: Frame, members: Members) -> Fit:
    component = attrs.evolve(fit.component, frame=frame)
    return attrs.evolve(fit, component=component, penalty=members.penalty(component.n_parameters + 1))


def _in_plane(d: int, a: int, b: int, angle: float) -> Array:
    """The rotation that mixes two axes."""
    turn = np.eye(d)
    turn[a, a] = turn[b, b] = math.cos(angle)
    turn[a, b], turn[b, a] = math.sin(angle), -math.sin(angle)
    return turn


def _rotation(d: int, planes: list[tuple[int, int]], angles: Array) -> Array:
    """The Cayley transform, which is orthogonal for any angles and turns by them while they are small."""
    half = np.zeros((d, d))
    half[tuple(zip(*planes, strict=True))] = angles / 2
    half -= half.T
    return np.linalg.solve(np.eye(d) - half, np.eye(d) + half).astype(np.float64)


def _turned(members: Members, fit: Fit, tol: float) -> Fit:
    for _ in range(_MOST_STEPS):
        if (better := _turn(members, fit)) is None:
            break
        fit, gain = better, fit.entropy - better.entropy
        if gain < tol:
            break
    return fit


def _turn(members: Members, fit: Fit) -> Fit | None:
    """One Gauss-Newton step on the angles, or None if none lowers the cost."""
    model, d = fit.component, members.X.shape[1]
    planes = [(a, b) for a, b in combinations(range(d), 2) if {a, b} & set(model.explanatory_axes)]
    with np.errstate(all="ignore"):
        angles = None if fit.uncovered else _newton_step(members, model, planes)
    if angles is None:
        return None
    angles *= _LARGEST_TURN / max(np.abs(angles).max(), _LARGEST_TURN)
    for share in 1, 0.3, 0.05:
        frame = attrs.evolve(
            model.frame, rotation=_rotation(d, planes, share * angles) @ model.frame.rotation
        )
        if (turned := _in_frame(members, frame, model)) and turned.beats(fit):
            return turned
    return None


def _newton_step(members: Members, model: Component, planes: list[tuple[int, int]]) -> Array | None:
    """The cost is half the mean squared length of the standardised points, less what a refit takes up."""
    assert model.frame is not None
    upright, X, q = attrs.evolve(model, frame=None), model.frame.enter(members.X), model.manifold_dim
    arms, d = X - model.frame.pivot, X.shape[1]
    step = 1e-5 * np.sqrt(np.mean(arms**2)) + 1e-12 * np.abs(X).max()
    standard = upright.to_standard(X)

    def shifted(offsets: Array) -> Array:
        return upright.to_standard((X + offsets[:, None]).reshape(-1, d)).reshape(len(offsets), -1)

    derivatives = finite_differences(shifted, np.zeros((1, d)), np.full((1, d), step)).reshape(d, *X.shape)
    # How each standardised coordinate of each point moves with each angle: (n, d, planes).
    motion = np.stack(
        [derivatives[a] * arms[:, b, None] - derivatives[b] * arms[:, a, None] for a, b in planes], axis=2
    )
    shares, u, function = members.weights / members.size, X[:, model.explanatory_axes], model.function
    is_nonlinear = not function.family.is_linear  # Otherwise every output has the same derivatives.
    design = np.hstack([jacobian(output, u) for output in function.outputs[: None if is_nonlinear else 1]])
    if not (np.isfinite(motion).all() and np.isfinite(design).all()):
        return None
    gradient = np.einsum("i,ij,ijk->k", shares, standard, motion)
    for part, absorbing, has_intercept in (
        (motion[:, :q], standard[:, :q], True),
        (motion[:, q:], design, function.family.has_intercept),
    ):
        flat = part.reshape(len(X), -1)
        coefficients, intercept, _ = least_squares.solve(
            absorbing, flat, members.weights, has_intercept=has_intercept
        )
        part -= (absorbing @ coefficients + intercept).reshape(part.shape)
    flat = (motion * np.sqrt(shares)[:, None, None]).reshape(-1, len(planes))
    return -np.linalg.lstsq(flat.T @ flat, gradient, rcond=1e-10)[0].astype(np.float64)  # type: ignore[no-any-return]
