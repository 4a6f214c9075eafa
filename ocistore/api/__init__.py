"""The Python API. It turns plain arguments into the packages' own types, and their results into public values."""
