"""Stored files and their formats, and reading them."""
