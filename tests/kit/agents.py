"""A unit with a real agent and real containers, and the build machine that publishes for it."""

import itertools
import json
import os
import signal
import subprocess
import time
import uuid
from contextlib import suppress
from pathlib import Path

import ocistore
from tests.kit.commands import Cli, eventually, run
from tests.kit.images import Layout, busybox_layer
from tests.kit.tars import file, tar

SERVE = "trap 'exit 0' TERM; echo serving $(cat /version); httpd -f -h / & wait"
CRASH = "echo no database; exit 3"
BOOT_ID = "/proc/sys/kernel/random/boot_id"


def instances(item, number=1, **fields):
    return {"serviceId": item, "subjectId": "default", "numInstances": number, **fields}


def needs(**conditions):
    return {"dependencies": [{"item": item, "condition": each} for item, each in conditions.items()]}


def processes_with(text):
    """The ids of those whose command line has the text."""
    found = []
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            found += [int(pid)] if os.fsencode(text) in Path(f"/proc/{pid}/cmdline").read_bytes() else []
    return found


def kill(pid):
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGKILL)


class Unit:
    def __init__(self, directory, pki, root=None, **settings):
        self.directory, self.pki, self.www = directory, pki, directory / "www"
        self.runtime_dir, self.log_file = directory / "run", directory / "agent.log"
        self.cli, self.builder = Cli(root or directory / "unit"), ocistore.Store(directory / "builder")
        self.cli.config = directory / "unit.json"
        self.agent, self._numbers, self._boots = None, itertools.count(), 0
        self.runtime_dir.mkdir()
        run("mount", "-t", "tmpfs", "tmpfs", self.runtime_dir)
        usual = {
            "runtimeDir": str(self.runtime_dir),
            "resourcesConfigFile": str(directory / "resources.json"),
            "caCert": str(pki.root.cert),
            "unitKey": str(pki.unit.key),
            "nodeId": "main",
            "healthyAfter": "700ms",
            "stopTimeout": "3s",
            "monitoring": {"pollPeriod": "300ms"},
            "rebootCommand": ["touch", str(directory / "rebooting")],
        }
        self.cli.configure(**usual | settings)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.stop()
        with self.store() as store:
            store.stop_instances()
        eventually(lambda: not self.processes())
        self.builder.close()
        run("umount", self.runtime_dir)  # It is not lazy, so it shows that no mount is left in there.
        for _ in range(self._boots):
            run("umount", BOOT_ID)
        print(self.log, end="")
        assert "Traceback" not in self.log

    def store(self):
        return ocistore.Store(self.cli.root, config=self.cli.config)

    def build(self, item, script=SERVE, *layers, config=None, base=True, **item_config):
        layout = Layout(self.directory / f"image{next(self._numbers)}")
        own, process = tar(file("version", item)), {"Cmd": ["sh", "-c", script], **(config or {})}
        layers = [*([busybox_layer()] if base else ()), *layers, own]
        layout.tag(layout.manifest(*layers, codec="", config={"config": process}, item_config=item_config))
        return str(self.builder.import_image(layout, item))

    def shared(self):
        """A directory that an item gets as /shared, by asking for the resource `shared`."""
        (path := self.directory / "shared").mkdir()
        resource = {"name": "shared", "mounts": [{"source": str(path), "destination": "/shared"}]}
        (self.directory / "resources.json").write_text(json.dumps([resource]))
        return path

    def publish(self, *items, **sections):
        """Returns the desired status's path."""
        included = self.directory / "included.json"
        included.write_text(json.dumps(sections))
        signer = {"key": self.pki.signer.key, "chain": [self.pki.signer.cert, self.pki.intermediate.cert]}
        published = self.builder.publish(*items, to=self.www, units=[self.pki.unit.cert], include=included, **signer)
        return Path(published.desired_statuses[0])

    def deploy(self, *items, **sections):
        with self.store() as store:
            return store.apply(self.publish(*items, **sections))

    def start(self, *flags):
        with open(self.log_file, "ab") as log:
            self.agent = subprocess.Popen(self.cli.command("agent", *flags), stdin=subprocess.DEVNULL, stderr=log)
        with self.store() as store:
            eventually(lambda: self.agent.poll() is not None or _answers(store))
        assert self.agent.poll() is None, self.log
        return self

    def stop(self, number=signal.SIGTERM):
        if agent := self.agent:
            self.agent = None
            agent.send_signal(number)
            try:
                assert agent.wait(60) == (0 if number == signal.SIGTERM else -number)
            finally:
                agent.kill()

    def halt(self):
        """End all that runs, as a power cut does."""
        self.stop(signal.SIGKILL)
        while pids := self.processes():
            for pid in pids:
                kill(pid)
            time.sleep(0.01)
        eventually(lambda: not [_runc("delete", "--force", each) for each in self.containers()], 60)
        run("umount", "--lazy", self.runtime_dir)
        subprocess.run(["nft", "flush", "ruleset"], timeout=60, check=True)  # The network is the test's own.
        run("mount", "-t", "tmpfs", "tmpfs", self.runtime_dir)

    def reboot(self):
        """Halt it, and give this mount namespace another boot's id. The agent is not started."""
        self.halt()
        (boot := self.directory / f"boot{self._boots}").write_text(f"{uuid.uuid4()}\n")
        run("mount", "--bind", boot, BOOT_ID)
        self._boots += 1
        (self.directory / "rebooting").unlink(missing_ok=True)

    def processes(self):
        """Of its shim, its jobs and the runtimes that they have started. The mount namespace is the test's own."""
        ours = os.readlink("/proc/self/ns/mnt")
        found = processes_with(str(self.runtime_dir))
        for pid in processes_with("ocistore.agent.jobs") + processes_with("ocistore.daemon.jobs"):
            with suppress(OSError):
                found += [pid] if os.readlink(f"/proc/{pid}/ns/mnt") == ours else []
        return found

    def containers(self):
        """The names of those that runc has, with their states."""
        (directory,) = list(self.runtime_dir.glob("agent-*")) or [None]
        prefix = f"ocistore-{directory.name[6:]}-" if directory else "?"
        listed = eventually(lambda: _runc("list", "--format=json"), 60)
        return {each["id"]: each for each in json.loads(listed) or () if each["id"].startswith(prefix)}

    @property
    def log(self):
        return self.log_file.read_text() if self.log_file.exists() else ""

    def ps(self):
        """By `ITEM`, or `ITEM#INDEX`."""
        with self.store() as store:
            return {each.item + (f"#{each.instance}" if each.instance else ""): each for each in store.instances()}

    def states(self):
        return {name: f"{each.version} {each.state}" for name, each in self.ps().items()}

    def items(self):
        """The states of the services and components, without the shared layers."""
        with self.store() as store:
            return {f"{each.name}:{each.version}": each.state for each in store.status().items if each.type != "layer"}

    def errors(self):
        with self.store() as store:
            return {f"{each.name}:{each.version}": each.error for each in store.status().items if each.error}

    def output(self, name):
        with self.store() as store:
            return [line.text for line in store.logs(name)]

    def alerts(self):
        with self.store() as store:
            return store.alerts()

    def settles(self, states, items=None, seconds=40):
        """Wait for these states of its instances, and of its items."""
        with suppress(AssertionError):
            eventually(lambda: self.states() == states and (items is None or self.items() == items), seconds)
        assert self.states() == states
        assert items is None or self.items() == items

    def inside(self, name, script, *flags):
        return self.cli.attempt("exec", name, *flags, "--", "sh", "-c", script, stdin=subprocess.DEVNULL)


def _runc(*arguments):
    """What it prints. `list` fails, and prints nothing, if anyone's container goes while it is at work."""
    return subprocess.run(["runc", *arguments], capture_output=True, timeout=60, check=False).stdout


def _answers(store):
    with suppress(ocistore.StateError):
        return store.node_usage()
    return None
