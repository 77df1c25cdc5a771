"""The scikit-learn faces of the engine."""

from afcec.estimators.afcec import AfCEC
from afcec.estimators.progress import Progress

__all__ = ["AfCEC", "Progress"]
