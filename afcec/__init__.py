"""Cluster points that lie along curves and surfaces: Active Function Cross-Entropy Clustering."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from afcec import datasets, plotting, testing
    from afcec.comparison import compare
    from afcec.density import (
        Component,
        Density,
        FixedCovariance,
        FixedEigenvalues,
        FixedMean,
        FixedRadius,
        GaussianComponent,
        ManifoldFamily,
        ParabolicComponent,
        RegressionComponent,
    )
    from afcec.estimators import CEC, AcaGMM, AfCEC, ManifoldClustering, Progress, RegressionMixture
    from afcec.family import FitError, FittedFunction, FunctionFamily, NonlinearFamily, solve_least_squares
    from afcec.io.reading import read_points
    from afcec.plotting import plot
    from afcec.registry import get_family, list_families, register_family
    from afcec.saving.models import load, save

__all__ = [
    "CEC",
    "AcaGMM",
    "AfCEC",
    "Component",
    "Density",
    "FitError",
    "FittedFunction",
    "FixedCovariance",
    "FixedEigenvalues",
    "FixedMean",
    "FixedRadius",
    "FunctionFamily",
    "GaussianComponent",
    "ManifoldClustering",
    "ManifoldFamily",
    "NonlinearFamily",
    "ParabolicComponent",
    "Progress",
    "RegressionComponent",
    "RegressionMixture",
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
    "solve_least_squares",
    "testing",
]

# Names load on first use, so that a plugin or `afcec --help` does not wait for numba and scikit-learn.
# Each is looked for in these modules, the lightest first.
_MODULES = "family", "density", "registry", "estimators"
_ELSEWHERE = {
    "compare": "comparison",
    "plot": "plotting",
    "read_points": "io.reading",
    "load": "saving.models",
    "save": "saving.models",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("afcec")
    if name not in __all__:
        raise AttributeError(f"module 'afcec' has no attribute {name!r}")
    if name in ("datasets", "plotting", "testing"):
        return import_module(f"afcec.{name}")
    modules = (
        import_module(f"afcec.{module}")
        for module in ([_ELSEWHERE[name]] if name in _ELSEWHERE else _MODULES)
    )
    return globals().setdefault(
        name, next(getattr(module, name) for module in modules if hasattr(module, name))
    )


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
