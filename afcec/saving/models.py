"""Saving and loading fitted models, as JSON. The format is described in docs/saved-models.md."""

import json
import os
import re
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from afcec.density.base import MappedNormal, fields_of
from afcec.density.uncertainty import Uncertainty
from afcec.estimators import parameters
from afcec.estimators.acagmm import AcaGMM
from afcec.estimators.afcec import AfCEC
from afcec.estimators.cec import CEC
from afcec.estimators.inputs import feature_names
from afcec.family.base import Plugin
from afcec.io.writing import atomic
from afcec.manifolds.estimator import ManifoldClustering
from afcec.regression.component import RegressionComponent, UniformResponse
from afcec.regression.estimator import RegressionMixture
from afcec.saving.codec import decode, encode
from afcec.saving.families import MissingFamilyError
from afcec.saving.migrations import migrate, migrate_settings
from afcec.saving.privacy import without_data

FORMAT, VERSION = "afcec-model", 4
MAX_BYTES = 256 * 2**20
MAX_DEPTH = 64
MAX_LABELS = 20_000_000
MAX_GROUP_CELLS = 4_000_000

_CHUNK = 2**18
_ESTIMATORS = {kind.__name__: kind for kind in (AfCEC, CEC, AcaGMM, ManifoldClustering, RegressionMixture)}
_ATTRIBUTE = re.compile(r"[a-z][a-z_]*_")


def save(model: Any, path: str | os.PathLike[str], *, include_data: bool = False) -> None:
    """Write a fitted model as JSON. An earlier file stays whole until the new one is complete.

    Parameters
    ----------
    model : fitted estimator of this package
        Its families must have names: installed, or given by `register_family`.
    path : path
    include_data : bool, default=False
        Whether to keep `group_parameters_`, and the rows that a stream has sampled. Otherwise the file holds
        no row, and no group's name or estimates.
    """
    if isinstance(model, str | os.PathLike):
        raise ValueError("The model comes first: save(model, path).")
    check_is_fitted(model, "n_clusters_" if type(model) in _ESTIMATORS.values() else None)
    document = {"format": FORMAT, "version": VERSION, **_describe(model, include_data)}
    text = json.dumps(document, allow_nan=False).encode()
    _parse(text, "the model")  # A file that would not load is worse than none.
    with atomic(path) as file:
        file.write(text + b"\n")


