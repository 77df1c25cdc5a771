"""``afcec regress``."""

import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from afcec.cli import options
from afcec.cli.options import option
from afcec.cli.outputs import LABELS, PICTURES, TABLES, check_outputs, notice, print_model, write_picture
from afcec.cli.settings import RegressSettings

_TRY_WIDE = "If each column after the first holds one group's responses, pass --wide."
_FORMULA = "Such as 'rate = V*conc/(K + conc)'.  [default: straight lines]"
_BY = "Each row's curve. Rows that are blank here are clustered."
_WIDE = "Each column after the first holds one group's responses."


def regress(
    file: options.File,
    formula: Annotated[str | None, typer.Argument(metavar="[FORMULA]", help=_FORMULA)] = None,
    *,
    groups: options.Groups = None,
    by: Annotated[str | None, option(_BY, "COLUMN")] = None,
    wide: Annotated[bool, option(_WIDE, None, "--wide")] = False,
    known: options.Known,
    settings: RegressSettings,
    seed: options.Seed = None,
    labels: options.LabelsOutput = None,
    parameters: options.ParametersOutput = None,
    group_parameters: Annotated[Path | None, option("Write each group's own estimates.", "OUT.csv")] = None,
    plot: Annotated[Path | None, option("Draw the curves, with their confidence bands.", "OUT.png")] = None,
    model: options.ModelOutput = None,
    include_data: options.IncludeData = False,
    estimate: options.Estimate = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    reading: options.Reading,
) -> None:
    """Find the curves in a table, and print each one's parameters with their errors.

    The formula names its columns. Or write it in x, and choose them with --columns, the response last.

    \b
    Examples:
      afcec regress enzyme.csv "rate = V*conc/(K + conc)" --plot curves.pdf
      afcec regress growth.xlsx "a*exp(r*x)" --columns "Time (h),OD 600" --groups well
      afcec regress enzyme.csv "rate = V*conc/(K + conc)" --by state --shared K
      afcec regress plate.csv "rate = V*conc/(K + conc)" --wide
      afcec regress decay.csv "y = A*exp(-k*t)" --sigma error --limits 0.5,none
      afcec regress points.csv --family spline -k 2 --labels out.csv
    """
    if wide and groups:
        raise ValueError("With --wide the columns are the groups, so it cannot be combined with --groups.")
    if group_parameters and not (wide or groups):
        raise ValueError("--group-parameters needs --groups or --wide.")
    check_outputs(
        [file],
        labels=(labels, LABELS),
        parameters=(parameters, TABLES),
        group_parameters=(group_parameters, TABLES),
        plot=(plot, PICTURES),
        model=(model, None),
    )
    import afcec
    from afcec.cli.dataset import Dataset
    from afcec.io.writing import write_table
    from afcec.regression.families import columns_in, response_of

    given = settings.arguments()
    estimator = afcec.RegressionMixture(formula=formula, random_state=seed, verbose=not quiet, **given)
    text = formula or ""
    read = partial(Dataset, file, reading, quiet, known=known.columns, by=by, takes_censored=True)
    if wide:
        data = read(wide=response_of(text) or "response", expected=partial(columns_in, text))
        used, response = _wide_roles(text, data)
    else:
        try:
            data = read(groups=groups, expected=partial(_named_by, text))
        except ValueError as error:
            # The blanks of a wide table are no reason to drop its rows.
            if "--drop-missing" in str(error) and not groups and response_of(text) in (None, "y"):
                raise ValueError(f"{error} {_TRY_WIDE}") from None
            raise
        used, response = _roles(text, data.names, data.has_names, is_chosen=bool(reading.columns))
    notice(f"Fitting {response!r} against {', '.join(map(repr, used))}.")

    def split(rows: Any) -> tuple[Any, Any]:
        X, y = rows[used], rows[response]
        return (X, y) if data.has_names else (X.to_numpy(), y.to_numpy())

    (X, y), recorded = split(data.X), data.known(response)
    with warnings.catch_warnings():
        if not as_json:  # The summary ends with them.
            warnings.simplefilter("ignore", afcec.FitWarning)
        estimator.fit(X, y, data.weights, data.groups, labels=data.labels, **recorded)
    bic = estimator.bic(X, y, data.weights, data.groups, labels=data.labels, **recorded) if as_json else None
    if model:
        afcec.save(estimator, model, include_data=include_data)
    if labels:
        rows = estimator._read(X, y, groups=data.groups, **recorded)
        data.write(labels, **estimator._added_columns(rows, estimator.labels_))
    if parameters:
        write_table(parameters, [estimator.parameters_])
    if group_parameters:
        write_table(group_parameters, [estimator.group_parameters_.reset_index()])
    if plot:
        write_picture(plot, afcec.plot(estimator, *split(data.to_draw), **data.drawn(response)))
    facts = {"groups": _clusters_of(data.groups, estimator.labels_)} if wide else {}
    print_model(estimator, as_json, estimate, bic=bic, n_samples=len(data.X), **facts)
    if wide and not as_json:
        print("\ncluster  groups")
        for cluster in sorted(set(facts["groups"].values())):
            names = [name for name, own in facts["groups"].items() if own == cluster]
            print(f"{cluster:7}  {', '.join(names)}")


