"""Making and applying deltas. `docs/delta-format.md` defines the format."""
