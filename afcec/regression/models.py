"""The candidate models of a regression: each is an error distribution, and what varies between groups."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, count
from operator import itemgetter
from typing import Any, NamedTuple, Self, cast

import attrs
import numpy as np

from afcec import registry
from afcec._arrays import Array
from afcec.density.law import ErrorLaw
from afcec.engine.floor import variance_floor
from afcec.engine.problem import Problem
from afcec.estimators import parameters
from afcec.family.base import implements
from afcec.regression.candidate import Regression
from afcec.regression.correlated import errors_for
from afcec.regression.counts import CountErrors, are_small_counts
from afcec.regression.errors import Errors, least_deviation
from afcec.regression.observations import ObservationModel

# With more effects, their correlations are tried only among those that pay by themselves.
_FEW_EFFECTS = 3
# The smallest responses, whose rounding matters most if errors grow with the curve.
_SMALLEST = 32
# The residual degrees of freedom that each parameter of the errors needs, to displace the null model.
_DOF_PER_PARAMETER = 8


class Model(NamedTuple):
    """One candidate model: the number of its error distribution, its random effects, and what follows x."""

    law: int
    varying: tuple[str, ...] = ()
    is_correlated: bool = False
    is_serial: bool = False  # whether errors are correlated along x
    is_gated: bool = False  # whether shares depend on x


@attrs.frozen(eq=False)
class Models:
    """The candidate models, each made into a problem when it is first wanted. Law 0 is the simplest."""

    build: Callable[[Model], Problem]
    nests: Sequence[Sequence[int]]  # of laws; the last of each contains the others as special cases
    checks: Sequence[int]  # laws that are measured, but cannot win
    varying: tuple[str, ...]
    selects_varying: bool  # whether any of those may vary, or else all must
    serial: Sequence[bool] = (False,)  # the values that `is_serial` may take
    may_gate: bool = False
    _problems: dict[Model, Problem] = attrs.field(factory=dict, init=False)

    @classmethod
    def only(cls, problem: Problem) -> Self:
        """A model with no rivals."""
        return cls(lambda _: problem, [[0]], [], (), False)

    def __getitem__(self, model: Model) -> Problem:
        if model not in self._problems:
            self._problems[model] = self.build(model)
        return self._problems[model]

    def model_of(self, problem: Problem) -> Model:
        """The model that a problem was made from."""
        return next(model for model, own in self._problems.items() if own is problem)

    @property
    def null_model(self) -> Problem:
        """Where a search starts."""
        return self[Model(0, () if self.selects_varying else self.varying, is_serial=self.serial[0])]

    def with_law(self, problem: Problem, law: int) -> Problem:
        """The same effects under another law."""
        model = self.model_of(problem)
        return self[model._replace(law=law, is_serial=model.is_serial and (not law or self.serial[0]))]

    def variant(self, problem: Problem, **changes: Any) -> Problem:
        """The problem of a model that differs in some fields."""
        return self[self.model_of(problem)._replace(**changes)]

    def can_judge(self, problem: Problem, n_clusters: int) -> bool:
        """Whether the residuals of so many curves are enough to tell its errors from the null model's."""
        kind, model = cast(Regression, problem.simplest), self.model_of(problem)
        n_of_errors = kind.errors.n_parameters // kind.n_responses + model.is_serial
        is_own_choice = model.law or model.is_serial != self.serial[0]
        needed = kind.n_coefficients + _DOF_PER_PARAMETER * n_of_errors * bool(is_own_choice)
        return problem.total_weight >= max(needed, n_clusters * problem.min_size)

    def wider(self, problem: Problem, n_clusters: int) -> Iterator[Problem]:
        """The widest models with other effects or another law, among those that have points enough."""
        model = self.model_of(problem)
        options = [[model._replace(law=law, is_serial=self.serial[0]) for law in nest] for nest in self.nests]
        if self.varying:
            options.insert(0, [model._replace(varying=self.varying, is_correlated=False)])
        together = self.varying if model.varying and len(self.varying) <= _FEW_EFFECTS else model.varying
        if len(together) > 1:
            options.append([model._replace(varying=together, is_correlated=True)])
        for nest in options:
            problems = (self[model] for model in reversed(nest))
            if widest := next((p for p in problems if self.can_judge(p, n_clusters)), None):
                yield widest

    def special_cases(self, problem: Problem, n_clusters: int) -> list[Problem]:
        """The models with no gate, with one effect fewer or, from a nest's widest law, a narrower one."""
        model = self.model_of(problem)
        nest = next((nest for nest in self.nests if model.law in nest), ())
        able = [law for law in nest if self.can_judge(self[model._replace(law=law)], n_clusters)]
        cases = [model._replace(law=law) for law in able[:-1] if model.law == able[-1]]
        if model.is_correlated:
            cases.append(model._replace(is_correlated=False))
        elif self.selects_varying:
            subsets = (tuple(name for name in model.varying if name != out) for out in model.varying)
            cases += [model._replace(varying=subset) for subset in subsets]
        return [self[case] for case in cases + [model._replace(is_gated=False)] * model.is_gated]

    def fewest_parameters(self, problem: Problem) -> float:
        """The parameters of a cluster in a problem's model, or in any that has just one of its effects."""
        n_optional = max(len(self.model_of(problem).varying) - 1, 0) * self.selects_varying
        return problem.simplest.n_parameters - n_optional

    def is_check(self, problem: Problem) -> bool:
        """Whether it cannot win."""
        return self.model_of(problem).law in self.checks

    def is_in_first_nest(self, problem: Problem) -> bool:
        """Whether its law contains the simplest, or is that."""
        return self.model_of(problem).law in self.nests[0]


