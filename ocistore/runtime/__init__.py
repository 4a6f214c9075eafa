"""Handing a rootfs and a config.json to an OCI runtime. `docs/runtimes.md` describes the bundle."""
