"""The models: Gaussians, plain or bent, and mixtures of them."""

from afcec.density.base import Density
from afcec.density.component import Component
from afcec.density.gaussian import FlooredGaussian
from afcec.density.manifold import ManifoldFamily
from afcec.density.mixture import Mixture
from afcec.density.parabola import ParabolicComponent

__all__ = ["Component", "Density", "FlooredGaussian", "ManifoldFamily", "Mixture", "ParabolicComponent"]
