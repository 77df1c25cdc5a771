"""The scikit-learn faces of the engine."""

from afcec.estimators.afcec import AfCEC

__all__ = ["AfCEC"]
