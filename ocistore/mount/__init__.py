"""The read-only view of a store, its pyfuse3 adapter, and the daemon that serves it."""
