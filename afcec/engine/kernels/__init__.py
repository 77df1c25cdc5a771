"""The compiled loops of the moments path: arrays in, arrays out, and no family in sight.

numba's cache notices an edit to a kernel's own file only. After editing a function that other
files call, delete this folder's ``__pycache__``.
"""
