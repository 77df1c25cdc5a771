"""Families and laws in a model file: a registered name and its options, and any state taken from the data."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from afcec import registry
from afcec.density.base import fields_of
from afcec.family import Constant, FunctionFamily
from afcec.family.base import Plugin
from afcec.family.composition import Pair, Product, Sum
from afcec.family.links import Linked

Codec = Callable[[Any], Any]


class MissingFamilyError(ValueError):
    """The file is sound, but its family or law is not to be had here."""


def describe(family: Plugin, encode: Codec, kind: registry.Kind = registry.FAMILIES) -> dict[str, Any]:
    """What `rebuild` needs to make this family or law again."""
    if isinstance(family, Constant):
        return {"constant": True}
    if isinstance(family, Linked):
        return {"link": family.link, "top": family.top, "linear": describe(family.linear, encode)}
    revision = _revision_entry(family)
    if isinstance(family, Pair):
        return {family.sign: [describe(part, encode) for part in (family.left, family.right)], **revision}
    # A family that exists has had its module imported, so no other plugin need be.
    for entry in sorted(registry.entries(kind), key=lambda entry: entry.module not in sys.modules):
        try:
            options = _options_for(entry, family)
        except (ImportError, ValueError, AttributeError):
            continue
        if options is not None:
            encoded = {name: encode(value) for name, value in options.items()}
            return {"name": entry.name, "from": entry.origin, "options": encoded, **revision}
    raise ValueError(
        f"Cannot save the {kind.noun} {family!r}, since it has no name. Register it with "
        f"afcec.{kind.by_hand}, or install it as a plugin. Its options must be attributes of the same names."
    )


def _options_for(entry: registry.Entry, family: Plugin) -> dict[str, Any] | None:
    factory = entry.factory()
    if inspect.isclass(factory) and type(family) is not factory:
        return None
    options = {name: getattr(family, name) for name in entry.options}
    return options if type(family) is factory or entry.build(**options) == family else None


def rebuild(description: dict[str, Any], decode: Codec, kind: registry.Kind = registry.FAMILIES) -> Any:
    """Make one through the registry, which is the only way that a file can cause an import."""
    if "constant" in description:
        return Constant()
    if "link" in description:
        return Linked(rebuild(description["linear"], decode), description["link"], description["top"])
    for pair in Sum, Product:
        if pair.sign in description:
            return pair(*(rebuild(part, decode) for part in description[pair.sign]))
    name, origin = description["name"], description["from"]
    rivals = [entry for entry in registry.entries(kind) if entry.name == name]
    if not rivals and name not in registry.names(kind):
        remedy = f"Call afcec.{origin} first" if origin == kind.by_hand else f"Install {origin!r}"
        raise MissingFamilyError(f"it needs the {kind.noun} {name!r}, which is not installed. {remedy}.")
    entry = registry.find(f"{origin}:{name}" if len(rivals) > 1 else name, kind)
    options, factory = {key: decode(value) for key, value in description["options"].items()}, entry.factory()
    if revision_of(description) < getattr(factory, "saved_revision", 1):  # A factory may be a plain function.
        options = factory.upgrade_options(options, revision_of(description))  # type: ignore[attr-defined]
    family = entry.build(**options)
    if revision_of(description) > family.saved_revision:
        raise MissingFamilyError(f"it needs a newer release of the {entry}. Upgrade {origin!r}.")
    return family


def _revision_entry(family: Plugin) -> dict[str, Any]:
    return {"saved_revision": family.saved_revision} if family.saved_revision > 1 else {}


def revision_of(description: dict[str, Any]) -> int:
    """The `saved_revision` that a family had when it was described."""
    return int(description.get("saved_revision", 1))


def state_of(adapted: FunctionFamily, encode: Codec) -> dict[str, Any]:
    """The fields of a family that has been adapted to a cluster."""
    if not attrs.has(type(adapted)):
        raise ValueError(f"Cannot save {adapted!r}: what `adapt` returns must be an attrs class.")
    return _revision_entry(adapted) | {
        name: state_of(value, encode) if isinstance(value, FunctionFamily) else encode(value)
        for name, value in fields_of(adapted).items()
    }


def with_state(family: FunctionFamily, n_axes: int, state: dict[str, Any], decode: Codec) -> FunctionFamily:
    """Undo `state_of`. The file names no class: adapting the family to any points shows which it is."""
    X = np.linspace(1, 2, 64 * n_axes).reshape(64, n_axes)
    template = family.adapt(X, np.ones(len(X))) if family.is_linear else family.rough_fit(X, X[:, 0]).family
    return _filled(template, state, decode)  # type: ignore[no-any-return]


def _filled(template: Any, state: dict[str, Any], decode: Codec) -> Any:
    kind, fields = type(template), {}
    for name, value in fields_of(template).items():
        if isinstance(value, FunctionFamily):
            fields[name] = _filled(value, state[name], decode)
        elif name in state or revision_of(state) == kind.saved_revision:
            fields[name] = decode(state[name])
    if revision_of(state) < kind.saved_revision:
        fields = kind.upgrade_options(fields, revision_of(state))
    return kind(**fields)
