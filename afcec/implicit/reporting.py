"""A shape's parameters as users read them: in their coordinates, in canonical form, with errors."""

import math
from typing import NamedTuple

import numpy as np

from afcec._arrays import Array, Mask
from afcec.family import FitError
from afcec.implicit import fitting
from afcec.implicit.canonical import canonical
from afcec.implicit.density import normal_probes
from afcec.implicit.fitting import Shapes
from afcec.implicit.structure import Structure

# In scatters: how far the arithmetic, and the rounding of the text, may move a shape.
_ARITHMETIC_ERROR, _ROUNDING_ERROR = 0.3, 0.03
_NEWTON_STEPS = 6
_BOOTSTRAP_ROWS, _BOOTSTRAP_STEPS = 1024, 4
# The deviation of normal errors, in the scatters that Student's t gives them.
_NORMAL_SD = 1.19
# A parameter is in doubt if a step of this many standard errors departs from linearity by this share.
_TRIAL_STEP, _NONLINEARITY = 3, 0.2


class Report(NamedTuple):
    """What users read of a shape. Each field has an entry for each parameter."""

    values: Array
    errors: Array
    texts: list[str]
    is_undetermined: Mask  # by the points, although the equations allow it
    is_precise: bool  # whether floating point can hold the shape in these coordinates
    root: Array  # (t, any): of the covariance


def report(structure: Structure, shape: Shapes, information: Array, support: Array) -> Report:
    """The report on one shape, from the information about its parameters and some places (d, n) near it."""
    try:
        return _report(structure, shape, information, support)
    except (FitError, np.linalg.LinAlgError):  # The shape is degenerate, and its cluster gets a note.
        unknown = np.full(len(structure.low), np.nan)
        return Report(unknown, unknown, ["nan"] * len(unknown), np.isnan(unknown), True, unknown[:, None])


def _report(structure: Structure, shape: Shapes, information: Array, support: Array) -> Report:
    origin, shape = shape.origins.T, shape._replace(origins=0 * shape.origins)
    anchors = shape.feet(structure, support - origin)
    anchors = anchors[:, np.isfinite(anchors).all(axis=0)]
    if not anchors.size:
        raise FitError("No point could be moved onto the shape.")
    shape = _unbiased(structure, shape, anchors)
    anchors = np.where(np.isnan(feet := shape.feet(structure, anchors)), anchors, feet)
    independent = _independent_errors(information, structure.rank)
    displacements = _displacements(structure, shape, independent, anchors)
    sizes = _sizes(displacements)
    moves = shape.metrics.T[..., None] * displacements / sizes[:, None]
    origin = origin - structure.equations.origin[..., 0]
    system = _System(structure, anchors + origin, shape.scales, moves)
    values = system.canonical(_translated(structure, shape, anchors, origin, moves))

    changes = _at_fixed_length(structure, values, system.solve(values, system.changes(values)))
    nonlinearity = np.where(structure.is_redundant, 0, _nonlinearity(structure, shape, independent, anchors))
    is_precise = bool(system.misfit(values[None])[0] < _ARITHMETIC_ERROR)
    errors = np.linalg.norm(changes * sizes[:, None], axis=0) + 4 * np.finfo(np.float64).eps * np.abs(values)
    errors[(nonlinearity > 1) | structure.is_redundant | (not is_precise)] = np.inf
    is_undetermined = (nonlinearity > _NONLINEARITY) & is_precise
    return Report(values, errors, system.texts(values), is_undetermined, is_precise, changes.T * sizes)


def _independent_errors(information: Array, rank: int) -> Array:
    """Changes (rank, t) whose squares sum to the covariance, less any that change no shape."""
    lengths = np.sqrt(information.diagonal()) + 1e-150
    values, axes = np.linalg.eigh(information / lengths[:, None] / lengths)
    return (axes.T / lengths / np.sqrt(values.clip(0) + 1e-16)[:, None])[len(values) - rank :]  # type: ignore[no-any-return]


def _at_fixed_length(structure: Structure, parameters: Array, changes: Array) -> Array:
    """Changes (k, t) of the parameters, less any common factor of those of which only the ratios count."""
    for group in structure.homogeneous:
        unit = parameters * group / np.linalg.norm(parameters[group])
        changes = changes - np.outer(changes @ unit, unit)
    return changes


