"""One unit of the soak, in a process with mounts and a network of its own. Run as: DIRECTORY PORT SEED ENROLMENT..."""

import json
import os
import random
import re
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, redirect_stdout, suppress
from pathlib import Path

import ocistore
from benchmarks.measure import MB, disk_usage
from ocistore.linux.mounts import mount_table
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Kind, Layout
from tests.kit import disks
from tests.kit.agents import Unit, kill, processes_with
from tests.kit.cloud import Pki
from tests.kit.commands import eventually, next_line
from tests.kit.harm import HARMS
from tests.kit.networks import interfaces, own_network

DISK = 24
"""In MB. It has room for about five versions."""


def resources_of(pids):
    statuses = [Path(f"/proc/{pid}/status").read_text() for pid in pids]
    memory = sum(int(re.search(r"VmRSS:\s*(\d+)", each)[1]) for each in statuses) * 1024 / MB
    return {"MB of memory": memory, "descriptors": sum(len(os.listdir(f"/proc/{pid}/fd")) for pid in pids)}


class RemoteUnit:
    """The soak's end: it calls the methods of `SoakedUnit`, by lines of JSON."""

    def __init__(self, directory, port, enrolment, seed):
        self.name = directory.name
        command = "unshare", "--mount", sys.executable, "-m", __name__, directory, port, seed, *enrolment
        self._process = subprocess.Popen(list(map(str, command)), stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def __enter__(self):
        self.answer()
        return self

    def __exit__(self, failure, *_):
        with self._process:
            self._process.stdin.close()
        assert failure or self._process.returncode == 0

    def send(self, *call):
        self._process.stdin.write(json.dumps(call).encode() + b"\n")
        self._process.stdin.flush()

    def answer(self):
        return json.loads(next_line(self._process.stdout, 900))

    def ask(self, *call):
        self.send(*call)
        return self.answer()


class BadLink:
    """A relay from the unit's loopback to the server's. Make it in the server's network, and `listen` in the unit's."""

    def __init__(self, port):
        self._port, self._listener, self._is_listening = port, None, threading.Event()
        self._down_until, self._outages = 0, 0
        threading.Thread(target=self._accept, daemon=True).start()

    def listen(self):
        self._listener = socket.create_server(("127.0.0.1", self._port))
        self._is_listening.set()

    def drop(self, seconds):
        self._down_until, self._outages = time.monotonic() + seconds, self._outages + 1

    def _accept(self):
        self._is_listening.wait()
        while True:
            threading.Thread(target=self._relay, args=self._listener.accept()[:1], daemon=True).start()

    def _relay(self, near):
        outages = self._outages
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self._port)) as far:
            ends = {near: far, far: near}
            while time.monotonic() > self._down_until and outages == self._outages:
                for ready in select.select(list(ends), [], [], 0.1)[0]:
                    if not (data := ready.recv(65536)):
                        return
                    ends[ready].sendall(data)


