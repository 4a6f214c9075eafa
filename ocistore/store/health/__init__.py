"""Damage to items: finding it, and remembering it until it is mended."""
