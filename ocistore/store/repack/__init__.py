"""Moving stored objects into new packs: compacting packs, and upgrading a store of plain objects."""
