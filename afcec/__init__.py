"""Cluster points that lie along curves and surfaces: Active Function Cross-Entropy Clustering."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from afcec import datasets, testing
    from afcec.density import Component
    from afcec.estimators import AfCEC, Progress
    from afcec.family import FitError, FittedFunction, FunctionFamily, NonlinearFamily
    from afcec.plotting import plot
    from afcec.registry import get_family, list_families, register_family

__all__ = [
    "AfCEC",
    "Component",
    "FitError",
    "FittedFunction",
    "FunctionFamily",
    "NonlinearFamily",
    "Progress",
    "datasets",
    "get_family",
    "list_families",
    "plot",
    "register_family",
    "testing",
]

# Names load on first use, so that a plugin or `afcec --help` does not wait for numba and scikit-learn.
_HOMES = {
    "AfCEC": "estimators",
    "Component": "density",
    "FitError": "family",
    "FittedFunction": "family",
    "FunctionFamily": "family",
    "NonlinearFamily": "family",
    "Progress": "estimators",
    "get_family": "registry",
    "list_families": "registry",
    "plot": "plotting",
    "register_family": "registry",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("afcec")
    if name not in __all__:
        raise AttributeError(f"module 'afcec' has no attribute {name!r}")
    module = import_module(f"afcec.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
