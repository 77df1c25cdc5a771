"""The models: Gaussians, plain or bent, and mixtures of them."""

from afcec.density.base import Density
from afcec.density.component import Component
from afcec.density.covariance import (
    FixedCovariance,
    FixedEigenvalues,
    FixedMean,
    FixedRadius,
    GaussianComponent,
)
from afcec.density.gaussian import FlooredGaussian
from afcec.density.law import ErrorLaw
from afcec.density.manifold import ManifoldFamily
from afcec.density.mixture import Mixture
from afcec.density.parabola import ParabolicComponent

__all__ = [
    "Component",
    "Density",
    "ErrorLaw",
    "FixedCovariance",
    "FixedEigenvalues",
    "FixedMean",
    "FixedRadius",
    "FlooredGaussian",
    "GaussianComponent",
    "ManifoldFamily",
    "Mixture",
    "ParabolicComponent",
]
