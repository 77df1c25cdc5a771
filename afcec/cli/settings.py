"""The options of ``afcec fit`` that describe the estimator."""

import dataclasses
import re
from typing import Annotated, Any

from afcec.cli.families import ExprOption, FamilyOption, OptionOption, build_families
from afcec.cli.options import as_number, option

_Y_EQUALS = re.compile(r"^\s*y\s*(\([^()]*\))?\s*=\s*")


@dataclasses.dataclass(frozen=True)
class Settings:
    """Each is None unless it was given, so that the estimator's own default holds."""

    n_clusters: Annotated[
        str | None, option("The most clusters.  [default: auto]", "N", "-k", "--n-clusters")
    ] = None
    max_clusters: Annotated[int | None, option("An upper bound for the automatic choice.", "N")] = None
    family: FamilyOption = None
    expr: ExprOption = None
    option_: OptionOption = None
    manifold_dim: Annotated[str | None, option("1 for curves, 2 for surfaces, or auto.", "N")] = None
    rotate: Annotated[bool | None, option("Give each cluster a frame of its own.", None, "--rotate")] = None
    noise: Annotated[bool | None, option("Label background clutter -1.", None, "--noise")] = None
    join: Annotated[
        bool | None, option("Join pieces into whole manifolds; -k counts those.", None, "--join")
    ] = None
    dependent_axis: Annotated[str | None, option("The column that every curve predicts.", "COLUMN")] = None
    estimator: Annotated[str, option("afcec, cec or acagmm.", "NAME")] = "afcec"
    covariance_type: Annotated[str | None, option("For cec: full, diag or spherical.", "NAME")] = None
    method: Annotated[str | None, option("auto, lloyd, hartigan or em.", "NAME")] = None
    n_moves: Annotated[int | None, option("Splits and merges to try; 0 for none.", "N")] = None
    n_init: Annotated[int | None, option("The number of starts.", "N")] = None
    max_iter: Annotated[int | None, option("The most iterations of a start.", "N")] = None
    tol: Annotated[float | None, option("The fall in cost that ends a start.", "X")] = None
    min_cluster_size: Annotated[str | None, option("A share such as 0.01, or a count.", "X")] = None
    reg_covar: Annotated[float | None, option("A floor under every variance.", "X")] = None
    n_jobs: Annotated[int | None, option("Threads.  [default: every core]", "N")] = None

    def build(self, columns: list[str], has_names: bool, seed: int | None, verbose: bool) -> Any:
        """The estimator, for data with these columns."""
        import afcec
        from afcec.estimators.parameters import one_of
        from afcec.io.columns import find_column

        kinds = {"afcec": afcec.AfCEC, "cec": afcec.CEC, "acagmm": afcec.AcaGMM}
        model = kinds[one_of("--estimator", self.estimator.lower(), kinds)](
            random_state=seed, verbose=verbose
        )
        given = {name: as_number(value) for name, value in vars(self).items() if value is not None}
        for name in "estimator", "join", "expr", "option_":
            given.pop(name, None)
        if self.family or self.expr or self.option_:
            formulas = self.expr
            if formulas and not has_names and all(map(_Y_EQUALS.match, formulas)):
                # In a file without names y is the last column, whichever one the reader has called y.
                formulas, given["dependent_axis"] = [_Y_EQUALS.sub("", text) for text in formulas], -1
            given["family"] = build_families(self.family, formulas, self.option_)
        if self.dependent_axis is not None:
            given["dependent_axis"] = find_column(self.dependent_axis, columns)
        if self.join:
            return self._joined(model, given)
        if "n_clusters" in given and "n_components" in model.get_params():
            given["n_components"] = given.pop("n_clusters")
        return self._set(model, given)

    def _joined(self, model: Any, given: dict[str, Any]) -> Any:
        import afcec

        if self.estimator.lower() != "afcec":
            raise ValueError("--join needs --estimator afcec.")
        count = given.pop("n_clusters", "auto")
        pieces = afcec.ManifoldClustering.default_pieces().set_params(verbose=model.verbose)
        return afcec.ManifoldClustering(
            None if count == "auto" else count,
            estimator=self._set(pieces, given),
            random_state=model.random_state,
        )

    def _set(self, model: Any, given: dict[str, Any]) -> Any:
        if foreign := sorted(given.keys() - model.get_params().keys()):
            raise ValueError(
                f"--{foreign[0].replace('_', '-')} does not apply to --estimator {self.estimator}."
            )
        return model.set_params(**given)
