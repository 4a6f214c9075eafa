"""Packs: SquashFS images that each hold the objects of one import, compressed."""
