"""The candidate models of a regression: each is an error distribution, and what varies between groups."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, count
from operator import itemgetter
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from afcec import registry
from afcec._arrays import Array, Indices, spread_evenly
from afcec._notes import Note
from afcec.density.law import ErrorLaw
from afcec.engine.floor import variance_floor
from afcec.engine.problem import Problem
from afcec.estimators import parameters
from afcec.estimators.training import Training
from afcec.family.base import implements
from afcec.family.derivatives import named_values
from afcec.family.nonlinear import NonlinearFamily
from afcec.regression.candidate import Regression
from afcec.regression.component import SCATTER
from afcec.regression.correlated import errors_for
from afcec.regression.effects import general_directions
from afcec.regression.errors import Errors, least_deviation
from afcec.regression.families import Pilot
from afcec.regression.joint import JointRegression
from afcec.regression.observations import ObservationModel, Observations

# With more effects, their correlations are tried only among those that pay by themselves.
_FEW_EFFECTS = 3
# The smallest responses, whose rounding matters most if errors grow with the curve.
_SMALLEST = 32
# Fewer groups say too little about a spread for "auto" to try one.
FEWEST_GROUPS = 5


class Model(NamedTuple):
    """One candidate model: the number of its error distribution, and its random effects."""

    law: int
    varying: tuple[str, ...] = ()
    is_correlated: bool = False


@attrs.frozen(eq=False)
class Models:
    """The candidate models, each made into a problem when it is first wanted. Law 0 is the simplest."""

    build: Callable[[Model], Problem]
    nests: Sequence[Sequence[int]]  # of laws; the last of each contains the others as special cases
    checks: Sequence[int]  # laws that are measured, but cannot win
    varying: tuple[str, ...]
    selects_varying: bool  # whether any of those may vary, or else all must
    _problems: dict[Model, Problem] = attrs.field(factory=dict, init=False)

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
        return self[Model(0, () if self.selects_varying else self.varying)]

    def with_law(self, problem: Problem, law: int) -> Problem:
        """The same effects under another law."""
        return self[self.model_of(problem)._replace(law=law)]

    def wider(self, problem: Problem, n_clusters: int) -> Iterator[Problem]:
        """The widest models with other effects or another law, among those that have points enough."""
        model = self.model_of(problem)
        options = [[model._replace(law=law) for law in nest] for nest in self.nests]
        if self.varying:
            options.insert(0, [Model(model.law, self.varying)])
        together = self.varying if model.varying and len(self.varying) <= _FEW_EFFECTS else model.varying
        if len(together) > 1:
            options.append([Model(model.law, together, is_correlated=True)])
        for nest in options:
            problems = (self[model] for model in reversed(nest))
            if widest := next((p for p in problems if p.total_weight >= n_clusters * p.min_size), None):
                yield widest

    def special_cases(self, problem: Problem) -> list[Problem]:
        """The models with one effect fewer or, if a problem's law is its nest's widest, a narrower law."""
        law, varying, is_correlated = model = self.model_of(problem)
        cases = [model._replace(law=own) for nest in self.nests if law == nest[-1] for own in nest[:-1]]
        if is_correlated:
            cases.append(Model(law, varying))
        elif self.selects_varying:
            cases += [Model(law, tuple(name for name in varying if name != left_out)) for left_out in varying]
        return [self[case] for case in cases]

    def fewest_parameters(self, problem: Problem) -> int:
        """The parameters of a cluster in a problem's model, or in any that has just one of its effects."""
        n_optional = max(len(self.model_of(problem).varying) - 1, 0) * self.selects_varying
        return problem.simplest.n_parameters - n_optional

    def is_check(self, problem: Problem) -> bool:
        """Whether it cannot win."""
        return self.model_of(problem).law in self.checks

    def is_in_first_nest(self, problem: Problem) -> bool:
        """Whether its law contains the simplest, or is that."""
        return self.model_of(problem).law in self.nests[0]

    def extra_penalty(self, problem: Problem) -> int:
        """In parameters: one for leaving the simplest law, one for its nest, and one for correlations."""
        model = self.model_of(problem)
        return (model.law != 0) + (model.law not in self.nests[0]) + model.is_correlated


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
    errors: Any, y: Array, least: Array, recording: ObservationModel, censored: ObservationModel
) -> CompetingErrors:
    """The distributions that a user's `errors` stands for, given the responses (n, r) as they were recorded.

    `least` is their least deviation. `censored` is the observation model that takes point masses as censored.
    """

    def with_recording(law: ErrorLaw, own: ObservationModel = recording, is_absolute: bool = False) -> Errors:
        is_rescaled = is_absolute and not law.is_least_squares  # The normal law's scale is its deviation.
        return errors_for(law, _least_near_zero(y) if law.shares else least, own, is_absolute, is_rescaled)

    observed = recording.split(y, ("",) * len(least), len(least))[1]
    y, given = observed.y.T, None if parameters.is_auto(errors) else parameters.laws(errors)
    for law in given or ():
        if refusal := _refusal(law, observed, recording):
            raise ValueError(refusal)
    if not (nests := _competing_nests(observed, recording) or [given or []])[0]:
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


