"""The process behind a mount, and the housekeeping that it does for the store."""
