"""Values to and from JSON. Only the types listed here can come out of a file."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from afcec import registry
from afcec._notes import Note
from afcec.density import Component, Density, FlooredGaussian, ParabolicComponent
from afcec.density.base import fields_of
from afcec.density.component import Frame
from afcec.density.covariance import FIXED_MODELS, FREE_MODELS, GaussianComponent
from afcec.density.law import ErrorLaw
from afcec.density.mixture import Gate
from afcec.density.uncertainty import Uncertainty
from afcec.density.uniform import Uniform
from afcec.engine.fits.stream import Reservoir, Stream
from afcec.estimators.lines import Line
from afcec.family import Family, FittedFunction, FunctionFamily
from afcec.family.base import signature
from afcec.family.contract import stacked
from afcec.family.least_squares import Moments
from afcec.manifolds.splines import SplineCurve
from afcec.manifolds.tubes import Tube
from afcec.regression.component import RegressionComponent, UniformResponse
from afcec.regression.correlated import CorrelatedErrors, errors_for
from afcec.regression.counts import CountErrors
from afcec.regression.effects import Effects
from afcec.regression.errors import Errors
from afcec.regression.observations import ObservationModel
from afcec.saving import families

# These names, and the names of these classes' fields, are part of the file format.
_RECORDS: dict[str, Any] = {
    "bent": Component,
    "gaussian": FlooredGaussian,
    "gaussian_component": GaussianComponent,
    "parabolic": ParabolicComponent,
    "frame": Frame,
    "uniform": Uniform,
    "uniform_response": UniformResponse,
    "regression": RegressionComponent,
    "uncertainty": Uncertainty,
    "errors": Errors,
    "correlated_errors": CorrelatedErrors,
    "count_errors": CountErrors,
    "recording": ObservationModel,
    "effects": Effects,
    "gate": Gate,
    "stream": Stream,
    "reservoir": Reservoir,
    "tally": Moments,
    "note": Note,
    "tube": Tube,
    "spline": SplineCurve,
    "line": Line,
    **{name: type(model) for name, model in FREE_MODELS.items()},
    **FIXED_MODELS,
}
_TAGS = {kind: tag for tag, kind in _RECORDS.items()}
_NUMBERS = "coefficients", "intercept", "n_parameters"
_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool", "O": "object", "U": "object"}


def encode(value: Any, makers: Sequence[Family] = ()) -> Any:
    """A tuple becomes a JSON array, and whatever JSON lacks an object with a "type".

    A plugin's density is written with the one of `makers` that fits it.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    if isinstance(value, Note):
        return {"type": "note", **{name: encode(field) for name, field in vars(value).items()}}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return [encode(item, makers) for item in value]
    if isinstance(value, list):
        return {"type": "list", "items": encode(tuple(value))}
    if isinstance(value, dict):
        return {"type": "dict", "items": encode(tuple(value.items()))}
    if isinstance(value, Family):
        return {"type": "family", **families.describe(value, encode)}
    if isinstance(value, ErrorLaw):
        return {"type": "law", **families.describe(value, encode, registry.LAWS)}
    if type(value) in _TAGS:
        return {"type": _TAGS[type(value)], **_fields(value)}
    if isinstance(value, Density):
        return {"type": "density", **_encode_density(value, makers)}
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype.kind in _DTYPES:
        flat = array.ravel().tolist()
        is_plain = array.dtype.kind in "iub" or (array.dtype.kind == "f" and np.isfinite(array).all())
        values = flat if is_plain else encode(tuple(flat))
        return {"type": "array", "dtype": _DTYPES[array.dtype.kind], "shape": array.shape, "values": values}
    raise ValueError(
        f"Cannot save {value!r}: a model file holds only numbers, text, and arrays and lists of them."
    )


def _fields(record: Any) -> dict[str, Any]:
    return {
        name: _encode_function(value, record.family) if isinstance(value, FittedFunction) else encode(value)
        for name, value in fields_of(record).items()
    }


def _encode_density(density: Density, makers: Sequence[Family]) -> dict[str, Any]:
    name = type(density).__name__
    maker = next((family for family in makers if type(density) in _densities_of(family)), None)
    if maker is None:
        raise ValueError(f"Cannot save a {name}: it is not the `density` of any family of the model's.")
    if not (attrs.has(type(density)) or dataclasses.is_dataclass(density)):
        raise ValueError(f"Cannot save a {name}: a density must be an attrs class or a dataclass.")
    return {"family": encode(maker), "fields": _fields(density)}


def _densities_of(family: Family) -> list[Any]:
    return [getattr(family, "density", None), *getattr(family, "former_densities", ())]


def _decode_density(family: Family, fields: dict[str, Any]) -> Any:
    """Its class comes from a registered family, and never from a name in the file."""
    kinds = _densities_of(family)
    suitable = (kind for kind in kinds if fields.keys() <= signature(kind).parameters.keys())
    return next(suitable, kinds[0])(**fields)


def _encode_function(function: FittedFunction, family: FunctionFamily) -> dict[str, Any]:
    state = None if function.family == family else families.state_of(function.family, encode)
    return {"state": state} | {name: encode(getattr(function, name)) for name in _NUMBERS}


def decode(data: Any) -> Any:
    """Undo `encode`. Damage raises any kind of error, which the caller explains."""
    if isinstance(data, list):
        return tuple(map(decode, data))
    if not isinstance(data, dict):
        return data
    match data["type"]:
        case "float":
            return float(data["value"])
        case "list":
            return list(decode(data["items"]))
        case "dict":
            return dict(decode(data["items"]))
        case "family":
            return families.rebuild(data, decode)
        case "law":
            return families.rebuild(data, decode, registry.LAWS)
        case "gaussian_errors" | "student_errors" | "relative_errors" as tag:  # Those of version 2.
            law = registry.find(f"afcec:{tag.partition('_')[0]}", registry.LAWS).build()
            return errors_for(law, decode(data["least"]))
        case "density":
            fields = {name: decode(value) for name, value in data["fields"].items()}
            return _decode_density(decode(data["family"]), fields)
        case "array":
            dtype = {name: name for name in _DTYPES.values()}[data["dtype"]]
            values = data["values"] if dtype == "int64" else decode(data["values"])
            return np.array(values, dtype).reshape(data["shape"])
        case tag:
            fields = {name: decode(value) for name, value in data.items() if name not in ("type", "function")}
            if "function" in data:
                n_axes = len(fields["feature_names"]) - len(fields["dependent_axes"])
                fields["function"] = _decode_function(data["function"], fields["family"], n_axes)
                if (revision := families.revision_of(data["family"])) < fields["family"].saved_revision:
                    fields["function"] = _upgraded(fields["function"], revision)
            return _RECORDS[tag](**fields)


def _decode_function(data: dict[str, Any], family: FunctionFamily, n_axes: int) -> FittedFunction:
    if data["state"] is not None:
        family = families.with_state(family, n_axes, data["state"], decode)
    numbers = {name: decode(data[name]) for name in _NUMBERS}
    return FittedFunction(family, **numbers, n_axes=n_axes)


def _upgraded(function: FittedFunction, revision: int) -> FittedFunction:
    outputs = [function.family.upgrade_function(output, revision) for output in function.outputs]
    return stacked(outputs) if function.intercept.ndim else outputs[0]
