"""SquashFS 4.0: reading it in place, and writing it as a stream."""
