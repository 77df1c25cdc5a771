"""The scikit-learn faces of the engine."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from afcec.estimators.acagmm import AcaGMM
from afcec.estimators.afcec import AfCEC
from afcec.estimators.cec import CEC
from afcec.estimators.progress import Progress

if TYPE_CHECKING:
    from afcec.estimators.manifold_clustering import ManifoldClustering
    from afcec.estimators.regression.estimator import RegressionMixture

__all__ = ["CEC", "AcaGMM", "AfCEC", "ManifoldClustering", "Progress", "RegressionMixture"]

# These bring whole packages with them, which a plain fit should not wait for.
_LAZY = {"ManifoldClustering": "manifold_clustering", "RegressionMixture": "regression.estimator"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
