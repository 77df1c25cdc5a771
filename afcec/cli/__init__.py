"""The ``afcec`` command."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)


@app.callback()
def _afcec() -> None:
    """Cluster points that lie along curves and surfaces."""


@app.command()
def fit(
    file: Path,
    n_clusters: Annotated[int, typer.Option("-k", "--n-clusters")] = 8,
    family: str = "quadratic",
    seed: int | None = None,
    labels: Path | None = None,
    plot: Path | None = None,
    as_json: Annotated[bool, typer.Option("--json")] = False,
) -> None:
    """Cluster the rows of a CSV file, and print each cluster's equation."""
    import pandas as pd

    import afcec

    table = pd.read_csv(file)
    model = afcec.AfCEC(n_clusters, family=family, random_state=seed).fit(table)
    if labels:
        table.assign(label=model.labels_).to_csv(labels, index=False)
    if plot:
        afcec.plot(model, table).figure.savefig(plot, dpi=150)  # type: ignore[union-attr]
    facts = {
        "n_samples": len(table),
        "n_features": model.n_features_in_,
        "n_clusters": model.n_clusters_,
        "cost": model.cost_,
        "log_likelihood": model.score(table) * len(table),
        "bic": model.bic(table),
        "path": model.path_,
    }
    print(json.dumps(facts) if as_json else model.summary())


def main() -> None:
    """Run the command, and turn a user's mistake into one message."""
    try:
        app()
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"afcec: {error}")
