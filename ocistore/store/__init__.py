"""Blobs, objects, layer indexes and the catalog. This is the only package that knows paths inside the store."""
