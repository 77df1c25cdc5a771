"""What may tie rows and curves together: random effects, shared parameters, and correlated errors."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np

from afcec._arrays import Array, Indices, spread_evenly
from afcec._notes import Note
from afcec.estimators import parameters
from afcec.estimators.training import Training
from afcec.family.derivatives import named_values
from afcec.family.nonlinear import NonlinearFamily
from afcec.regression.candidate import Regression
from afcec.regression.component import SCATTER
from afcec.regression.effects import general_directions
from afcec.regression.errors import Errors
from afcec.regression.families import Pilot
from afcec.regression.joint import JointRegression
from afcec.regression.models import Model
from afcec.regression.rows import Rows
from afcec.regression.series import series_axis


@attrs.frozen
class Pooling:
    """A user's `varying` and `shared`, once they are known to suit the family and the data."""

    varying: tuple[str, ...]
    is_optional: bool  # whether the data decide which of those vary
    shared: tuple[str, ...]
    obstacle: str = ""  # what kept "auto" from letting groups differ
    pools_scatter: bool = False  # whether it is shared although the user did not ask
    series_axis: int | None = None  # the column along which errors may be correlated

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
        obstacles = _obstacles(pilots, len(names) - q)
        if shared := _names("shared", shared, ""):
            _refuse("shared", obstacles | {f"a parameter named {SCATTER!r}": SCATTER in named})
            _check_among("shared", shared, (*named, SCATTER))
        is_auto = parameters.is_auto(varying)
        varying = () if is_auto else _names("varying", varying, "'auto', or ")
        if groups is None and varying:
            raise ValueError("varying needs groups: it gives each of them its own value of a parameter.")
        if groups is None or not (is_auto or varying):
            return cls((), False, shared)
        with np.errstate(all="ignore"):
            general = tuple(general_directions(function, data.X[spread_evenly(len(data.X), 1000), :q]))
        has_names = isinstance(function.family, NonlinearFamily) or not function.family.is_linear
        if varying:
            _refuse("varying", obstacles | {"a single group": not groups.any()})
            if has_names or not set(varying) <= set(general):
                _check_among("varying", varying, named, () if has_names else general)
            return cls(varying, False, shared)
        if groups.max() + 1 in (1, len(groups)):
            return cls((), False, shared)
        if obstacle := next((name for name, applies in obstacles.items() if applies), ""):
            return cls((), False, shared, obstacle)
        return cls(named if has_names else general or named, True, shared)

    def with_scatter_for(self, sizes: Array, n_parameters: float) -> Self:
        """Share the scatter too, if the shared parameters could bend one curve through all its points."""
        n_own = n_parameters - len(self.shared)
        if not self.shared or SCATTER in self.shared or not ((sizes > n_own) & (sizes < n_own + 2)).any():
            return self
        return attrs.evolve(self, shared=(*self.shared, SCATTER), pools_scatter=True)

    def with_series(
        self,
        given: Any,
        pilots: Sequence[Pilot],
        errors: Errors,
        data: Training,
        rows: Rows,
        is_one_curve: bool,
    ) -> tuple[Self, tuple[bool, ...]]:
        """With the column that orders each series, and the values of `is_serial` that `given` allows."""
        if not (parameters.is_auto(given) or isinstance(given, bool | np.bool_)):
            raise ValueError(f"autocorrelation must be 'auto', True or False; got {given!r}.")
        law, recording, U = errors.law, errors.recording, data.X[:, : pilots[0].function.n_axes]
        axis = series_axis(U, np.zeros(len(U), np.intp) if rows.series is None else rows.series)
        obstacles = _obstacles(pilots, rows.n_responses) | {
            f"{law.name} errors": not law.scales or bool(law.shares),
            "sigma or limits": "sigma" in recording.known or recording.is_censored,
            "sample_weight": bool((data.weights != 1).any()),
            "an input that is read in blocks": data.source is not None,
            "rows that are no series: one column must order them, with few replicates": axis is None,
            "noise or several curves, unless each row has a group": rows.series is None and not is_one_curve,
        }
        if parameters.is_auto(given):
            options = (False,) if any(obstacles.values()) else (False, True)
            return attrs.evolve(self, series_axis=axis), options
        _refuse("autocorrelation", obstacles if given else {})
        return attrs.evolve(self, series_axis=axis), (bool(given),)

    def candidate(
        self, pilot: Pilot, errors: Errors, model: Model, names: tuple[str, ...], censored_length: float
    ) -> Regression:
        """The kind of cluster for one model."""
        plain = pilot.family, errors, pilot.function, names, censored_length
        if model.varying or model.is_serial or self.shared:
            joint = (
                model.varying,
                model.is_correlated,
                self.shared,
                self.series_axis if model.is_serial else None,
            )
            return JointRegression(*plain, *joint, is_gated=model.is_gated)
        return Regression(*plain, is_gated=model.is_gated)

    def notes(self, has_found_several: bool) -> Iterator[Note]:
        """That the scatter is shared, or that groups could not differ, which may come back as more curves."""
        if self.pools_scatter:
            text = "Some curves have too few points for a scatter of their own, so all share one."
            yield Note("shared-scatter", text, warns=False)
        if self.obstacle:
            text = f"The groups of a curve were taken to be alike: varying cannot go with {self.obstacle}."
            risk = " If they differ, some of these curves may be false. Pass varying=[] if they do not."
            yield Note("groups-alike", text + risk * has_found_several, warns=has_found_several)


def _obstacles(pilots: Sequence[Pilot], n_responses: int) -> dict[str, bool]:
    """What would forbid a step of generalised least squares, and whether each does."""
    function = pilots[0].function
    is_least_squares = function.family.is_exact or function.family.roughness(function.n_axes or 1) is not None
    return {
        "several responses": n_responses > 1,
        "a list of families": len(pilots) > 1,
        f"the family {function.family.name!r}, whose fit is not by least squares": not is_least_squares,
    }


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
