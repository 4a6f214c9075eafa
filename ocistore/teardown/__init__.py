"""Undoing what runs a container: when its owner asks, and when its owner has been killed."""
