"""The systemd units that run our commands."""

import os
import sys
from importlib import resources

from ocistore.linux.files import replacing


def write_units(directory: str) -> list[str]:
    """Write the units, and return their paths. They start this very installation, wherever it is."""
    python = sys.executable.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    os.makedirs(directory, exist_ok=True)
    paths = []
    for unit in sorted((resources.files("ocistore") / "systemd").iterdir(), key=lambda unit: unit.name):
        paths.append(os.path.join(directory, unit.name))
        with replacing(paths[-1], 0o644) as file:
            file.write(unit.read_bytes().replace(b"/usr/bin/env ocistore", os.fsencode(f'"{python}" -P -m ocistore')))
    return paths
