"""The unit's end of its link to a cloud. `docs/link.md` describes it."""