def load(path: str | os.PathLike[str]) -> Any:
    """Read the fitted estimator that `save` wrote. Nothing in the file is unpickled or evaluated.

    Raises
    ------
    ValueError
        If the file is damaged, is from a newer release, or needs a family that is not installed.
    """
    with Path(path).open("rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise ValueError(f"Cannot load {os.fspath(path)}: it is past the limit of {MAX_BYTES >> 20} MB.")
        # One read of the limit's size would reserve that much memory. A pipe has no size to go by.
        chunks = islice(iter(lambda: file.read(_CHUNK), b""), MAX_BYTES // _CHUNK + 1)
        return _parse(b"".join(chunks), os.fspath(path))


def _describe(model: Any, include_data: bool) -> dict[str, Any]:
    kind = type(model)
    if kind not in _ESTIMATORS.values():
        raise ValueError(f"Cannot save a {kind.__name__}. The estimators are: {', '.join(_ESTIMATORS)}.")
    settings = model.get_params(deep=False)
    for name, value in settings.items():
        # A function cannot be saved, and neither can a generator's future.
        if name == "callback" or hasattr(value, "standard_normal"):
            settings[name] = None
    is_named = "family" in settings and not parameters.is_auto(settings["family"])
    makers = parameters.families(settings["family"]) if is_named else []
    if callable(settings.get("family")):  # A plain function is saved as the family that it stands for.
        settings["family"] = makers[0]
    fitted = {name: value for name, value in vars(model).items() if _ATTRIBUTE.fullmatch(name)}
    fitted = fitted if include_data else without_data(model, fitted)
    if not isinstance(labels := fitted.get("labels_"), np.ndarray) or len(labels) > MAX_LABELS:
        fitted.pop("labels_", None)
    if sum(map(len, (fitted.get("group_columns_") or {}).values())) > MAX_GROUP_CELLS:
        fitted["group_columns_"] = None

    def encoded(values: dict[str, Any]) -> dict[str, Any]:
        nested = {name: _describe(v, include_data) for name, v in values.items() if hasattr(v, "get_params")}
        return {name: nested.get(name) or encode(value, makers) for name, value in values.items()}

    return {"estimator": kind.__name__, "parameters": encoded(settings), "fitted": encoded(fitted)}


def _parse(text: bytes, where: str) -> Any:
    def refusal(problem: str) -> ValueError:
        return ValueError(f"Cannot load {where}: {problem}")

    if len(text) > MAX_BYTES:
        raise refusal(f"it is past the limit of {MAX_BYTES >> 20} MB.")
    if _depth(text) > MAX_DEPTH:
        raise refusal(f"it is nested past the limit of {MAX_DEPTH} levels.")
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise refusal(f"it is truncated, or not a JSON model file ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise refusal("it is not an afcec model file.")
    if type(version := document.get("version")) is not int or version < 1:
        raise refusal("it is damaged: it has no format version.")
    if version > VERSION:
        raise refusal(
            f"its format version, {version}, is newer than this release reads ({VERSION}). Upgrade afcec."
        )
    try:
        model = _build(document)
        migrate(model, version)
        _check(model)
    except (MissingFamilyError, ImportError) as error:
        raise refusal(str(error)) from None
    except Exception as error:  # A damaged value can fail anywhere, a plugin's code included.
        raise refusal(f"it is damaged ({type(error).__name__}: {error}).") from error
    return model


def _depth(text: bytes) -> int:
    bare = re.sub(rb'"[^"]*"', b"", text.replace(b"\\\\", b"").replace(b'\\"', b""))
    brackets = np.frombuffer(bare.translate(None, bytes(set(range(256)) - set(b"[]{}"))), np.uint8)
    # The opening brackets, and only they, have their second bit set.
    return int(((brackets & 2).astype(np.int8) - 1).cumsum(dtype=np.int32).max(initial=0))


def _build(document: dict[str, Any]) -> Any:
    def decoded(value: Any) -> Any:
        return _build(value) if isinstance(value, dict) and "estimator" in value else decode(value)

    settings = {name: decoded(value) for name, value in document["parameters"].items()}
    migrate_settings(document["estimator"], settings)
    model = _ESTIMATORS[document["estimator"]](**settings)
    for name, value in document["fitted"].items():
        if not _ATTRIBUTE.fullmatch(name) or hasattr(type(model), name):
            raise KeyError(name)
        setattr(model, name, decoded(value))
    return model


def _check(model: Any) -> None:
    """Try the model out, so that damage shows now and not as a wrong answer later."""
    if isinstance(model, ManifoldClustering):
        _check_joins(model)
        _require(feature_names(model) == feature_names(model.pieces_), "the column names disagree")
        model = model.pieces_
    mixture = model._mixture
    _require(model.n_features_in_ < 10_000, "the column names disagree")
    _require(len(feature_names(model)) == model.n_features_in_, "the column names disagree")
    names = [*getattr(model, "feature_names_in_", ()), *model._columns]
    _require(all(isinstance(name, str) for name in names), "a column name is not text")
    shares = mixture.weights
    _require(shares.min() >= 0 and abs(shares.sum() - 1) < 1e-9, "the weights must sum to 1")
    k, figures = model.n_clusters_, [model.cost_, model.n_parameters_, mixture.n_parameters]
    _require(k == len(model.components_) == len(model.weights_), "the clusters are miscounted")
    _require(np.isfinite(figures).all(), "a figure is not finite")
    for component in mixture.components:
        with np.errstate(all="ignore"):
            _check_density(component, model._columns)
    known = model._recording.known if isinstance(model, RegressionMixture) else ()
    probes = np.hstack([np.zeros((2, len(model._columns))), np.ones((2, len(known)))])
    _require(np.isfinite(mixture.probabilities(probes)).all(), "a density is invalid")
    parameters.n_threads(model.n_jobs)
    with np.errstate(over="raise"):
        model.summary()


def _check_density(density: Any, names: tuple[str, ...]) -> None:
    points = np.linspace(-1, 1, 9 * len(names)).reshape(9, -1)
    if isinstance(density, MappedNormal | RegressionComponent):
        _require(density.feature_names == names, "the column names disagree")
        _require(_is_finite(density) or not getattr(density, "_is_fitted", True), "a number is not finite")
    if isinstance(density, RegressionComponent):
        is_valid = np.shape(density.band(density._extent))[1] == 2
    elif isinstance(density, UniformResponse):
        is_valid = np.isfinite(density.log_volume)
    elif isinstance(density, MappedNormal):
        own = density.from_standard(points)
        is_valid = np.isfinite(density.log_density(own[np.isfinite(own).all(axis=1)])).all()
    else:  # Nothing says where a plugin's points lie, but its density must be a number somewhere.
        log_density = density.log_density(points)
        is_valid = log_density.shape == (9,) and (log_density < np.inf).any() and density.n_parameters >= 0
    _require(is_valid, "a density is invalid")


def _check_joins(model: ManifoldClustering) -> None:
    k, labels = model.pieces_.n_clusters_, model.piece_labels_
    _require(labels.shape == model.reach_.shape == (k,), "the pieces are miscounted")
    _require(len(model.landmarks_) == k, "the pieces are miscounted")
    expected = set(range(min(model.n_clusters_, k + 1)))
    _require(labels.dtype.kind == "i" and set(labels) == expected, "the manifolds are miscounted")
    _require(model.units_.shape == (model.n_features_in_,) and (model.units_ >= 1).all(), "a unit is invalid")
    for points in model.landmarks_:
        _require(len(points) and points.shape[1:] == (model.n_features_in_,), "a piece has no place")
        _require(np.abs(points).max() < 1e100, "a number is not finite")
    _require(model.tolerance_ is None or 0 < model.tolerance_ < np.inf, "the tolerance is invalid")
    for tube, pieces in zip(model.tubes_, model.tube_pieces_, strict=True):
        shapes = {own.shape for own in (pieces, tube.stations, tube.rates, tube.variances)}
        is_whole = len(shapes) == 1 and pieces.dtype.kind == "i" and set(pieces) <= set(range(k))
        _require(is_whole and tube.line.vertices.shape[1:] == (model.n_features_in_,), "a curve is invalid")
        sizes = [tube.count, tube.line.length, *tube.rates, *tube.variances]
        _require(_is_finite(tube) and all(0 < size < 1e200 for size in sizes), "a curve is invalid")


def _is_finite(value: Any) -> bool:
    if isinstance(value, Uncertainty):  # An error may well be infinite.
        return bool((value.std_errors >= 0).all())
    if (fields := fields_of(value)) and not isinstance(value, Plugin):
        return all(map(_is_finite, fields.values()))
    return bool(np.isfinite(value).all()) if isinstance(value, np.ndarray | float) else True


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise ValueError(problem)
