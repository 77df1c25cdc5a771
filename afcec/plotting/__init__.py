"""Pictures of fitted models. They need the extra ``plot``."""

from afcec.plotting.plane import plot

__all__ = ["plot"]
