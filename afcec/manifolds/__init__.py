"""Whole manifolds: the pieces of an AfCEC, recut into segments and joined into curves, surfaces and blobs."""
