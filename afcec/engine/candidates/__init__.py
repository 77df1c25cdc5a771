"""What a cluster is. Each `Candidate` is one way to model a cluster, and each cluster takes its best."""

from afcec.engine.candidates.base import Candidate, Fit, Hypotheses, Layout, Members, Pricing, best_of

__all__ = ["Candidate", "Fit", "Hypotheses", "Layout", "Members", "Pricing", "best_of"]
