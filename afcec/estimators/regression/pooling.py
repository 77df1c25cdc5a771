"""Which parameters vary from group to group, and which are shared by all the curves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Indices, spread_evenly
from afcec.density.errors import Errors
from afcec.density.regression import SCATTER
from afcec.engine.candidates.joint import JointRegression
from afcec.engine.candidates.regression import Regression
from afcec.engine.search.models import Model
from afcec.estimators import parameters
from afcec.estimators.notes import Note
from afcec.estimators.regression.choices import Pilot
from afcec.estimators.training import Training
from afcec.family.nonlinear import NonlinearFamily
from afcec.family.slopes import named_values
from afcec.family.variation import general_directions

# Fewer groups say too little about a spread for "auto" to try one.
FEWEST_GROUPS = 5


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
    ) -> Pooling:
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
        plain = pilot.family, errors, pilot.n_coefficients, names, censored_length
        if model.varying or self.shared:
            return JointRegression(*plain, model.varying, model.is_correlated, self.shared)
        return Regression(*plain)

    def notes(self, has_found_several: bool) -> Iterator[Note]:
        """That groups could not differ, as a warning if that may have come back as more curves."""
        if self.obstacle:
            note = f"The groups of a curve were taken to be alike: varying cannot go with {self.obstacle}."
            risk = "If they differ, some of these curves may be false. Pass varying=[] if they do not."
            yield UserWarning(f"{note} {risk}") if has_found_several else note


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
