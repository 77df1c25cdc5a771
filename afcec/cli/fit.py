"""``afcec fit``, in this process or on a Dask cluster."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from afcec._optional import require
from afcec.cli import options, outputs
from afcec.cli.families import is_equation
from afcec.cli.options import option
from afcec.cli.outputs import LABELS, PICTURES, check_outputs, notice, print_model
from afcec.cli.settings import FitSettings

_ROWS = 500_000


@contextmanager
def on_scheduler(address: str | None, data: Any) -> Iterator[tuple[Any, Any]]:
    """The points and weights of a data set: as they are, or sent to a cluster's workers."""
    if address is None:
        yield data.X, data.weights
        return
    distributed = require("distributed", "dask", "--scheduler")
    import dask.array
    import dask.dataframe
    import numpy as np

    from afcec._arrays import blocks

    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise ValueError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    sent = []  # The workers keep a block only while its future is held.

    def send(array: Any) -> Any:
        # Block by block, since the workers may not see this machine's files, nor it hold them in memory.
        parts = []
        for rows in blocks(len(array), _ROWS):
            sent.append(client.scatter(np.array(array[rows]), hash=False))
            parts.append(dask.array.from_delayed(sent[-1], array[rows].shape, float))
        return dask.array.concatenate(parts)

    with client:
        X = dask.dataframe.from_dask_array(send(data.X.to_numpy()), columns=data.names)
        yield X, None if data.weights is None else send(data.weights)


def fit(
    file: options.File,
    *,
    settings: FitSettings,
    seed: options.Seed = None,
    labels: options.LabelsOutput = None,
    project: options.Project = False,
    plot: Annotated[Path | None, option("Draw the clusters.", "OUT.png")] = None,
    animation: Annotated[Path | None, option("Film the convergence.", "OUT.gif")] = None,
    model: options.ModelOutput = None,
    include_data: options.IncludeData = False,
    parameters: options.ParametersOutput = None,
    estimate: options.Estimate = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    scheduler: Annotated[str | None, option("Fit on a dask.distributed cluster.", "ADDRESS")] = None,
    reading: options.Reading,
) -> None:
    """Cluster the points of a file, and print each cluster's equation.

    Unless you choose a family, the clusters are quadratic, or plainer if the points are few.

    \b
    Examples:
      afcec fit points.csv
      afcec fit points.csv -k 10 --family cubic --seed 0 --labels out.csv --plot out.png
      afcec fit waves.xlsx --columns time,height --expr "a*sin(w*x + p)"
      afcec fit rings.csv --expr "(x - a)^2 + (y - b)^2 = r^2" --noise
      afcec fit letter.png --plot strokes.png
      afcec fit scan.laz --where classification=14 --manifold-dim 1 --join --labels wires.laz
    """
    check_outputs(
        [file],
        labels=(labels, LABELS),
        parameters=(parameters, outputs.TABLES),
        plot=(plot, PICTURES),
        animation=(animation, [".gif"]),
        model=(model, None),
    )
    import afcec
    from afcec.cli.dataset import Dataset
    from afcec.estimators.parameters import seed as as_seed
    from afcec.io.writing import write_table

    data = Dataset(file, reading, quiet)
    # The film is of a second fit, so the seed is fixed for both.
    estimator = settings.build(data.names, data.has_names, as_seed(seed), not quiet)
    if project and not labels:
        raise ValueError("--project adds columns to the labels file, so it needs --labels.")
    outputs.require_projection(estimator, project)
    if (parameters or estimate) and not hasattr(estimator, "estimate"):
        raise ValueError(f"--parameters and --estimate do not apply to a {type(estimator).__name__}.")
    if animation and (data.weights is not None or "callback" not in estimator.get_params(deep=False)):
        raise ValueError("--animation cannot be combined with --weights, --join or --estimator acagmm.")
    if settings.expr and not any(is_equation(formula, data.names) for formula in settings.expr):
        notice("For one cluster to each curve, and its parameters with their errors, see `afcec regress`.")
    with on_scheduler(scheduler, data) as (X, weights):
        estimator.fit(X, sample_weight=weights)
        facts = _likelihood(estimator, X, weights) if as_json else {}
        # Files come first, so that a closed pipe cannot lose them.
        if model:
            afcec.save(estimator, model, include_data=include_data)
        if labels:
            measures = outputs.projection(estimator, data.X) if project else {}
            found = estimator.predict(data.X) if scheduler else estimator.labels_
            data.write(labels, **measures, label=found)
    if parameters:
        write_table(parameters, [estimator.parameters_])
    if plot:
        outputs.write_picture(plot, afcec.plot(estimator, data.to_draw))
    if animation:
        outputs.write_animation(animation, afcec.plotting.animate(estimator, data.X))
    print_model(estimator, as_json, estimate, **facts, n_samples=len(data.X))


def _likelihood(estimator: Any, X: Any, weights: Any) -> dict[str, float]:
    total, n = estimator._log_likelihood(estimator._table(X), weights)
    return {"log_likelihood": total, "bic": -2 * total + estimator.n_parameters_ * math.log(n)}
