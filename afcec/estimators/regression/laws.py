"""The laws of errors that compete in a fit, and those that only check the winner."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np

from afcec import registry
from afcec._arrays import Array
from afcec.density.correlated import errors_for
from afcec.density.errors import Errors, least_deviation
from afcec.density.law import ErrorLaw, writes
from afcec.density.recording import Observations, Recording
from afcec.engine.floor import variance_floor
from afcec.estimators import parameters

# The last law of each nest contains the others.
_CONTINUOUS = "gaussian", "relative", "student", "combined", "skewed", "flexible"
_COUNTS = "poisson", "negative_binomial"
_SUCCESSES = "binomial", "beta_binomial"
_OF_SEVERAL_RESPONSES = ("gaussian", "student"), ("relative",)
# Near a smaller count, a density that narrows with the curve is no match for a probability.
_SMALL_COUNT = 3
# The smallest responses, whose rounding matters most if errors grow with the curve.
_SMALLEST = 32


class Rivals(NamedTuple):
    """As for `Models`."""

    nests: list[list[Errors]]
    checks: list[Errors]

    @property
    def laws(self) -> list[Errors]:
        """All of them, the plainest first."""
        return [*chain(*self.nests), *self.checks]

    def numbered(self) -> tuple[list[list[int]], list[int]]:
        """The nests and the checks, by their places among the `laws`."""
        places = count()
        return [[next(places) for _ in nest] for nest in self.nests], [next(places) for _ in self.checks]


def rivals(errors: Any, y: Array, least: Array, recording: Recording, piled: Recording) -> Rivals:
    """For a user's `errors`, and the responses (n, r) as they were recorded.

    `least` is their least deviation. `piled` is the recording if piles of ties are taken for censoring.
    """

    def with_recording(law: ErrorLaw, own: Recording = recording, is_absolute: bool = False) -> Errors:
        is_rescaled = is_absolute and not law.is_least_squares  # The normal law's scale is its deviation.
        return errors_for(law, _least_near_zero(y) if law.shares else least, own, is_absolute, is_rescaled)

    observed = recording.split(y, ("",) * len(least), len(least))[1]
    y, given = observed.y.T, None if parameters.is_auto(errors) else parameters.laws(errors)
    for law in given or ():
        _check(law, observed, recording)
    if "sigma" in recording.known:
        # Freed from the known errors, a law shows whether a further curve only makes up for them.
        law, *others = given or map(registry.built_in_law, ["gaussian", "student"])
        if given and others:
            raise ValueError("With sigma, errors must be one law.")
        own = recording if given else piled
        return Rivals(
            [[with_recording(law, own, True), *(with_recording(free, own) for free in (law, *others))]], []
        )
    nests = _fitting_nests(observed, recording)
    if not given:
        as_errors = [
            [with_recording(e, recording if e.is_discrete else piled) for e in nest] for nest in nests
        ]
        return Rivals(as_errors, [])
    widest = next((nest for nest in nests if given[0] in nest), nests[0])[-1]
    return Rivals(
        [[with_recording(law)] for law in given], [] if widest in given else [with_recording(widest)]
    )


def _fitting_nests(observed: Observations, recording: Recording) -> list[list[ErrorLaw]]:
    """The built-in laws that could have given these responses, the plainest first."""
    y = observed.y
    is_countable = not recording.is_censored and len(y) == 1 and (y >= 0).all() and (y == y.round()).all()
    nests: list[Sequence[str]]
    if len(y) > 1:
        nests = [*_OF_SEVERAL_RESPONSES]
    elif "trials" in recording.known:
        nests = [_SUCCESSES]
    elif is_countable and y.max() == 1:
        nests = [_SUCCESSES[:1]]
    elif is_countable and np.mean(y == 0) > 1 / 2:
        nests = [_COUNTS]
    elif is_countable and y.min() < _SMALL_COUNT:
        nests = [_COUNTS, ("gaussian", "student", "skewed")]
    else:
        nests = [_CONTINUOUS, ["lognormal"] * bool((y > 0).all()), _COUNTS * bool(is_countable)]
    keeps_sign = ((y > 0).all(axis=1) | (y < 0).all(axis=1)).all()
    nests = [[name for name in nest if keeps_sign or name != "relative"] for nest in nests]
    return [[registry.built_in_law(name) for name in nest] for nest in nests if nest]


def _least_near_zero(y: Array) -> Array:
    smallest = (np.unique(np.abs(column))[:_SMALLEST, None] for column in y.T)
    return least_deviation(np.concatenate([variance_floor(values) for values in smallest]))


def _check(law: ErrorLaw, observed: Observations, recording: Recording) -> None:
    """Refuse a law that cannot serve these responses."""
    refusals = {
        "sigma, since it has no scale": "sigma" in recording.known and not law.scales,
        "trials; use 'binomial'": "trials" in recording.known and "trials" not in Errors(law, []).takes,
        "censored rows": recording.is_censored and not writes(law, "log_tails"),
    }
    for reason, applies in refusals.items():
        if applies:
            raise ValueError(f"The law {law.name!r} cannot take {reason}.")
    if not (is_possible := law.admits(observed.y)).all():
        raise ValueError(
            f"The law {law.name!r} is for {law.support}, but y has {observed.y[~is_possible][0]:g}. "
            "Choose another law, or leave errors='auto'."
        )
