"""The model: Gaussians, Gaussians bent along a function, and mixtures of those."""

from afcec.density.component import Component
from afcec.density.gaussian import Gaussian
from afcec.density.mixture import Mixture

__all__ = ["Component", "Gaussian", "Mixture"]
