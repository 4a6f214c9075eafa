"""The messages between a unit and its cloud, as typed values."""
