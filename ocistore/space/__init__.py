"""Partitions, and the allocators that promise their space."""