def _unbiased(structure: Structure, shape: Shapes, anchors: Array) -> Shapes:
    """Less the bias that curvature gives a fit, which is measured by a parametric bootstrap.

    The errors come in opposite pairs, so that nothing but the bias is left.
    """
    d, n = anchors.shape
    errors = _NORMAL_SD * shape.metrics.T * normal_probes(d, _BOOTSTRAP_ROWS)
    exact = anchors[:, np.random.default_rng(0).permutation(_BOOTSTRAP_ROWS) % n]
    points = np.hstack([exact + errors, exact - errors])[:, None]
    refitted = fitting.grown(structure, points, np.ones((1, 2 * _BOOTSTRAP_ROWS)), shape, _BOOTSTRAP_STEPS)
    corrected = (2 * shape.parameters - refitted.parameters).clip(structure.low, structure.high)
    unbiased = shape._replace(parameters=corrected)
    # It is only a first-order correction, which fails for a shape that is ill determined.
    return unbiased if unbiased.sampson(structure, anchors[:, None]).squares.mean() < 1 else shape


def _displacements(structure: Structure, shape: Shapes, changes: Array, anchors: Array) -> Array:
    """To first order, how the anchors' offsets (d, k, n) follow k changes of the parameters, in scatters."""
    here = shape.sampson(structure, anchors[:, None])
    derivatives = np.nan_to_num(here.jacobian[:, :, 0])
    return np.einsum("kt,rtn,rdn->dkn", changes, derivatives, here.normals[:, :, 0])  # type: ignore[no-any-return]


def _sizes(displacements: Array) -> Array:
    return np.sqrt(np.mean(np.sum(displacements**2, axis=0), axis=1)) + 1e-300  # type: ignore[no-any-return]


def _nonlinearity(structure: Structure, shape: Shapes, errors: Array, anchors: Array) -> Array:
    """How far from linear the fit is in each parameter, over a few standard errors.

    The parameter takes a step, and the others follow it. A linear fit to the moved shape should give that
    step back. The result is the share by which it fails to.
    """
    errors = (
        _at_fixed_length(structure, shape.parameters[0] / shape.scales[0], errors / shape.scales)
        * shape.scales
    )
    covariance = errors.T @ errors
    deviations = np.sqrt(covariance.diagonal() + 1e-300)
    changes, worst = covariance / deviations[:, None], np.zeros(len(deviations))
    basis = _displacements(structure, shape, errors, anchors).swapaxes(0, 1).reshape(len(errors), -1)
    lengths = np.linalg.norm(basis, axis=1) + 1e-300
    inverse = np.linalg.pinv(basis / lengths[:, None]) / lengths @ errors
    here = shape.sampson(structure, anchors[:, None]).offsets
    for step in _TRIAL_STEP, -_TRIAL_STEP:
        moved = shape.take([0] * len(changes))._replace(parameters=shape.parameters + step * changes)
        offsets = moved.sampson(structure, anchors[:, None]).offsets - here
        found = (offsets.swapaxes(0, 1).reshape(len(changes), -1) @ inverse).diagonal()
        worst = np.maximum(worst, np.abs(found / (step * deviations) - 1))
    # Where the points are exact, so small a step is lost in rounding.
    return np.where(deviations > 1e-6 * shape.scales[0], np.fmin(worst, np.inf), 0)


def _translated(structure: Structure, shape: Shapes, anchors: Array, origin: Array, moves: Array) -> Array:
    """The parameters of a shape that is moved by `origin`: at once or, failing that, in stages."""
    first = min(0.1 / np.max(np.abs(origin[:, 0]) / (anchors.std(axis=1) + shape.metrics[0]), initial=0.1), 1)
    attempts = []
    for stages in [1.0], np.geomspace(first, 1, 2 - int(math.log2(first))):
        values, rate, reached = shape.parameters[0], structure.locations @ origin[:, 0], 0.0
        for stage in stages:
            system = _System(structure, anchors + stage * origin, shape.scales, moves)
            solved = system.root(values + rate * (stage - reached))
            values, rate, reached = solved, (solved - values) / (stage - reached or 1), stage
        attempts.append((np.fmin(system.misfit(values[None])[0], np.inf), values))
        if attempts[-1][0] < _ROUNDING_ERROR**2:
            break
    return min(attempts, key=lambda attempt: attempt[0])[1]  # type: ignore[no-any-return]


