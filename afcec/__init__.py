"""Cluster points that lie along curves and surfaces: Active Function Cross-Entropy Clustering."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from afcec import datasets, plotting, testing
    from afcec.comparison import compare
    from afcec.density import (
        Component,
        Density,
        ErrorLaw,
        FixedCovariance,
        FixedEigenvalues,
        FixedMean,
        FixedRadius,
        GaussianComponent,
        ManifoldFamily,
        ParabolicComponent,
        RegressionComponent,
    )
    from afcec.estimators.acagmm import AcaGMM
    from afcec.estimators.afcec import AfCEC
    from afcec.estimators.cec import CEC
    from afcec.estimators.manifold_clustering import ManifoldClustering
    from afcec.estimators.progress import Progress
    from afcec.estimators.regression.estimator import RegressionMixture
    from afcec.family import FitError, FittedFunction, FunctionFamily, NonlinearFamily, solve_least_squares
    from afcec.implicit import DistanceFamily, ImplicitComponent
    from afcec.io.reading import read_points
    from afcec.plotting import plot
    from afcec.registry import get_family, list_families, register_family, register_law
    from afcec.saving.models import load, save

__all__ = [
    "CEC",
    "AcaGMM",
    "AfCEC",
    "Component",
    "Density",
    "DistanceFamily",
    "ErrorLaw",
    "FitError",
    "FittedFunction",
    "FixedCovariance",
    "FixedEigenvalues",
    "FixedMean",
    "FixedRadius",
    "FunctionFamily",
    "GaussianComponent",
    "ImplicitComponent",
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
    "register_law",
    "save",
    "solve_least_squares",
    "testing",
]

# Names load on first use, so that a plugin or `afcec --help` does not wait for numba and scikit-learn.
# Those that are not listed here come from `family` or `density`.
_MODULES = {
    "AcaGMM": "estimators.acagmm",
    "AfCEC": "estimators.afcec",
    "CEC": "estimators.cec",
    "ManifoldClustering": "estimators.manifold_clustering",
    "Progress": "estimators.progress",
    "RegressionMixture": "estimators.regression.estimator",
    "compare": "comparison",
    "plot": "plotting",
    "read_points": "io.reading",
    **dict.fromkeys(["get_family", "list_families", "register_family", "register_law"], "registry"),
    **dict.fromkeys(["DistanceFamily", "ImplicitComponent"], "implicit"),
    **dict.fromkeys(["load", "save"], "saving.models"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("afcec")
    if name not in __all__:
        raise AttributeError(f"module 'afcec' has no attribute {name!r}")
    if name in ("datasets", "plotting", "testing"):
        return import_module(f"afcec.{name}")
    module = import_module(f"afcec.{_MODULES.get(name, 'family')}")
    globals()[name] = getattr(module if hasattr(module, name) else import_module("afcec.density"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
