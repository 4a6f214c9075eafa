"""The system calls that Python lacks or makes awkward: durable writes, byte-range locks and mounts."""