class _System(NamedTuple):
    """F = 0 at some anchors (d, n), for the parameters. It uses no gradient in x, which is poor on a map."""

    structure: Structure
    anchors: Array
    scales: Array
    moves: Array  # (d, k, n), each of one scatter

    def values(self, parameters: Array, moves: Array | float = 0.0) -> Array:
        """F at the anchors, (g, r·n)."""
        values = self.structure.equations.values(self.anchors[:, None] + moves, parameters)
        return values.swapaxes(0, 1).reshape(len(parameters), -1)

    def changes(self, parameters: Array) -> Array:
        """What each move adds to F."""
        repeated = np.tile(parameters, (self.moves.shape[1], 1))
        return (self.values(repeated, self.moves) - self.values(repeated, -self.moves)) / 2

    def misfit(self, options: Array) -> Array:
        """About how many scatters the anchors lie from each of some shapes, in the unit of the first's F."""
        return np.sqrt(np.mean(self.values(options) ** 2, axis=1) / np.mean(self.changes(options[0]) ** 2))  # type: ignore[no-any-return]

    def derivatives(self, parameters: Array) -> Array:
        """The derivatives of F, (t, r·n). If F is linear, a long finite difference is exact."""
        scales = 1e7 * (np.abs(parameters[None]) + 1e-100) if self.structure.is_linear else self.scales
        derivatives = self.structure.equations.in_parameters(self.anchors[:, None], parameters[None], scales)
        return np.nan_to_num(derivatives.swapaxes(0, 1).reshape(len(parameters), -1), posinf=0, neginf=0)

    def solve(self, parameters: Array, changes: Array) -> Array:
        """The least changes of the parameters (k, t) that make some changes of F (k, r·n)."""
        derivatives, kept = self.derivatives(parameters), slice(self.structure.rank)
        lengths = np.hypot.reduce(derivatives, axis=1) + 1e-300
        left, singular, right = np.linalg.svd(derivatives.T / lengths, full_matrices=False)
        return changes @ left[:, kept] / np.maximum(singular[kept], 1e-17) @ right[kept] / lengths  # type: ignore[no-any-return]

    def root(self, start: Array) -> Array:
        """By Newton's method, for as long as that helps."""
        best, error = start, np.fmin(self.misfit(start[None])[0], np.inf)
        for _ in range(_NEWTON_STEPS if error > 1e-5 else 0):
            start = start - self.solve(start, self.values(start[None]))[0]
            if (new_error := self.misfit(start[None])[0]) < error:
                best, error = start, new_error
        return best

    def canonical(self, parameters: Array) -> Array:
        """The same shape with positive values where possible, small angles, and ratios of length one."""
        structure, t = self.structure, len(parameters)
        for group in structure.homogeneous:
            scaled = np.where(group, parameters / np.hypot.reduce(parameters[group], initial=0), parameters)
            parameters = scaled if self._is_allowed(scaled) else parameters
        tolerance = 4 * self.misfit(parameters[None])[0] + 1e-4

        def are_same(options: Array) -> Mask:
            return self.misfit(np.vstack([parameters, options]))[1:] < tolerance  # type: ignore[no-any-return]

        is_angle = are_same(parameters + 2 * np.pi * np.eye(t)) & (np.abs(structure.powers).sum(axis=1) < 0.1)
        return canonical(parameters, are_same, is_angle, structure.low, structure.high, structure.homogeneous)

    def texts(self, parameters: Array) -> list[str]:
        """Each value, with the digits that hold the shape in its place."""
        effects = np.mean((self.derivatives(parameters) * parameters[:, None]) ** 2, axis=1)
        digits = np.log10(effects / np.mean(self.changes(parameters) ** 2) / _ROUNDING_ERROR**2) / 2 + 2
        return [f"{v:.{int(n)}g}" for v, n in zip(parameters, np.fmin(np.fmax(digits, 4), 17), strict=True)]

    def _is_allowed(self, options: Array) -> Mask:
        return np.asarray(((self.structure.low <= options) & (options <= self.structure.high)).all(axis=-1))
