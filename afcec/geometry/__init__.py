"""Joining the pieces that continue one another into whole manifolds."""
