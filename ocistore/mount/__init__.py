"""The read-only view of a store, and its FUSE adapter."""
