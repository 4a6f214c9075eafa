"""The other tools, each with a store of its own in a scratch directory."""

import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks.measure import run


@contextmanager
def podman(directory):
    """Yields the start of its command line."""
    with tempfile.TemporaryDirectory(dir="/run") as state:  # It refuses a long path here.
        try:
            yield (
                *("podman", "--root", directory / "podman", "--runroot", state, "--tmpdir", f"{state}/tmp"),
                *("--storage-driver", "overlay", "--events-backend", "none", "--cgroup-manager", "cgroupfs"),
            )
        finally:
            subprocess.run(["umount", directory / "podman/overlay"], capture_output=True, check=False)


@contextmanager
def containerd(directory):
    """Yields the start of ctr's command line, once the daemon answers."""
    with tempfile.TemporaryDirectory(dir="/run") as state:
        config = Path(state, "config.toml")
        config.write_text(
            f'version = 2\nroot = "{directory}/containerd"\nstate = "{state}/state"\n'
            'disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]\n'
            f'[grpc]\naddress = "{state}/socket"\n'
        )
        with daemon("containerd", "--config", config):
            wait_for(Path(state, "socket").exists)
            ctr = "ctr", "--address", f"{state}/socket"
            run(*ctr, "version")
            yield ctr


@contextmanager
def daemon(*command, output=subprocess.DEVNULL):
    with subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {condition}")
        time.sleep(0.02)
    return result
