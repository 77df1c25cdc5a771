"""The ways to model a cluster. A new kind of manifold model is a new `Candidate`, in a file here."""

from afcec.engine.candidates.base import FLAT, LITTLE, TIE, Candidate, Fit, Members, best_of

__all__ = ["FLAT", "LITTLE", "TIE", "Candidate", "Fit", "Members", "best_of"]
