"""Making and applying deltas. `docs/deltas.md` defines the format."""
