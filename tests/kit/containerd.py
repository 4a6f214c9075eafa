"""The real containerd, with our snapshotter beside its own. Use it in a mount namespace and a network of one's own."""

import json
import os
import signal
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import grpc

from tests.kit.commands import eventually, run

CONFIG = """
version = 2
root = "{root}"
state = "{state}/state"
disabled_plugins = ["io.containerd.internal.v1.opt"]
[grpc]
address = "{state}/socket"
[proxy_plugins.ocistore]
type = "snapshot"
address = "{state}/snapshotter"
[plugins."io.containerd.grpc.v1.cri".containerd]
snapshotter = "ocistore"
[plugins."io.containerd.grpc.v1.cri".cni]
conf_dir = "{state}/cni"
"""


def field(number, value):
    """One short length-delimited field of protobuf, written with nothing of ocistore's."""
    data = value.encode() if isinstance(value, str) else value
    assert len(data) < 128
    return bytes([number << 3 | 2, len(data)]) + data


def mounts_under(path):
    return [line.split()[4] for line in Path("/proc/self/mountinfo").read_text().splitlines() if f" {path}/" in line]


class Containerd:
    def __init__(self, directory, cli):
        self.directory, self.cli, self._stack = directory, cli, ExitStack()
        self.daemon = self.snapshotter = None

    def __enter__(self):
        with self._stack as stack:
            self.state = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/run")))  # Sockets need short paths.
            os.makedirs("/run/containerd", exist_ok=True)  # Its shims know no other place.
            run("mount", "-t", "tmpfs", "tmpfs", "/run/containerd")
            stack.callback(run, "umount", "--lazy", "/run/containerd")
            self.socket, self.log_file = self.state / "socket", self.directory / "snapshotter.log"
            (self.state / "config.toml").write_text(CONFIG.format(root=self.directory / "containerd", state=self.state))
            self.cli.configure(runtimeDir=str(self.state / "run"))
            stack.callback(self.stop_snapshotter)
            self.start_snapshotter()
            stack.callback(self.stop)
            self.start()
            stack.callback(self._end_containers)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()
        assert "Traceback" not in self.log_file.read_text(), self.log_file.read_text()

    def start(self):
        with open(self.directory / "containerd.log", "ab") as log:
            self.daemon = subprocess.Popen(["containerd", "--config", self.state / "config.toml"], stderr=log)
        eventually(self.socket.exists, 60)
        self("version")

    def stop(self):
        self.daemon = _end(self.daemon, signal.SIGTERM)

    def collect(self):
        """Wait for its gc. Only then does it pass a snapshot's removal on, and a restart forgets that it has to."""
        self("leases", "create", "--id", "last")
        self("leases", "rm", "--sync", "last")

    def start_snapshotter(self):
        with open(self.log_file, "ab") as log:
            starts = self.log_file.read_text().count("serving")
            command = self.cli.command("containerd", "serve", "--socket", self.state / "snapshotter")
            self.snapshotter = subprocess.Popen(command, stderr=log)
        eventually(
            lambda: self.snapshotter.poll() is not None or self.log_file.read_text().count("serving") > starts, 60
        )
        assert self.snapshotter.poll() is None, self.log_file.read_text()
        if self.daemon:  # It waits a little before it connects again.
            eventually(lambda: not self.attempt("snapshots", "--snapshotter", "ocistore", "usage").returncode, 60)

    def stop_snapshotter(self, number=signal.SIGTERM):
        self.snapshotter = _end(self.snapshotter, number)

    def shut_snapshotter_down(self):
        """Leave it as a boot would find it, with no mount and nothing in /run."""
        self.stop_snapshotter(signal.SIGKILL)
        for point in reversed(mounts_under(self.cli.root)):
            run("umount", point)
        run("rm", "-rf", self.state / "run")

    def command(self, *arguments):
        return list(map(str, ["ctr", "--address", self.socket, *arguments]))

    def __call__(self, *arguments):
        return run(*self.command(*arguments), stdin=subprocess.DEVNULL)

    def attempt(self, *arguments):
        return subprocess.run(
            self.command(*arguments), stdin=subprocess.DEVNULL, capture_output=True, timeout=120, check=False
        )

    def add(self, item, *flags):
        return json.loads(self.cli("containerd", "add", item, "--address", self.socket, "--json", *flags))["name"]

    def running(self, image, script, *flags, name=None, namespace="default", snapshotter="ocistore"):
        """The arguments that run a script. The container has no cgroup, so that none is left behind."""
        name, where = name or f"test-{os.urandom(4).hex()}", ("--snapshotter", snapshotter, "--cgroup", "")
        return "--namespace", namespace, "run", *where, *flags, image, name, "/bin/sh", "-c", script

    def shell(self, image, script, *flags, **options):
        return self(*self.running(image, script, "--rm", *flags, **options))

    def snapshots(self, namespace="default"):
        return self("--namespace", namespace, "snapshots", "--snapshotter", "ocistore", "ls").splitlines()[1:]

    def cri(self, method, image):
        """Call a method of CRI's image service, as the kubelet does."""
        options = [("grpc.default_authority", "localhost"), ("grpc.enable_http_proxy", 0)]
        with grpc.insecure_channel(f"unix:{self.socket}", options) as channel:
            call = channel.unary_unary(f"/runtime.v1.ImageService/{method}")

            def answer():
                try:
                    return [call(field(1, field(1, image)), 100)]
                except grpc.RpcError as error:
                    assert "not initialized" in error.details(), error.details()
                    return None

            return eventually(answer, 60)[0]

    def _end_containers(self):
        if not self.snapshotter:
            self.start_snapshotter()
        for namespace in self("namespaces", "ls", "--quiet").split():
            for kind, flags in (("tasks", ["--force"]), ("containers", [])):
                for name in self("--namespace", namespace, kind, "ls", "--quiet").split():
                    self("--namespace", namespace, kind, "rm", *flags, name)
        eventually(lambda: not any(" Active" in each for each in self.snapshots()))
        self.collect()


def _end(process, number):
    if process:
        process.send_signal(number)
        try:
            assert process.wait(60) == (0 if number == signal.SIGTERM else -number)
        finally:
            process.kill()
