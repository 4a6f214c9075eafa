"""AosEdge's delivery: desired statuses, deployment bundles, and publishing. `docs/aos.md` describes it."""
