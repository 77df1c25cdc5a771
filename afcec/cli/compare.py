"""``afcec compare``."""

import re
from pathlib import Path
from typing import Annotated, Any

from afcec.cli.families import ExprOption, FamilyOption, OptionOption, build_families
from afcec.cli.options import File, Quiet, Reading, Seed, option
from afcec.cli.outputs import PICTURES, TABLES, check_outputs, notice, write_picture


def compare(
    file: File,
    *,
    models: Annotated[
        str, option("Any of afcec, acagmm, gmm, cec, cec-diag, cec-spherical, and families.", "A,B")
    ] = "afcec,acagmm,gmm,cec",
    family: FamilyOption = None,
    expr: ExprOption = None,
    option_: OptionOption = None,
    n_clusters: Annotated[
        str, option("Counts and ranges, such as 2,4-6.", "LIST", "-k", "--n-clusters")
    ] = "1-8",
    n_starts: Annotated[int, option("Seeded fits of each model.", "N")] = 5,
    held_out: Annotated[float, option("The share of rows to test on; 0 for none.", "X")] = 0.25,
    seed: Seed = None,
    output: Annotated[
        Path | None, option("Write the table as CSV, or as Markdown if it ends in .md.", "OUT.csv")
    ] = None,
    plot: Annotated[Path | None, option("Draw likelihood and BIC.", "OUT.png")] = None,
    quiet: Quiet = False,
    reading: Reading,
) -> None:
    """Compare models over a range of cluster counts. Each --family and --expr adds one.

    \b
    Examples:
      afcec compare points.csv -k 1-10 --output table.csv --plot charts.png
      afcec compare points.csv --models quadratic,cubic,gmm --expr "a*exp(b*x)" -k 2,3
    """
    check_outputs([file], output=(output, (*TABLES, ".md")), plot=(plot, PICTURES))
    if reading.weights:
        raise ValueError("compare takes no --weights, since GaussianMixture has none.")
    import afcec
    from afcec.cli.dataset import Dataset
    from afcec.io.writing import as_markdown, atomic, write_table

    chosen: list[Any] = [name.strip() for name in models.split(",") if name.strip()]
    chosen += build_families(family, expr, option_) if family or expr or option_ else []
    counts, X = _counts(n_clusters), Dataset(file, reading, quiet).X
    table = afcec.compare(
        X, chosen, counts, n_starts=n_starts, held_out=held_out, random_state=seed, verbose=not quiet
    )
    failed = table[table["error"] != ""]
    for name, error in failed[["model", "error"]].drop_duplicates().itertuples(index=False):
        notice(f"{name} failed: {error}")
    markdown = as_markdown(table if len(failed) else table.drop(columns="error"))
    if output and output.suffix.lower() == ".md":
        with atomic(output) as stream:
            stream.write(f"{markdown}\n".encode())
    elif output:
        write_table(output, [table])
    if plot:
        write_picture(plot, afcec.plotting.plot_comparison(table))
    print(markdown)
    if len(failed) == len(table):
        raise ValueError("Every model failed.")


def _counts(text: str) -> list[int]:
    counts: list[int] = []
    for item in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,4})\s*(?:(?:-|\.\.|:)\s*(\d{1,4})\s*)?", item)
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]):
            raise ValueError(f"-k must list counts and ranges from 1 to 9999, such as 2,4-6; got {text!r}.")
        counts += range(int(match[1]), int(match[2] or match[1]) + 1)
    return sorted(set(counts))
