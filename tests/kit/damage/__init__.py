"""Damaging every file of a store, and failing every write to one. Run as: DIRECTORY files|writes SEED [COUNT]."""
