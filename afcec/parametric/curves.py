"""A family's curves and their derivatives, for many at once.

Arrays run over g curves, p parameters, d columns and n values of t. Callers silence numpy's warnings.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from afcec._arrays import Array
from afcec.family import FitError
from afcec.family.tracing import Tape

# The step of a finite difference, as a share. It is long, since a curve may come from a solver.
_STEP = 1e-5


class Curves:
    """The function ``point(t, *parameters)``, what it allows, and what random values show of it."""

    def __init__(
        self,
        point: Callable[..., Sequence[Any]],
        latent: tuple[float, float],
        bounds: Array,
        initial: Array,
        is_compilable: bool,
    ) -> None:
        self._point, self.bounds, self.initial = point, bounds, initial
        (self.low, self.high), self.span, p = latent, latent[1] - latent[0], len(initial)
        self._programs, self.is_elementwise = None, is_compilable
        if is_compilable:
            tape = Tape()
            variables = *tape.inputs("column", 1), *tape.inputs("parameter", p)
            values = list(point(*variables))
            slopes = [tape.derivatives(values, variable) for variable in variables]
            self._programs = [tape.program([values, *slopes][:count]) for count in (1, 2, None)]

        t, trials = np.linspace(*latent, 7)[None], np.random.default_rng(0).uniform(0.3, 0.9, (12, p))
        trials = np.where(np.isnan(initial), trials, initial * (0.9 + 0.2 * trials)).clip(*bounds)
        trials = trials[np.isfinite(self.at(t, trials)).all(axis=(1, 2))][:2]
        if len(trials) < 2:
            raise FitError(
                "It is undefined at some t, for every value tried. Check its range, or give `initial`."
            )
        self.examples, places = trials, self.at(t, trials)
        self.d, size = places.shape[1], np.ptp(places, axis=2).max()
        self.is_closed = bool(np.abs(places[..., 0] - places[..., -1]).max() < 1e-4 * size)
        with suppress(ValueError, TypeError, IndexError):
            if not is_compilable:
                self.is_elementwise = np.allclose(self._together(t, trials), places)

        self.is_linear = np.zeros(p, bool)
        for i in range(p):  # Each is taken if the curve is linear in it, together with those before.
            chosen = self.is_linear | (np.arange(p) == i)
            first, middle, last = self.at(t, trials[0] + np.arange(3)[:, None] * trials[1] * chosen)
            self.is_linear[i] = np.abs(first - 2 * middle + last).max() < 1e-7 * size

    def at(self, t: Array, parameters: Array) -> Array:
        """The places (g, d, n), for values of t (g or 1, n) and curves (g, p)."""
        if self._programs:
            return self._programs[0](t[:, None], parameters).reshape(len(parameters), -1, t.shape[1])
        if self.is_elementwise:
            return self._together(t, parameters)
        pairs = zip(np.broadcast_to(t, (len(parameters), t.shape[1])), parameters, strict=True)
        return np.array([self._alone(*pair) for pair in pairs])

    def _together(self, t: Array, parameters: Array) -> Array:
        columns = self._point(t, *parameters.T[..., None])
        return np.stack([np.broadcast_to(own, (len(parameters), t.shape[1])) for own in columns], axis=1)

    def _alone(self, t: Array, parameters: Array) -> Array:
        """A solver wants its times in order, and may give up before the last."""
        times, places = np.unique(t, return_inverse=True)
        columns = self._point(times, *parameters)
        is_whole = all(np.shape(own) in ((), times.shape) for own in columns)
        return np.array(
            [np.broadcast_to(own if is_whole else np.nan, times.shape)[places] for own in columns]
        )

    def moving(self, t: Array, parameters: Array) -> Array:
        """The places and the velocities (2, n, d) of one curve."""
        if self._programs:
            return self._programs[1](t[None, None], parameters[None]).reshape(2, self.d, -1).mT
        steps = self._inwards(t)
        here, there = np.split(self.at(np.append(t, t + steps)[None], parameters[None])[0].T, 2)
        return np.array([here, (there - here) / steps[:, None]])

    def _inwards(self, t: Array) -> Array:
        return np.where(t < self.high - self.span / 2, _STEP, -_STEP) * self.span

    def tables(self, t: Array, parameters: Array) -> Array:
        """The places, and their derivatives by t and by each parameter, of shape (g, 2 + p, d, n)."""
        g, p = parameters.shape
        if self._programs:
            return self._programs[2](t[:, None], parameters).reshape(g, 2 + p, -1, t.shape[1])
        t = np.broadcast_to(t, (g, t.shape[1]))
        steps = np.where(self.is_linear, 1 + np.abs(parameters), _STEP * (np.abs(parameters) + 1e-3))
        inwards = self._inwards(t)
        times = np.stack([t, t + inwards, *[t] * p], axis=1).reshape(g * (2 + p), -1)
        moved = parameters[:, None] + np.eye(2 + p, p, -2) * steps[:, None]
        tables = self.at(times, moved.reshape(-1, p)).reshape(g, 2 + p, -1, t.shape[1])
        tables[:, 1:] -= tables[:, :1]
        tables[:, 1] /= inwards[:, None]
        tables[:, 2:] /= steps[..., None, None]
        return tables

    def within(self, t: Array) -> Array:
        """Values of t, brought into its range."""
        return self.low + (t - self.low) % self.span if self.is_closed else t.clip(self.low, self.high)

    def guesses(self, count: int, size: float, rng: np.random.Generator) -> Array:
        """Random parameters. Each may be a pure number, a rate, a value of t, or a length of this size."""
        shape = count, len(self.initial)
        scales = rng.choice([1, 1, math.pi, 1 / self.span, 1 / self.span, self.span, size], shape)
        values, (low, high) = np.where(self.is_linear, size, scales * rng.standard_normal(shape)), self.bounds
        inside = np.where(np.isfinite(low), low + np.abs(values), high - np.abs(values))
        inside = np.where(np.isfinite(high - low), low + (high - low) * rng.random(shape), inside)
        values = np.where((low <= values) & (values <= high), values, inside)
        return np.where(np.isnan(self.initial), values, self.initial)