def _clusters_of(groups: Any, labels: Any) -> dict[str, int]:
    """Each group's cluster, which is -1 only if all its rows are noise."""
    return {name: int(labels[groups == name].max()) for name in dict.fromkeys(groups)}


def _wide_roles(formula: str, data: Any) -> tuple[list[str], str]:
    """The explanatory column and the response of a wide table that has been stacked."""
    from afcec.regression.families import columns_in

    first, response = data.names
    sizes = Counter(data.groups)
    if data.has_names and (named := columns_in(formula, list(sizes))):
        raise ValueError(
            f"The formula names {named[0]!r}, which --wide takes for a group's responses. If it is a "
            f"parameter, rename it. If it should take the place of {first!r}, put it first in --columns."
        )
    listing = ", ".join(f"{name!r} ({size})" for name, size in sizes.items())
    notice(f"The groups, with their numbers of values: {listing}.")
    return [first], response


def _named_by(formula: str, columns: Sequence[str]) -> list[str] | None:
    """The columns of a formula that names them all, the response last."""
    from afcec.regression.families import columns_in, response_of

    used, response = columns_in(formula, columns), response_of(formula, columns)
    if response and response in columns:
        return [*dict.fromkeys([*used, response])] if used else None
    if response not in (None, "y"):
        raise _unknown_response(response, columns)
    return None


def _unknown_response(name: str | None, columns: Sequence[str]) -> ValueError:
    return ValueError(
        f"The formula predicts {name!r}, but the columns are {', '.join(map(repr, columns[:20]))}. Use one "
        f"of those names, or choose the columns with --columns, the response last. {_TRY_WIDE}"
    )


def _roles(formula: str, columns: list[str], has_names: bool, *, is_chosen: bool) -> tuple[list[str], str]:
    """The explanatory columns and the response, among those that were read."""
    from afcec.regression.families import columns_in, response_of

    used, left = (columns_in(formula, columns), response_of(formula, columns)) if has_names else ([], None)
    spare, listing = [name for name in columns if name not in used], ", ".join(map(repr, columns[:20]))
    is_in_order = len(spare) == 2 or f"x{len(spare) - 1}" in formula
    if left in columns and left:
        response = left
    elif left not in (None, "y") and not is_chosen:
        raise _unknown_response(left, columns)
    elif len(spare) == 1 or (spare and (is_chosen or (not used and is_in_order))):
        response = spare[-1]
    else:
        raise ValueError(
            f"Say which of {listing} is the response: begin the formula with its name and =, or list the "
            f"columns with --columns, the response last. {_TRY_WIDE}"
        )
    if not (used := used or [name for name in columns if name != response]):
        raise ValueError(f"A regression needs two numeric columns, and there is only {listing}.")
    return used, response
