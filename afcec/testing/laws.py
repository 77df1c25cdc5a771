"""The checks of an error distribution."""

import pickle
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from afcec._arrays import Array
from afcec.density.law import ErrorLaw, inverse_cdf, masses_of
from afcec.family.base import implements
from afcec.regression.errors import Errors
from afcec.regression.estimator import RegressionMixture
from afcec.testing.faults import require

_TRIALS = 12
_PROBABILITIES = np.array([0.05, 0.3, 0.6, 0.9])


class LawCase(NamedTuple):
    """A law at one value of a curve, with its other arguments."""

    law: ErrorLaw
    mean: Any
    arguments: dict[str, Any]

    def __str__(self) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in {"mean": self.mean, **self.arguments}.items())

    @property
    def masses(self) -> tuple[Array, Array]:
        """A grid of responses, and the probability of each one's cell."""
        return masses_of(self.law, self.mean, self.arguments)

    def quantiles(self, probabilities: Array = _PROBABILITIES) -> Array:
        """By integration."""
        return inverse_cdf(probabilities, *self.masses, self.law.is_discrete)  # type: ignore[no-any-return]


def cases(law: ErrorLaw, mean: float | None) -> Iterator[LawCase]:
    """With small errors and each shape's first value, and with larger errors and other shapes."""
    takes = Errors(law, []).takes
    mean = mean if mean is not None else 0.4 if "trials" in takes else 7.5
    for size, toward_highest in (0.1, 0), (0.3, 0.1):
        arguments = dict.fromkeys(law.scales, size * (abs(mean) or 1)) | dict.fromkeys(law.shares, size)
        for name, (_, first, highest) in law.shapes.items():
            arguments[name] = first + toward_highest * min(highest - first, 10 * abs(first) + 1)
        known = {"trials": _TRIALS, "resolution": 1e-9}
        arguments |= {name: value for name, value in known.items() if name in takes}
        yield LawCase(law, np.float64(mean), {name: np.float64(value) for name, value in arguments.items()})


def _broadcasting(case: LawCase) -> None:
    law, y = case.law, case.quantiles()
    for name, (lowest, first, highest) in law.shapes.items():
        require(lowest < first < highest, f"The shape {name!r} must be (lowest, first, highest).")
    stacked = {name: np.full((3, 1, 1), value) for name, value in case.arguments.items()}
    logs = law.log_density(y[None], np.full((3, 1, len(y)), case.mean), **stacked)
    require(np.shape(logs) == (3, 1, len(y)), "log_density must have the broadcast shape of its arguments.")
    alone = [law.log_density(each, case.mean, **case.arguments) for each in y]
    require(np.allclose(logs, alone), "A row's log_density must not depend on the other rows.")


def _total_probability(case: LawCase) -> None:
    total = case.masses[1].sum()
    require(abs(total - 1) < 5e-3, f"The density integrates to {total:.4g}, not to 1. Is a constant missing?")


def _tails(case: LawCase) -> None:
    if implements(case.law, "log_tails"):
        below, above = np.exp(case.law.log_tails(case.quantiles(), case.mean, **case.arguments))
        require(not case.law.is_discrete, "Counts cannot be censored, so they have no use for log_tails.")
        is_right = np.allclose([below, 1 - above], _PROBABILITIES, atol=5e-3)
        require(is_right, "log_tails disagrees with the integral of the density.")


def _quantiles(case: LawCase) -> None:
    quantiles = case.law.quantile(_PROBABILITIES, case.mean, **case.arguments)
    tolerance = 0.02 * case.law.deviation(case.mean, **case.arguments)
    require(np.allclose(quantiles, case.quantiles(), 0, tolerance), "quantile disagrees with the density.")


def _scoring(case: LawCase) -> None:
    y, mean = case.quantiles(), np.full(len(_PROBABILITIES), case.mean)
    score, precision = case.law.scoring(y, mean, **case.arguments)
    expected = ErrorLaw.scoring(case.law, y, mean, **case.arguments)[0]
    tolerance = 1e-3 * np.abs(expected).max()
    require(np.allclose(score, expected, 0, tolerance), "The score is not the slope by mean.")
    require(np.all(precision > 0), "A precision must be positive.")


def _estimate(case: LawCase) -> None:
    law, y = case.law, case.quantiles(np.linspace(0.02, 0.98, 25))
    if (found := law.estimate(y, np.full(len(y), case.mean), np.full(len(y), 1 / len(y)))) is None:
        return
    best = case.arguments | dict(zip([*law.scales, *law.shares, *law.shapes], found, strict=True))
    for name in *law.scales, *law.shares, *law.shapes:
        nearby = (best | {name: best[name] * factor} for factor in (1, 0.98, 1.02))
        peak, *others = (law.log_density(y, case.mean, **own).sum() for own in nearby)
        require(peak >= max(others), f"estimate does not give the likeliest {name}.")


def _pickling(case: LawCase) -> None:
    y, twin = case.quantiles(), pickle.loads(pickle.dumps(case.law))
    ours, theirs = (law.log_density(y, case.mean, **case.arguments) for law in (case.law, twin))
    require(np.array_equal(ours, theirs), "A pickled copy has another density.")


def _recovery(case: LawCase) -> None:
    rng, trials = np.random.default_rng(0), case.arguments.get("trials")
    x, y = rng.random(400), case.quantiles(rng.random(400))
    model = RegressionMixture(1, errors=case.law, limits=(None, None), random_state=0)
    with warnings.catch_warnings(action="ignore"):
        model.fit(x, y if trials is None else np.round(y * trials), trials=trials)
    at_truth = case.law.log_density(y, case.mean, **case.arguments).sum()
    is_as_likely = model.log_likelihood_ > at_truth - 1
    require(is_as_likely, "A fit to the law's own draws is less likely than the truth.")


CHECKS = _broadcasting, _total_probability, _tails, _quantiles, _scoring, _estimate, _pickling, _recovery
