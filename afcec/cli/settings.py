"""The options of ``afcec fit`` and ``afcec regress`` that describe the estimator."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Annotated, Any

from afcec.cli.families import ExprOption, FamilyOption, OptionOption, build_families, is_equation
from afcec.cli.options import as_number, option

_JOINING = "join", "curves", "tolerance"
_BY_NAME: tuple[str, ...] = "initial", "bounds", "fixed", "latent"
_Y_EQUALS = re.compile(r"^\s*y\s*(\([^()]*\))?\s*=\s*")


def _numbers(words: list[str]) -> list[Any]:
    """With None for a word that is blank or "none". Any other that is no number stays text."""
    return [None if word.strip().lower() in ("", "none") else as_number(word) for word in words]


def _by_name(flag: str, texts: list[str]) -> dict[str, Any]:
    """From such as ``a=1,b=2``, or for bounds ``a=0:1,b=:5``. A comma may stand for the colon."""
    first, *pieces = re.split(r"(?:^|[,;])\s*([^,;=]+?)\s*=", ",".join(texts))
    pairs = zip(pieces[::2], pieces[1::2], strict=True)
    found = {name: _numbers(re.split("[:,]", text.strip(" ()[]"))) for name, text in pairs}
    is_pairs, values = flag in ("bounds", "latent"), [*found.values()]
    if first or any(len(own) != 1 + is_pairs or str in map(type, own) or own == [None] for own in values):
        example = {"bounds": "K=0:10,V=0:", "latent": "t=0,9"}.get(flag, "a=1,b=2")
        raise ValueError(f"--{flag} must be such as {example}; got {texts[-1]!r}.")
    return {name: tuple(own) if is_pairs else own[0] for name, own in found.items()}


@dataclasses.dataclass(frozen=True)
class SharedSettings:
    """The options of both commands. One that was not given is None, so the estimator's default holds."""

    n_clusters: Annotated[
        str | None, option("The most clusters.  [default: auto]", "N", "-k", "--n-clusters")
    ] = None
    max_clusters: Annotated[int | None, option("An upper bound for the automatic choice.", "N")] = None
    family: FamilyOption = None
    option_: OptionOption = None
    initial: Annotated[list[str] | None, option("Starting values, such as a=1,b=2.", "NAME=X")] = None
    bounds: Annotated[list[str] | None, option("Such as K=0:10, or K=0: for one side.", "NAME=A:B")] = None
    fixed: Annotated[list[str] | None, option("Values that are held, such as c=0.", "NAME=X")] = None
    noise: Annotated[bool | None, option("Label background clutter -1.", None, "--noise")] = None
    min_cluster_size: Annotated[str | None, option("A share such as 0.01, or a count.", "X")] = None
    init: Annotated[str | None, option("How to start: auto, k-means++ or random.", "NAME")] = None
    max_iter: Annotated[int | None, option("The most iterations of a start.", "N")] = None
    tol: Annotated[float | None, option("The fall in cost that ends a start.", "X")] = None
    n_jobs: Annotated[int | None, option("Threads.  [default: every core]", "N")] = None

    def arguments(self, formulas: list[str] | None = None, columns: Sequence[str] = ()) -> dict[str, Any]:
        """The estimator's arguments."""
        given = {name: as_number(value) for name, value in vars(self).items() if value is not None}
        limits = {name: _by_name(name, given.pop(name)) for name in _BY_NAME if name in given}
        if self.family or self.option_ or formulas or (limits and isinstance(self, FitSettings)):
            given["family"] = build_families(self.family, formulas, self.option_, columns, limits)
        else:
            given |= limits
        return {name: given[name] for name in given.keys() - {"option_", "expr", "estimator", *_JOINING}}


