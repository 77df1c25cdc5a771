"""Pictures of fitted models. They need the extra ``plot``."""

from afcec.plotting.animation import animate
from afcec.plotting.clusters import plot
from afcec.plotting.diagnostics import plot_comparison, plot_history, plot_residuals

__all__ = ["animate", "plot", "plot_comparison", "plot_history", "plot_residuals"]
