"""The compiled loops: arrays in, arrays out, and no family in sight.

Their cache is keyed on the files of this folder, so they import no code and no number from outside it.
"""