class SoakedUnit:
    """An agent and a mount daemon on a small disk. Those of the unit that is called steady are never killed."""

    def __init__(self, unit, disk, link, seed):
        self.unit, self.disk, self.link, self.random = unit, disk, link, random.Random(seed)
        self.point, self.daemon, self.versions = unit.directory / "mount", None, set()
        self.harms = {"dropped links": self._drop_link, "damaged files": self._damage}
        if unit.directory.name != "steady":
            self.harms |= {"kills": self._kill, "power cuts": self._cut_power}

    def start(self):
        with open(self.unit.log_file, "ab") as log:
            self.daemon = subprocess.Popen(
                self.unit.cli.command("mount", self.point, "--foreground"), stdout=log, stderr=log
            )
        self.unit.start()

    def end_daemon(self, number=signal.SIGTERM):
        if self.daemon:
            self.daemon.send_signal(number)
            self.daemon.wait(60)
            self.daemon = None
            subprocess.run(["umount", "--lazy", self.point], capture_output=True, check=False)

    def storm(self, seconds):
        done, end = [], time.monotonic() + seconds
        while (pause := self.random.uniform(0, seconds * 0.7)) < end - time.monotonic():
            time.sleep(pause)
            done.append(self.random.choice(list(self.harms)))
            self.harms[done[-1]]()
        return done

    def settle(self, version):
        """It must come to run that version, once, and to have every byte of it."""
        unit = self.unit

        def is_right():
            time.sleep(0.3)
            assert unit.agent.poll() is None and self.daemon.poll() is None
            with suppress(ocistore.OcistoreError, OSError), unit.store() as store:
                instances, on_trial = store.instances(), store.status().on_trial
                return (
                    not on_trial
                    and [(each.version, each.state) for each in instances] == [(version, "active")]
                    and [each["pid"] for each in unit.containers().values()] == [instances[0].pid]
                    and Path(f"/proc/{instances[0].pid}/root/version").read_text() == f"app:{version}"
                    and self._is_whole(store._store.catalog.by_name((instances[0].item, version)))
                )

        try:
            eventually(is_right, 420)
        except AssertionError:
            print(
                f"{unit.directory.name} is not on {version}:",
                *(unit.cli.attempt(each) for each in ("status", "ps", "ls", "alerts")),
                sep="\n",
            )
            raise
        with unit.store() as store:
            self.versions |= {each.version for each in store.items()}

    def sample(self):
        """The least of a few looks, since a job may be under way. Outdated items are left out: they fill any disk."""
        looks = []
        for _ in range(3):
            time.sleep(0.2)
            looks.append(
                resources_of([self.unit.agent.pid, self.daemon.pid])
                | {"processes": len(set(self.unit.processes())), "interfaces": len(interfaces())}
                | {"mounts": self._mounts()}
            )
        with self.unit.store() as store:
            evictable = store.usage().evictable / MB
        return {key: min(each[key] for each in looks) for key in looks[0]} | {
            "MB of disk": disk_usage(self.disk.point) - evictable
        }

    def evictions(self):
        with self.unit.store() as store:
            return len(self.versions - {each.version for each in store.items()})

    def devices(self):
        return [each.device for each in mount_table()]

    def _mounts(self):
        """Without a bundle's packs, whose number depends on the version."""
        points = (each.point for each in mount_table())
        return sum(each.startswith(f"{self.unit.directory}/") and "/.ocistore/data/" not in each for each in points)

    def _is_whole(self, item):
        """Read with no command, which would mark the damage for the unit."""
        content = ContentStore(Layout(str(self.unit.cli.root)))
        content.forget()
        objects = (raw for layer in item.record.layers for raw in content.layer(layer.digest).objects())
        return all(content.is_intact(*ref) for ref in (*item.record.refs(), *((Kind.OBJECT, raw) for raw in objects)))

    def _drop_link(self):
        self.link.drop(self.random.uniform(0, 4))

    def _damage(self):
        root = self.unit.cli.root
        kind = self.random.choice(
            ["packs/*.pack", "packs/*.pack", "layers/*/*", "blobs/*/*", "erofs/*/*", "catalog.db"]
        )
        with suppress(FileNotFoundError, IndexError):
            path = self.random.choice(sorted(root.glob(kind)))
            HARMS[self.random.choice(["one bit flipped", "first block zeroed", "deleted"])](path, self.random)

    def _kill(self):
        victim = self.random.choice(["agent", "agent and jobs", "daemon"])
        if victim == "daemon":
            self.end_daemon(signal.SIGKILL)
        self.unit.stop(signal.SIGTERM if victim == "daemon" else signal.SIGKILL)
        for pid in set(self.unit.processes()).intersection(processes_with(".jobs") if "jobs" in victim else ()):
            kill(pid)
        self.unit.start() if self.daemon else self.start()

    def _cut_power(self):
        self.disk.cut_power(self.random.choice([disks.JOURNAL_ONLY, disks.NOTHING]))
        self.end_daemon(signal.SIGKILL)
        self.unit.reboot()
        eventually(lambda: not subprocess.run(["umount", self.disk.point], capture_output=True, check=False).returncode)
        self.disk.__enter__()
        self.start()


def main(directory, port, seed, enrolment):
    directory.mkdir()
    answers, link = sys.stdout, BadLink(port)
    settings = {"verifyPeriod": "10s", "logSize": 65536, "monitoring": {"pollPeriod": "1s", "sendPeriod": "5s"}}
    with redirect_stdout(sys.stderr), own_network(), ExitStack() as stack:
        link.listen()
        disk = stack.enter_context(disks.Disk(directory / "disk", DISK))
        unit = stack.enter_context(Unit(directory, Pki(directory), disk.point / "store", healthyAfter="1s", **settings))
        unit.cli(*enrolment, "--id", directory.name)
        soaked = SoakedUnit(unit, disk, link, seed)
        stack.callback(soaked.end_daemon)
        soaked.start()
        print("null", file=answers, flush=True)
        for line in sys.stdin:
            method, *arguments = json.loads(line)
            print(json.dumps(getattr(soaked, method)(*arguments)), file=answers, flush=True)
        soaked.end_daemon()
        unit.stop()
        assert "Traceback" not in unit.log
        unit.log_file.write_text("")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:])
