"""What images come from: layouts, archives, firmware files, registries and deltas."""
