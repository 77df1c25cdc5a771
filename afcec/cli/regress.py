"""``afcec regress``."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from afcec.cli.families import OptionOption, build_families
from afcec.cli.notices import notice
from afcec.cli.options import (
    File,
    Groups,
    Json,
    LabelsOutput,
    ModelOutput,
    Quiet,
    Reading,
    Seed,
    as_number,
    option,
)
from afcec.cli.outputs import LABELS, PICTURES, TABLES, check_outputs, print_model, write_picture

Formula = Annotated[
    str | None,
    typer.Argument(
        metavar="[FORMULA]", help="Such as 'rate = V*conc/(K + conc)'.  [default: straight lines]"
    ),
]


@dataclasses.dataclass(frozen=True)
class Settings:
    """Each is None unless it was given, so that the estimator's own default holds."""

    n_clusters: Annotated[
        str | None, option("The number of curves.  [default: auto]", "N", "-k", "--n-clusters")
    ] = None
    max_clusters: Annotated[int | None, option("An upper bound for the automatic choice.", "N")] = None
    family: Annotated[
        list[str] | None,
        option("In place of a formula, a name from `afcec families`.", "NAME", "--family", "-f"),
    ] = None
    option_: OptionOption = None
    errors: Annotated[str | None, option("gaussian, student or relative.  [default: auto]", "NAME")] = None
    noise: Annotated[bool | None, option("Label background clutter -1.", None, "--noise")] = None
    min_cluster_size: Annotated[str | None, option("A share such as 0.01, or a count.", "X")] = None
    n_jobs: Annotated[int | None, option("Threads.  [default: every core]", "N")] = None

    def arguments(self) -> dict[str, Any]:
        """Those of the estimator."""
        given = {name: as_number(value) for name, value in vars(self).items() if value is not None}
        if given.pop("option_", None) and not self.family:
            raise ValueError("--option needs --family. For bounds, use --family symbolic --option expr=...")
        return given | ({"family": build_families(self.family, None, self.option_)} if self.family else {})


def regress(
    file: File,
    formula: Formula = None,
    *,
    groups: Groups = None,
    settings: Settings,
    seed: Seed = None,
    labels: LabelsOutput = None,
    parameters: Annotated[Path | None, option("Write the table of parameters.", "OUT.csv")] = None,
    plot: Annotated[Path | None, option("Draw the curves, with their confidence bands.", "OUT.png")] = None,
    model: ModelOutput = None,
    as_json: Json = False,
    quiet: Quiet = False,
    reading: Reading,
) -> None:
    """Find the curves in a table, and print each one's parameters with their errors.

    The formula names its columns. Or write it in x, and choose them with --columns, the response last.

    \b
    Examples:
      afcec regress enzyme.csv "rate = V*conc/(K + conc)" --plot curves.pdf
      afcec regress growth.xlsx "a*exp(r*x)" --columns "Time (h),OD 600" --groups well
      afcec regress points.csv --family spline -k 2 --labels out.csv
    """
    check_outputs(
        [file],
        labels=(labels, LABELS),
        parameters=(parameters, TABLES),
        plot=(plot, PICTURES),
        model=(model, None),
    )
    import afcec
    from afcec.cli.dataset import Dataset
    from afcec.io.writing import write_table

    estimator = afcec.RegressionMixture(
        formula=formula, random_state=seed, verbose=not quiet, **settings.arguments()
    )
    data = Dataset(file, reading, quiet, groups=groups, expected=partial(_named_by, formula or ""))
    used, response = _roles(formula or "", data.names, data.has_names, is_chosen=bool(reading.columns))
    notice(f"Fitting {response!r} against {', '.join(map(repr, used))}.")

    def split(rows: Any) -> tuple[Any, Any]:
        return (
            (rows[used], rows[response])
            if data.has_names
            else (rows[used].to_numpy(), rows[response].to_numpy())
        )

    with warnings.catch_warnings(record=True) as raised:
        estimator.fit(*split(data.X), sample_weight=data.weights, groups=data.groups)
    for message in dict.fromkeys(str(warning.message) for warning in raised):
        if as_json or message not in estimator.notes_:  # The summary ends with those.
            notice(message)
    bic = -2 * estimator.log_likelihood_ + estimator.n_parameters_ * math.log(estimator.n_samples_seen_)
    if model:
        afcec.save(estimator, model)
    if labels:
        data.write(labels, label=estimator.labels_)
    if parameters:
        write_table(parameters, [estimator.parameters_])
    if plot:
        write_picture(plot, afcec.plot(estimator, *split(data.to_draw), groups=data.groups_to_draw))
    print_model(estimator, as_json, bic=bic, n_samples=len(data.X))


def _named_by(formula: str, columns: Sequence[str]) -> list[str] | None:
    """The columns of a formula that names them all, the response last."""
    from afcec.estimators.regression.formula import columns_in, response_of

    used, response = columns_in(formula, columns), response_of(formula)
    return [*dict.fromkeys([*used, response])] if used and response in columns and response else None


def _roles(formula: str, columns: list[str], has_names: bool, *, is_chosen: bool) -> tuple[list[str], str]:
    """The explanatory columns and the response, among those that were read."""
    from afcec.estimators.regression.formula import columns_in, response_of

    used, left = (columns_in(formula, columns), response_of(formula)) if has_names else ([], None)
    spare, listing = [name for name in columns if name not in used], ", ".join(map(repr, columns[:20]))
    if left in columns and left:
        response = left
    elif left not in (None, "y") and not is_chosen:
        raise ValueError(
            f"The formula predicts {left!r}, but the numeric columns are {listing}. Use one of those "
            "names, or choose the columns with --columns, the response last."
        )
    elif len(spare) == 1 or (spare and (is_chosen or not used)):
        response = spare[-1]
    else:
        raise ValueError(f"Say which of {listing} is the response: begin the formula with its name and =.")
    if not (used := used or [name for name in columns if name != response]):
        raise ValueError(f"A regression needs two numeric columns, and there is only {listing}.")
    return used, response
