"""SquashFS 4.0: read in place by our own code, and written by mksquashfs."""