def _competing_nests(observed: Observations, recording: ObservationModel) -> list[list[ErrorLaw]]:
    """The laws that ask to compete for these responses, by rank, each with the widest that contains it."""
    known = {*recording.known, *["censored"] * recording.is_censored} - {"groups", "sides"}
    able = [law for law in registry.every_law() if not _refusal(law, observed, recording)]
    ranks = [(law, law.auto_rank(observed.y, known)) for law in able]
    laws = [law for law, rank in sorted((p for p in ranks if p[1] is not None), key=itemgetter(1))]
    nests: dict[int, list[ErrorLaw]] = {}
    for place, law in enumerate(laws):
        wider = (i for i, other in enumerate(laws) if type(law) in other.special_cases)
        nests.setdefault(max([place, *wider]), []).append(law)
    return list(nests.values())


def _least_near_zero(y: Array) -> Array:
    smallest = (np.unique(np.abs(column))[:_SMALLEST, None] for column in y.T)
    return least_deviation(np.concatenate([variance_floor(values) for values in smallest]))


def _refusal(law: ErrorLaw, observed: Observations, recording: ObservationModel) -> str | None:
    """Why a law cannot serve these responses, if it cannot."""
    obstacles = {
        "sigma, since it has no scale": "sigma" in recording.known and not law.scales,
        "trials; use 'binomial'": "trials" in recording.known and "trials" not in Errors(law, []).takes,
        "censored rows": recording.is_censored and not implements(law, "log_tails"),
    }
    if obstacle := next((name for name, applies in obstacles.items() if applies), None):
        return f"The distribution {law.name!r} cannot take {obstacle}."
    if len(impossible := observed.y[~law.admits(observed.y)]):
        advice = "Choose another, or leave errors='auto'."
        return f"The distribution {law.name!r} is for {law.support}, but y has {impossible[0]:g}. {advice}"
    return None


@attrs.frozen
class Pooling:
    """A user's `varying` and `shared`, once they are known to suit the family and the data."""

    varying: tuple[str, ...]
    is_optional: bool  # whether the data decide which of those vary
    shared: tuple[str, ...]
    obstacle: str = ""  # what kept "auto" from letting groups differ

    @classmethod
    def of(
        cls,
        varying: Any,
        shared: Any,
        pilots: Sequence[Pilot],
        data: Training,
        names: tuple[str, ...],
        q: int,
        groups: Indices | None,
    ) -> Self:
        """The first q of the named columns are explanatory. `groups` are those of the training rows."""
        function = pilots[0].function
        named = tuple(named_values(function, names[:q]))
        obstacles = {
            "several responses": len(names) > q + 1,
            "a list of families": len(pilots) > 1,
            f"the family {function.family.name!r}, whose fit is not by least squares": not (
                function.family.is_exact or function.family.roughness(q) is not None
            ),
        }
        if shared := _names("shared", shared, ""):
            _refuse("shared", obstacles | {f"a parameter named {SCATTER!r}": SCATTER in named})
            _check_among("shared", shared, (*named, SCATTER))
        is_auto = parameters.is_auto(varying)
        varying = () if is_auto else _names("varying", varying, "'auto', or ")
        if groups is None and varying:
            raise ValueError("varying needs groups: it gives each of them its own value of a parameter.")
        if groups is None or not (is_auto or varying):
            return cls((), False, shared)
        obstacles["sample_weight"] = not np.allclose(data.weights, 1)
        with np.errstate(all="ignore"):
            general = tuple(general_directions(function, data.X[spread_evenly(len(data.X), 1000), :q]))
        has_names = isinstance(function.family, NonlinearFamily) or not function.family.is_linear
        if varying:
            _refuse("varying", obstacles | {"a single group": not groups.any()})
            if has_names or not set(varying) <= set(general):
                _check_among("varying", varying, named, () if has_names else general)
            return cls(varying, False, shared)
        if groups.max() + 1 < FEWEST_GROUPS or groups.max() + 1 == len(groups):
            return cls((), False, shared)
        if obstacle := next((name for name, applies in obstacles.items() if applies), ""):
            return cls((), False, shared, obstacle)
        return cls(named if has_names else general or named, True, shared)

    def candidate(
        self, pilot: Pilot, errors: Errors, model: Model, names: tuple[str, ...], censored_length: float
    ) -> Regression:
        """The kind of cluster for one model."""
        plain = pilot.family, errors, pilot.function, names, censored_length
        if model.varying or self.shared:
            return JointRegression(*plain, model.varying, model.is_correlated, self.shared)
        return Regression(*plain)

    def notes(self, has_found_several: bool) -> Iterator[Note]:
        """That groups could not differ, as a warning if that may have come back as more curves."""
        if self.obstacle:
            text = f"The groups of a curve were taken to be alike: varying cannot go with {self.obstacle}."
            risk = " If they differ, some of these curves may be false. Pass varying=[] if they do not."
            yield Note("groups-alike", text + risk * has_found_several, warns=has_found_several)


def _names(option: str, given: Any, other_values: str) -> tuple[str, ...]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not (np.iterable(names) and all(isinstance(name, str) for name in names)):
        raise ValueError(f"{option} must be {other_values}a list of names of parameters; got {given!r}.")
    return tuple(dict.fromkeys(map(str, names)))


def _refuse(option: str, obstacles: dict[str, bool]) -> None:
    for obstacle, applies in obstacles.items():
        if applies:
            raise ValueError(f"{option} cannot be combined with {obstacle}.")


def _check_among(option: str, given: Sequence[str], known: Sequence[str], others: Sequence[str] = ()) -> None:
    if unknown := [name for name in given if name not in known]:
        listed, instead = (", ".join(map(repr, names)) for names in (known, others))
        raise ValueError(
            f"{option} names {unknown[0]!r}, but it must choose among {listed}"
            f"{f', or else among {instead}' if others else ''}."
        )
