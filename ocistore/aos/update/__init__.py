"""Bringing the store to a desired status. `apply.py` is the way in."""
