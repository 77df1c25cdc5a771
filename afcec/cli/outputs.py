"""What a command gives: notices, and results that are checked first, and written whole or not at all."""

import json
import math
import os
import sys
import tempfile
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

from afcec._optional import require
from afcec.io.writing import atomic, ending_of, is_device

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")
TABLES = (".csv", ".tsv", ".txt", ".gz", ".parquet", "")
LABELS = (*TABLES, ".las", ".laz", ".ply")
_WRITERS = {".parquet": ["pyarrow"], ".las": ["laspy"], ".laz": ["laspy", "lazrs"], ".ply": ["plyfile"]}


class Unbreakable:
    """A stream for notices and progress, whose reader may go away without stopping the work."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with suppress(BrokenPipeError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with suppress(BrokenPipeError):
            self._stream.flush()


def notice(message: object) -> None:
    """Tell the user something that is not a result."""
    text = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(message))
    print(f"afcec: {text}", file=sys.stderr, flush=True)


def check_outputs(
    inputs: Collection[str | Path], **outputs: tuple[Path | None, Collection[str] | None]
) -> None:
    """Refuse paths that cannot be written, or would replace an input. Each comes with its allowed endings."""
    taken = {f"the input {source}": Path(source) for source in inputs if source != "-"}
    for keyword, (path, endings) in outputs.items():
        if path is None:
            continue
        name, problem = keyword.replace("_", "-"), _problem_with(path, endings, taken)
        if problem:
            raise ValueError(f"Cannot write --{name} {path}: {problem}")
        if endings is PICTURES or path.suffix.lower() == ".gif":
            require("matplotlib", "plot", f"--{name}")
        for package in _WRITERS.get(ending_of(path), ()) if endings else ():
            require(package, "formats", f"Writing {path.name}")
        taken[f"--{name}"] = path


def _problem_with(path: Path, endings: Collection[str] | None, taken: dict[str, Path]) -> str | None:
    target = path.resolve()
    for name, other in taken.items():
        if target == other.resolve() or (target.exists() and other.exists() and target.samefile(other)):
            return f"it is the same file as {name}. Choose another name."
        if other.is_dir() and target.is_relative_to(other.resolve()):
            return f"it is in the folder that is {name}. Choose another folder."
    if target.is_dir():
        return "it is a folder. Give a file name."
    if not target.parent.is_dir():
        return f"the folder {path.parent} does not exist."
    ending = ending_of(path) if ending_of(path) in _WRITERS else path.suffix.lower()
    if endings is not None and ending not in endings:
        return f"its name must end in one of {', '.join(filter(None, endings))}."
    if ending in (".las", ".laz") and path.suffix.lower() == ".gz":
        return "LAS cannot be gzipped as it is written. Its compressed form ends in .laz."
    is_folder_closed = not is_device(path) and not os.access(target.parent, os.W_OK)
    if is_folder_closed or (path.exists() and not os.access(path, os.W_OK)):
        return "permission is denied."
    return None


def write_picture(path: Path, axes: Any) -> None:
    """Save the figure that some axes are in."""
    import numpy as np
    from matplotlib import pyplot

    figure = np.ravel(axes)[0].figure
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=200, bbox_inches="tight", pad_inches=0.25)
    pyplot.close(figure)


def write_animation(path: Path, animation: Any) -> None:
    """Save an animation as a GIF."""
    with tempfile.TemporaryDirectory() as folder, atomic(path) as file:
        draft = Path(folder, "fit.gif")  # matplotlib writes only to a name.
        animation.save(draft, writer="pillow", dpi=90)
        file.write(draft.read_bytes())


def require_projection(model: Any, is_wanted: bool) -> None:
    """Refuse --project for a model whose clusters are not manifolds."""
    if is_wanted and not hasattr(model, "project"):
        raise ValueError(f"--project does not apply to a {type(model).__name__}.")


def projection(model: Any, X: Any) -> dict[str, Any]:
    """The columns that --project adds."""
    table = model.project(X).drop(columns="cluster")
    coordinates = table.columns[2 : 2 + model.n_features_in_]
    return {f"nearest_{name}" if name in coordinates else name: table[name].to_numpy() for name in table}


def print_model(model: Any, as_json: bool, expressions: list[str] | None = None, **facts: Any) -> None:
    """Print a model's table and any derived quantities, or else one JSON object with these facts too."""
    derived = {text: model.estimate(text) for text in expressions or ()}
    if as_json:
        if derived:
            facts["estimates"] = {text: own.to_dict("records") for text, own in derived.items()}
        print(json.dumps(_finite(facts | model._facts())))
        return
    print(model.summary())
    for text, table in derived.items():
        print(f"\n{text}\n{table.to_string(index=False, float_format='{:.5g}'.format)}")


def _finite(value: Any) -> Any:
    """JSON has no infinity, so that becomes null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
