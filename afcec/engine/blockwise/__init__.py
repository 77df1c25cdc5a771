"""Visiting data a block at a time: on disk, or spread over Dask workers."""
