"""Handing components to the programs that install them, and the handler for two partitions."""