@dataclasses.dataclass(frozen=True)
class RegressSettings(SharedSettings):
    """The options of ``afcec regress``."""

    errors: Annotated[
        str | None, option("A distribution: gaussian, student, poisson and so on.  [default: auto]", "NAME")
    ] = None
    limits: Annotated[
        str | None,
        option("Responses at or beyond these are censored. Either may be blank or none.", "LOW,HIGH"),
    ] = None
    varying: Annotated[
        str | None, option("The parameters that differ from group to group, or none.  [default: auto]", "A,B")
    ] = None
    shared: Annotated[
        str | None, option("The parameters with one value in all curves. One may be scatter.", "A,B")
    ] = None
    autocorrelation: Annotated[
        bool | None,
        option(
            "Errors that are correlated along x.  [default: auto]", None, "--autocorrelation/--independent"
        ),
    ] = None

    def arguments(self, formulas: list[str] | None = None, columns: Sequence[str] = ()) -> dict[str, Any]:
        given = super().arguments(formulas, columns)
        for name, text in ("varying", self.varying), ("shared", self.shared):
            if text is not None and (name, text) != ("varying", "auto"):
                given[name] = [] if text == "none" else [*filter(None, map(str.strip, text.split(",")))]
        if self.limits is not None:
            given["limits"] = limits = tuple(_numbers(self.limits.strip("()").split(",")))
            if len(limits) != 2 or any(isinstance(limit, str) for limit in limits):
                raise ValueError(
                    f"--limits must be LOW,HIGH, such as 0.5,100 or 0.5,none; got {self.limits!r}."
                )
        return given

    def __post_init__(self) -> None:
        if self.option_ and not self.family:
            raise ValueError("--option needs --family. For a formula, see --initial, --bounds and --fixed.")


@dataclasses.dataclass(frozen=True)
class FitSettings(SharedSettings):
    """The options of ``afcec fit``."""

    expr: ExprOption = None
    latent: Annotated[list[str] | None, option("For a parametric --expr, such as t=0,9.", "NAME=A,B")] = None
    manifold_dim: Annotated[str | None, option("1 for curves, 2 for surfaces, or auto.", "N")] = None
    rotate: Annotated[bool | None, option("Give each cluster a frame of its own.", None, "--rotate")] = None
    join: Annotated[
        bool | None, option("Join pieces into whole manifolds; -k counts those.", None, "--join")
    ] = None
    curves: Annotated[
        bool | None, option("Join pieces into smooth curves, which end at corners.", None, "--curves")
    ] = None
    tolerance: Annotated[
        float | None, option("Join pieces that one function explains within this distance.", "DISTANCE")
    ] = None
    dependent_axis: Annotated[str | None, option("The column that every curve predicts.", "COLUMN")] = None
    estimator: Annotated[str, option("afcec, cec or acagmm.", "NAME")] = "afcec"
    covariance_type: Annotated[str | None, option("For cec: full, diag or spherical.", "NAME")] = None
    method: Annotated[str | None, option("auto, lloyd, hartigan or em.", "NAME")] = None
    n_moves: Annotated[int | None, option("Splits and merges to try; 0 for none.", "N")] = None
    n_init: Annotated[int | None, option("The number of starts.", "N")] = None
    reg_covar: Annotated[float | None, option("A floor under every variance.", "X")] = None

    def build(self, columns: list[str], has_names: bool, seed: int | None, verbose: bool) -> Any:
        """The estimator, for data with these columns."""
        import afcec
        from afcec.estimators.parameters import one_of
        from afcec.io.columns import find_column

        kinds = {"afcec": afcec.AfCEC, "cec": afcec.CEC, "acagmm": afcec.AcaGMM}
        kind = kinds[one_of("--estimator", self.estimator.lower(), kinds)]
        is_solved_for_y = (_Y_EQUALS.match(text) and not is_equation(text, ()) for text in self.expr or ())
        if self.expr and not has_names and all(is_solved_for_y):
            # In a file without names y is the last column, whichever one the reader has called y.
            given = self.arguments([_Y_EQUALS.sub("", text) for text in self.expr]) | {"dependent_axis": -1}
        else:
            given = self.arguments(self.expr, columns)
        if self.dependent_axis is not None:
            given["dependent_axis"] = find_column(self.dependent_axis, columns)
        if foreign := sorted(given.keys() - kind().get_params().keys()):
            flag = foreign[0].replace("_", "-")
            raise ValueError(f"--{flag} does not apply to --estimator {self.estimator}.")
        if not (flags := [name for name in _JOINING if getattr(self, name) is not None]):
            return kind(**given, random_state=seed, verbose=verbose)
        if kind is not afcec.AfCEC:
            raise ValueError(f"--{flags[0]} needs --estimator afcec.")
        count, join = given.pop("n_clusters", None), "curves" if self.curves else "shapes"
        pieces = afcec.AfCEC(manifold_dim="auto").set_params(**given)
        return afcec.ManifoldClustering(
            count, join=join, tolerance=self.tolerance, estimator=pieces, random_state=seed, verbose=verbose
        )
