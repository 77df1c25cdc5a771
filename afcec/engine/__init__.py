"""The optimiser: arrays in, a mixture out. A fit is four choices, and each has a folder.

``candidates``: what a cluster is. ``steps``: how points are shared among clusters. ``storage``: how a
cluster's points are held. ``search``: how local optima are escaped. ``fits`` puts them together.
"""