class CompetingErrors(NamedTuple):
    """The error distributions that compete, in nests, and those that only check them."""

    nests: list[list[Errors]]
    checks: list[Errors]

    @property
    def laws(self) -> list[Errors]:
        """Every distribution, the simplest first."""
        return [*chain(*self.nests), *self.checks]

    def numbered(self) -> tuple[list[list[int]], list[int]]:
        """The nests and the checks, by their places among the `laws`."""
        places = count()
        return [[next(places) for _ in nest] for nest in self.nests], [next(places) for _ in self.checks]


def competing_errors(
    errors: Any, y: Array, least: Array, step: float, recording: ObservationModel, censored: ObservationModel
) -> CompetingErrors:
    """The distributions that a user's `errors` stands for, given the responses (n, r) as they were recorded.

    `least` is their least deviation, and `step` their `grid_step`. `censored` is the observation model that
    takes point masses as censored.
    """

    def with_recording(law: ErrorLaw, own: ObservationModel = recording, is_absolute: bool = False) -> Errors:
        if law.is_discrete and step not in (0, 1):
            return CountErrors(law, least, own, step=step)
        is_rescaled = is_absolute and not law.is_least_squares  # The normal law's scale is its deviation.
        return errors_for(law, _least_near_zero(y) if law.shares else least, own, is_absolute, is_rescaled)

    observed = recording.split(y, ("",) * len(least), len(least))[1]
    y, given = observed.y.T, None if parameters.is_auto(errors) else parameters.laws(errors)
    for law in given or ():
        if refusal := _refusal(law, observed.y, step, recording):
            raise ValueError(refusal)
    if given and not recording.known and len(y) <= 2 * _DOF_PER_PARAMETER:  # Too few for any check.
        return CompetingErrors([[with_recording(law)] for law in given], [])
    if not (nests := _competing_nests(observed.y, step, recording) or [given or []])[0]:
        raise ValueError("No error distribution suits both the trials and the limits. Drop one of those.")
    if "sigma" in recording.known:
        # Freed from the known errors, a law shows whether a further curve only makes up for them.
        law, *others = given or chain(*nests)
        if given and others:
            raise ValueError("With sigma, errors must be one distribution.")
        own = recording if given else censored
        return CompetingErrors(
            [[with_recording(law, own, True), *(with_recording(free, own) for free in (law, *others))]], []
        )
    if not given:
        as_errors = [
            [with_recording(e, recording if e.is_discrete else censored) for e in nest] for nest in nests
        ]
        return CompetingErrors(as_errors, [])
    widest = next((nest for nest in nests if given[0] in nest), nests[0])[-1]
    return CompetingErrors(
        [[with_recording(law)] for law in given], [] if widest in given else [with_recording(widest)]
    )


def _competing_nests(y: Array, step: float, recording: ObservationModel) -> list[list[ErrorLaw]]:
    """The laws that ask to compete for these responses, by rank, each with the widest that contains it."""
    known = {*recording.known, *["censored"] * recording.is_censored} - {"groups", "weights", "sides"}
    known |= {"counts"} if not known and len(y) == 1 and are_small_counts(y, step) else set()
    able = [law for law in registry.every_law() if not _refusal(law, y, step, recording)]
    ranks = [(law, law.auto_rank(_as_seen_by(law, y, step), known)) for law in able]
    laws = [law for law, rank in sorted((p for p in ranks if p[1] is not None), key=itemgetter(1))]
    nests: dict[int, list[ErrorLaw]] = {}
    for place, law in enumerate(laws):
        wider = (i for i, other in enumerate(laws) if type(law) in other.special_cases)
        nests.setdefault(max([place, *wider]), []).append(law)
    return list(nests.values())


def _least_near_zero(y: Array) -> Array:
    smallest = (np.unique(np.abs(column))[:_SMALLEST, None] for column in y.T)
    return least_deviation(np.concatenate([variance_floor(values) for values in smallest]))


def _as_seen_by(law: ErrorLaw, y: Array, step: float) -> Array:
    return np.round(y / step) if law.is_discrete and step not in (0, 1) else y


def _refusal(law: ErrorLaw, y: Array, step: float, recording: ObservationModel) -> str | None:
    """Why a law cannot serve these responses, if it cannot."""
    obstacles = {
        "sigma, since it has no scale": "sigma" in recording.known and not law.scales,
        "trials; use 'binomial'": "trials" in recording.known and "trials" not in Errors(law, []).takes,
        "censored rows": recording.is_censored and not implements(law, "log_tails"),
    }
    if obstacle := next((name for name, applies in obstacles.items() if applies), None):
        return f"The distribution {law.name!r} cannot take {obstacle}."
    if len(impossible := y[~law.admits(_as_seen_by(law, y, step))]):
        advice = "Choose another, or leave errors='auto'."
        return f"The distribution {law.name!r} is for {law.support}, but y has {impossible[0]:g}. {advice}"
    return None
