"""Families in a model file: a registered name and its options, and any state taken from the data."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from afcec import registry
from afcec.family import Constant, FunctionFamily
from afcec.family.composition import Pair, Product, Sum

Codec = Callable[[Any], Any]


class MissingFamilyError(ValueError):
    """The file is sound, but its family is not to be had here."""


def describe(family: FunctionFamily, encode: Codec) -> dict[str, Any]:
    """What `rebuild` needs to make this family again."""
    if isinstance(family, Constant):
        return {"constant": True}
    if isinstance(family, Pair):
        return {family.sign: [describe(part, encode) for part in (family.left, family.right)]}
    # A family that exists has had its module imported, so no other plugin need be.
    for entry in sorted(registry.entries(), key=lambda entry: entry.module not in sys.modules):
        try:
            options = _options_for(entry, family)
        except (ImportError, ValueError, AttributeError):
            continue
        if options is not None:
            return {
                "name": entry.name,
                "from": entry.origin,
                "options": {k: encode(v) for k, v in options.items()},
            }
    raise ValueError(
        f"Cannot save the family {family!r}, since it has no name. Register it with afcec.register_family, "
        "or install it as a plugin. Its options must be attributes of the same names."
    )


def _options_for(entry: registry.Entry, family: FunctionFamily) -> dict[str, Any] | None:
    factory = entry.factory()
    if inspect.isclass(factory) and type(family) is not factory:
        return None
    options = {name: getattr(family, name) for name in entry.options}
    return options if type(family) is factory or entry.build(**options) == family else None


def rebuild(description: dict[str, Any], decode: Codec) -> FunctionFamily:
    """Make a family through the registry, which is the only way that a file can cause an import."""
    if "constant" in description:
        return Constant()
    for kind in Sum, Product:
        if kind.sign in description:
            return kind(*(rebuild(part, decode) for part in description[kind.sign]))
    name, origin = description["name"], description["from"]
    rivals = [entry for entry in registry.entries() if entry.name == name]
    if not rivals and name not in registry.list_families():
        remedy = "Call afcec.register_family first" if origin == registry.BY_HAND else f"Install {origin!r}"
        raise MissingFamilyError(f"it needs the family {name!r}, which is not installed. {remedy}.")
    entry = registry.find(f"{origin}:{name}" if len(rivals) > 1 else name)
    return entry.build(**{key: decode(value) for key, value in description["options"].items()})


def state_of(adapted: FunctionFamily, encode: Codec) -> dict[str, Any]:
    """The fields of a family that has been adapted to a cluster."""
    kind: Any = type(adapted)
    if not attrs.has(kind):
        raise ValueError(f"Cannot save {adapted!r}: what `adapt` returns must be an attrs class.")
    fields = {field.alias: getattr(adapted, field.name) for field in attrs.fields(kind) if field.init}
    return {
        name: state_of(value, encode) if isinstance(value, FunctionFamily) else encode(value)
        for name, value in fields.items()
    }


def with_state(family: FunctionFamily, n_axes: int, state: dict[str, Any], decode: Codec) -> FunctionFamily:
    """Undo `state_of`. The file names no class: adapting the family to any points shows which it is."""
    X = np.linspace(1, 2, 64 * n_axes).reshape(64, n_axes)
    template = family.adapt(X, np.ones(len(X))) if family.is_linear else family.fit(X, X[:, 0]).family
    return _filled(template, state, decode)  # type: ignore[no-any-return]


def _filled(template: Any, state: dict[str, Any], decode: Codec) -> Any:
    present = {
        field.alias: getattr(template, field.name) for field in attrs.fields(type(template)) if field.init
    }
    return type(template)(
        **{
            name: _filled(value, state[name], decode)
            if isinstance(value, FunctionFamily)
            else decode(state[name])
            for name, value in present.items()
        }
    )
