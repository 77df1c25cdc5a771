"""Cluster points that lie along curves and surfaces: Active Function Cross-Entropy Clustering."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from afcec import datasets, plotting, testing
    from afcec.comparison import compare
    from afcec.density import (
        Component,
        FixedCovariance,
        FixedEigenvalues,
        FixedMean,
        FixedRadius,
        GaussianComponent,
        ParabolicComponent,
    )
    from afcec.estimators import CEC, AcaGMM, AfCEC, ManifoldClustering, Progress
    from afcec.family import FitError, FittedFunction, FunctionFamily, NonlinearFamily
    from afcec.io.models import load, save
    from afcec.io.reading import read_points
    from afcec.plotting import plot
    from afcec.registry import get_family, list_families, register_family

__all__ = [
    "CEC",
    "AcaGMM",
    "AfCEC",
    "Component",
    "FitError",
    "FittedFunction",
    "FixedCovariance",
    "FixedEigenvalues",
    "FixedMean",
    "FixedRadius",
    "FunctionFamily",
    "GaussianComponent",
    "ManifoldClustering",
    "NonlinearFamily",
    "ParabolicComponent",
    "Progress",
    "compare",
    "datasets",
    "get_family",
    "list_families",
    "load",
    "plot",
    "plotting",
    "read_points",
    "register_family",
    "save",
    "testing",
]

# Names load on first use, so that a plugin or `afcec --help` does not wait for numba and scikit-learn.
_NAMES_BY_MODULE = {
    "comparison": ["compare"],
    "density": [
        "Component",
        "FixedCovariance",
        "FixedEigenvalues",
        "FixedMean",
        "FixedRadius",
        "GaussianComponent",
        "ParabolicComponent",
    ],
    "estimators": ["CEC", "AcaGMM", "AfCEC", "Progress", "ManifoldClustering"],
    "family": ["FitError", "FittedFunction", "FunctionFamily", "NonlinearFamily"],
    "plotting": ["plot"],
    "registry": ["get_family", "list_families", "register_family"],
    "io.reading": ["read_points"],
    "io.models": ["load", "save"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("afcec")
    if name not in __all__:
        raise AttributeError(f"module 'afcec' has no attribute {name!r}")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"afcec.{module}"), name))
    return import_module(f"afcec.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
