"""The scikit-learn faces of the engine."""

from afcec.estimators.acagmm import AcaGMM
from afcec.estimators.afcec import AfCEC
from afcec.estimators.cec import CEC
from afcec.estimators.manifold_clustering import ManifoldClustering
from afcec.estimators.progress import Progress
from afcec.estimators.regression.estimator import RegressionMixture

__all__ = ["CEC", "AcaGMM", "AfCEC", "ManifoldClustering", "Progress", "RegressionMixture"]
