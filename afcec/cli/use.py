"""The commands that use a saved model."""

import sys
from collections.abc import Iterable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from afcec.cli import outputs
from afcec.cli.options import File, Groups, Json, Known, ModelFile, Project, Quiet, Reading, Seed, option
from afcec.cli.outputs import LABELS, PICTURES, TABLES, check_outputs, print_model

ModelArgument = Annotated[Path, typer.Argument(metavar="MODEL", help="A saved model.")]
_WHERE = "Where to write.  [default: standard output]"

_SAMPLE_BLOCK = 200_000


class PlotKind(StrEnum):
    """What `plot` can draw."""

    CLUSTERS = "clusters"
    DENSITY = "density"
    RESIDUALS = "residuals"
    HISTORY = "history"


def predict(
    file: File,
    *,
    model: ModelFile,
    output: Annotated[Path | None, option(_WHERE, "OUT.csv", "--output", "--labels", "-o")] = None,
    project: Project = False,
    groups: Groups = None,
    known: Known,
    quiet: Quiet = False,
    reading: Reading,
) -> None:
    """Label new points with a saved model.

    If a file lacks the response of a model from `regress`, its rows get each curve's value instead.

    \b
    Example:
      afcec predict new.csv --model model.json --labels labelled.csv
    """
    check_outputs([file, model], output=(output, LABELS))
    estimator, data, X, response = _model_and_points(model, file, reading, quiet, groups, known)
    outputs.require_projection(estimator, project)
    measures = outputs.projection(estimator, X(data.X)) if project else {}
    added = measures | estimator._predictions(X(data.X), data.groups, **data.known(response))
    if output:
        data.write(output, **added)
    else:
        _emit(None, data.with_columns(added))


def sample(
    path: ModelArgument,
    *,
    n_samples: Annotated[int, option("How many points.", "N", "-n", "--n-samples", min=1)] = 1000,
    seed: Seed = None,
    output: Annotated[Path | None, option(_WHERE, "OUT.csv", "--output", "-o")] = None,
) -> None:
    """Draw random points from a saved model.

    \b
    Example:
      afcec sample model.json -n 5000 --seed 0 -o points.csv
    """
    check_outputs([path], output=(output, TABLES))
    import numpy as np
    import pandas as pd

    import afcec
    from afcec._arrays import blocks
    from afcec.io.block import distinct_names

    estimator, rng = afcec.load(path), np.random.default_rng(seed)
    if isinstance(estimator, afcec.RegressionMixture):
        raise ValueError("A regression does not model where its points lie, so it cannot draw any.")
    names = distinct_names(estimator._columns, ["label"])
    draws = (estimator.sample(rows.stop - rows.start, rng) for rows in blocks(n_samples, _SAMPLE_BLOCK))
    _emit(output, (pd.DataFrame(X, columns=names).assign(label=labels) for X, labels in draws))


def plot(
    file: File,
    *,
    model: ModelFile,
    output: Annotated[Path, option("The picture to write.", "OUT.png", "--output", "-o")],
    kind: Annotated[PlotKind, option("What to draw.")] = PlotKind.CLUSTERS,
    view: Annotated[
        list[str] | None, option("Two or three columns to show. Repeat it for several pairs.", "A,B")
    ] = None,
    groups: Groups = None,
    known: Known,
    quiet: Quiet = False,
    reading: Reading,
) -> None:
    """Draw a saved model over the points of a file.

    \b
    Examples:
      afcec plot points.csv --model model.json -o clusters.pdf
      afcec plot points.csv --model model.json -o residuals.png --kind residuals
      afcec plot quakes.csv --model model.json -o map.png --view long,lat
    """
    check_outputs([file, model], output=(output, PICTURES))
    from afcec import plotting
    from afcec.io.columns import find_column

    estimator, data, X, response = _model_and_points(model, file, reading, quiet, groups, known)
    drawn = data.drawn(response)
    if kind is PlotKind.HISTORY:
        axes = plotting.plot_history(estimator)
    elif kind is PlotKind.RESIDUALS:
        axes = plotting.plot_residuals(estimator, X(data.to_draw), **drawn)
    else:
        views = [[find_column(name, estimator._columns) for name in text.split(",")] for text in view or []]
        is_shaded = kind is PlotKind.DENSITY
        axes = plotting.plot(estimator, X(data.to_draw), columns=views or None, density=is_shaded, **drawn)
    outputs.write_picture(output, axes)


def show(path: ModelArgument, *, as_json: Json = False) -> None:
    """Print the clusters and equations of a saved model.

    \b
    Example:
      afcec show model.json
    """
    import afcec

    print_model(afcec.load(path), as_json)


def _model_and_points(
    model: Path, file: str, reading: Reading, quiet: bool, groups: str | None, known: Known
) -> tuple[Any, Any, Any, str | None]:
    """The estimator, the data set, a function that renames its columns to suit, and any response."""
    import afcec
    from afcec.cli.dataset import Dataset

    estimator = afcec.load(model)
    estimator._runner.verbose = not quiet
    is_regression = isinstance(estimator, afcec.RegressionMixture)
    if not is_regression and (flags := [*["groups"] * bool(groups), *known.columns]):
        raise ValueError(f"--{flags[0]} applies only to a model from `afcec regress`.")
    every, has_names = list(estimator._columns), hasattr(estimator, "feature_names_in_")
    least = every[: estimator.n_features_in_]  # A regression can do without its responses.

    def expected(columns: Sequence[str]) -> list[str] | None:
        has_all = {name.casefold() for name in every} <= {name.casefold() for name in columns}
        return (every if has_all else least) if has_names else None

    roles = {"groups": groups, "expected": expected, "known": known.columns}
    data = Dataset(file, reading, quiet, **roles, takes_censored=is_regression)
    names = least if len(data.names) == len(least) else every
    if len(data.names) != len(names):
        raise ValueError(
            f"The model takes {len(names)} columns ({', '.join(names)}), but the file gives "
            f"{len(data.names)} ({', '.join(data.names)}). Choose them with --columns."
        )
    order = _matched(data.names, names) if has_names and data.has_names else data.names

    def renamed(frame: Any) -> Any:
        frame = frame if order == data.names else frame[order]
        return frame.set_axis(names, axis=1) if has_names else frame.to_numpy()

    return estimator, data, renamed, order[-1] if len(names) > len(least) else None


def _matched(given: list[str], wanted: list[str]) -> list[str]:
    """Columns that bear the model's names, in any case, go by name, and any others by their order."""
    if set(given) == set(wanted):
        return wanted
    ours, theirs = ([name.casefold() for name in names] for names in (wanted, given))
    if set(ours) == set(theirs) and len(set(ours)) == len(ours):
        return [given[theirs.index(name)] for name in ours]
    for name, own, place in zip(given, theirs, ours, strict=True):
        if own in ours and own != place:
            raise ValueError(
                f"The model takes {', '.join(wanted)}, in that order, so {name!r} is in another column's "
                "place. Reorder --columns."
            )
    return given


def _emit(output: Path | None, frames: Iterable[Any]) -> None:
    from afcec.io.writing import write_csv, write_table

    if output:
        write_table(output, frames)
    else:
        write_csv(sys.stdout, frames)
