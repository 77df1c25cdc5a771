"""``afcec fit``."""

import json
from pathlib import Path
from typing import Annotated

import typer

from afcec.cli.families import ExprOption, FamilyOption, OptionOption, build_families
from afcec.cli.notices import compiling_notice


def fit(
    file: Path,
    n_clusters: Annotated[int | None, typer.Option("-k", "--n-clusters")] = None,
    family: FamilyOption = None,
    expr: ExprOption = None,
    option: OptionOption = None,
    seed: int | None = None,
    labels: Path | None = None,
    plot: Path | None = None,
    as_json: Annotated[bool, typer.Option("--json")] = False,
) -> None:
    """Cluster the rows of a CSV file, and print each cluster's equation."""
    import pandas as pd

    import afcec

    table = pd.read_csv(file)
    model = afcec.AfCEC(n_clusters or "auto", family=build_families(family, expr, option), random_state=seed)
    with compiling_notice():
        model.fit(table)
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
