"""Running a command on a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from afcec._optional import require
from afcec.cli.options import option

SchedulerOption = Annotated[str | None, option("Fit on a dask.distributed cluster.", "ADDRESS")]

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
