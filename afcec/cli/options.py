"""Options that several commands share."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer


def option(text: str, metavar: str | None = None, *names: str, **settings: Any) -> Any:
    """An option's help, the word for its value, and its flags if they are not just its name."""
    return typer.Option(*names, help=text, metavar=metavar, **settings)


def _is_quiet(is_given: bool) -> bool:
    return is_given or not sys.stderr.isatty()


_FILE = "A table, an array, a point cloud, a mesh or an image; a folder; or - for standard input."
_ESTIMATE = "Also report this, such as 'ed50[A]/ed50[B]'."
_PROJECT = "Add each row's position along its curve, its distance and its nearest point."
_LABELS = "Write the input's rows and their labels: CSV, Parquet, LAS, LAZ or PLY."
_DATA = "Let the model file hold rows, and groups' names."
_QUIET = "Show no progress bar, even on a terminal."
File = Annotated[str, typer.Argument(metavar="FILE", help=_FILE)]
ModelFile = Annotated[Path, option("A model that `fit` or `regress` saved.", None, "--model", "-m")]
Seed = Annotated[int | None, option("Gives the same result on every run.", "N", min=0)]
Json = Annotated[bool, option("Print one JSON object instead of a table.", None, "--json")]
Estimate = Annotated[list[str] | None, option(_ESTIMATE, "EXPRESSION", "--estimate")]
Quiet = Annotated[bool, option(_QUIET, None, "--quiet", "-q", callback=_is_quiet)]
Groups = Annotated[str | None, option("Rows with one value here stay in one cluster.", "COLUMN")]
Project = Annotated[bool, option(_PROJECT, None, "--project")]
LabelsOutput = Annotated[Path | None, option(_LABELS, "OUT.csv")]
ParametersOutput = Annotated[Path | None, option("Write the table of parameters.", "OUT.csv")]
ModelOutput = Annotated[Path | None, option("Save the model.", "OUT.json", "--model", "-m")]
IncludeData = Annotated[bool, option(_DATA, None, "--include-data")]


def as_number(value: Any) -> Any:
    """Text that is a number, as that number. The estimator explains any that is wrong."""
    for kind in (int, float) if isinstance(value, str) else ():
        try:
            return kind(value)
        except ValueError:
            continue
    return value


@dataclasses.dataclass(frozen=True)
class Reading:
    """How to read the input."""

    columns: Annotated[list[str] | None, option("The coordinates, by name or by position from 1.", "A,B")] = (
        None
    )
    weights: Annotated[str | None, option("A column of weights.", "COLUMN")] = None
    drop_missing: Annotated[
        bool, option("Leave out rows with a blank, NA or a word for a number.", None, "--drop-missing")
    ] = False
    delimiter: Annotated[str | None, option("One character, or tab or space.", "CHAR")] = None
    decimal: Annotated[str | None, option("The decimal mark, . or ,", "CHAR")] = None
    encoding: Annotated[str | None, option("The text encoding, such as cp1250.", "NAME")] = None
    header: Annotated[int | None, option("The line that holds the names, or 0 for none.", "LINE")] = None
    footer: Annotated[int | None, option("The number of rows to skip at the end.", "N")] = None
    quote: Annotated[str | None, option("The character that encloses a cell, or none.", "CHAR")] = None
    date_format: Annotated[str | None, option("The form of dates, such as %d/%m/%Y.", "FORM")] = None
    sheet: Annotated[str | None, option("The sheet of a workbook, or the array of an npz file.", "NAME")] = (
        None
    )
    where: Annotated[
        list[str] | None, option("Use only the rows that meet this, such as classification=14.", "TEST")
    ] = None


@dataclasses.dataclass(frozen=True)
class Known:
    """The columns that say how a regression's responses were recorded."""

    sigma: Annotated[str | None, option("The known standard deviation of each response.", "COLUMN")] = None
    trials: Annotated[str | None, option("The trials of which the response counts successes.", "COLUMN")] = (
        None
    )

    @property
    def columns(self) -> dict[str, str]:
        """The columns that were given, by their roles."""
        return {role: column for role, column in vars(self).items() if column is not None}


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the fields of each dataclass parameter as options, and hand them back as one value."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }
    offered = [
        p.replace(kind=p.KEYWORD_ONLY)
        for name, parameter in own.items()
        for p in (inspect.signature(groups[name]).parameters.values() if name in groups else [parameter])
    ]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        command(**values, **built)

    run.__signature__ = inspect.Signature(offered)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in offered}
    return run
