"""Whatever is killed, the instance can be started again at once, never runs twice, and gc leaves nothing behind."""

import json
import os
import random
import signal
import subprocess
import time
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from ocistore.linux import mounts
from ocistore.store.layout import Layout
from tests.kit.commands import Process, eventually, next_line, run

pytestmark = pytest.mark.privileged("runc", "busybox", "mkfs.ext4")
ENGINES = pytest.mark.parametrize("engine", ["kernel", "fuse"])


class Machine:
    """What is on this machine of one store's containers. Each runs `script`, which has a word of its own in it."""

    def __init__(self, cli, directory):
        self.cli, self.directory, self._word = cli, directory, uuid.uuid4().hex
        # It says that it is up only when it has all that it needs, and ends only when it is killed.
        self.script = "sh", "-c", f"mkfifo /dev/never; echo up; read line < /dev/never; : {self._word}"

    @contextmanager
    def running(self, *flags):
        with self.start(*flags) as process:
            assert next_line(process.stdout) == b"up\n"
            eventually(self.containers)
            yield process
            process.kill()

    def start(self, *flags):
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return self.cli.start("run", "app", "--runtime", "runc", *flags, "--", *self.script, **streams)

    def containers(self):
        found = []
        for path in Path("/proc").glob("[0-9]*/cmdline"):
            with suppress(OSError):
                words = path.read_text().split("\0")
                found += [int(path.parent.name)] if words[0] == "sh" and self._word in words[2] else []
        return found

    def leftovers(self):
        ours = f"ocistore-{Layout(str(self.cli.root)).id}-"
        loops = json.loads(run("losetup", "--json") or "{}").get("loopdevices", [])
        return [
            *self.containers(),
            *(entry.point for entry in mounts.mount_table() if str(self.directory) in entry.point),
            *(loop for loop in loops if str(self.directory) in str(loop["back-file"])),
            *(directory for directory, _, _ in os.walk("/sys/fs/cgroup") if ours in directory),
            *Path("/run/runc").glob(f"{ours}*"),
            *self.directory.glob("run/*"),
            *self.cli.json("ls")[0]["holds"],
        ]

    def is_clean_after_gc(self):
        self.cli("gc")
        with suppress(AssertionError):  # A loop device ends a moment after its mount.
            eventually(lambda: not self.leftovers(), 5)
        assert self.leftovers() == []
        return True


@pytest.fixture
def machine(cli, service, tmp_path, cleanup):
    service(quotas={"storageLimit": 50_000, "stateLimit": 100})
    cleanup.callback(cli.attempt, "gc")
    return Machine(cli, tmp_path)


def children(pid):
    return [int(each) for path in Path(f"/proc/{pid}/task").glob("*/children") for each in path.read_text().split()]


@ENGINES
@pytest.mark.parametrize("has_volumes", [True, False])
def test_after_sigkill_of_run_the_instance_starts_again_and_the_old_container_is_gone(
    engine, has_volumes, machine, service
):
    if not has_volumes:
        service()
    with machine.running("--engine", engine):
        old = machine.containers()
    with machine.running("--engine", engine):
        assert not set(machine.containers()).intersection(old)
    assert machine.is_clean_after_gc()


@pytest.mark.parametrize("victims", ["run runc container", "run runc", "runc container", "runc", "container"])
def test_gc_leaves_nothing_whatever_was_killed(victims, machine):
    with machine.running() as process:
        pids = {"run": process.pid, "runc": children(process.pid)[0], "container": machine.containers()[0]}
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for victim in victims.split():
                with suppress(ProcessLookupError):
                    os.kill(pids[victim], number)
        assert process.wait(30) in (137, -9)
        assert "run" in victims.split() or eventually(lambda: not machine.leftovers())
    assert machine.is_clean_after_gc()


def test_a_live_run_is_left_alone(machine, cli):
    with machine.running():
        before = machine.containers()
        cli("gc")
        assert "in use" in cli.fails(6, "run", "app", "--", "true") and machine.containers() == before


@ENGINES
def test_run_may_be_killed_at_any_moment(engine, machine, cli):
    choose, began = random.Random(engine), time.monotonic()
    with machine.running("--engine", engine):
        length = time.monotonic() - began
    for number in range(10):
        with machine.start("--engine", engine) as process:
            time.sleep(length * choose.uniform(0.3, 1.1))
            process.kill()
        if number % 2:
            assert cli.attempt("run", "app", "--", "echo", "again").stdout == b"again\n" and not machine.containers()
        assert machine.is_clean_after_gc()


# Each call of the C library or the kernel that `prepare` or `release` makes in the bundle is a place to die at.
DYING = """
import os, sys, ocistore.cli
left = int(sys.argv.pop(1))
def count(event, arguments):
    global left
    if event in ("os.mkdir", "os.rmdir", "os.remove", "os.rename", "os.chmod", "subprocess.Popen"):
        if "bundle" in str(arguments) and (left := left - 1) < 0:
            os.kill(os.getpid(), 9)
sys.addaudithook(count)
ocistore.cli.main()
"""


@pytest.mark.parametrize("command", ["prepare", "release"])
@pytest.mark.parametrize("then", ["again", "gc"])
def test_prepare_and_release_may_be_killed_at_any_step(command, then, machine, cli, store, tmp_path):
    bundle = tmp_path / "bundle"
    store.prepare("app", bundle)
    store.release(bundle)
    for step in range(100):
        if command == "release":
            store.prepare("app", bundle)
        python, _, _, *arguments = cli.command(command, *(["app"] if command == "prepare" else []), bundle)
        result = subprocess.run(
            [python, "-c", DYING, str(step), *arguments], capture_output=True, timeout=60, check=False
        )
        if result.returncode == 0:
            break
        assert result.returncode == -9 and (then == "again" or machine.is_clean_after_gc())
        store.prepare("app", bundle)
        store.release(bundle)
    if command == "prepare":
        store.release(bundle)
    assert step > 2 and machine.is_clean_after_gc()


@contextmanager
def daemon_of(cli, point):
    with cli.start("mount", "--foreground", point, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as daemon:
        next_line(daemon.stdout)
        yield daemon
        daemon.terminate()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_run_ends_with_an_error_when_its_rootfs_dies(number, machine, cli, tmp_path):
    with daemon_of(cli, tmp_path / "mount") as daemon, machine.running("--engine", "fuse") as process:
        daemon.send_signal(number)
        assert process.wait(30) == 1 and b"rootfs died" in process.stderr.read()
    assert cli("run", "app", "--engine", "fuse", "--", "echo", "again") == "again\n" and machine.is_clean_after_gc()


def test_a_container_that_exits_0_on_a_dead_rootfs_is_an_error_too(cli, service, tmp_path):
    service()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = "run", "app", "--engine", "fuse", "--", "sh", "-c", "echo up; read line; exit 0"
    with daemon_of(cli, tmp_path / "mount") as daemon, cli.start(*command, **streams) as process:
        next_line(process.stdout)
        daemon.kill()
        daemon.wait()
        process.stdin.close()
        assert process.wait(30) == 1 and b"rootfs died" in process.stderr.read()
    cli("umount", tmp_path / "mount")


def test_the_next_daemon_ends_a_supervisors_container_whose_rootfs_has_died(machine, cli, store, tmp_path):
    bundle, point = tmp_path / "bundle", tmp_path / "mount"
    command = "runc", "--root", tmp_path / "runc", "run", "--bundle", bundle, f"test-{os.getpid()}"
    with daemon_of(cli, point) as daemon:
        store.prepare("app", bundle, machine.script, engine="fuse")
        container = Process(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)
        assert next_line(container.stdout) == b"up\n"
        daemon.kill()
    with container, daemon_of(cli, point):
        assert container.wait(30) == 137
        store.release(bundle)
    assert machine.is_clean_after_gc()


def test_the_daemon_ends_a_container_whose_run_was_killed(machine, cli, tmp_path):
    with daemon_of(cli, tmp_path / "mount"):
        with machine.running():
            pass
        eventually(lambda: machine.leftovers() == [str(tmp_path / "mount")], 30)


@pytest.mark.parametrize("has_volumes", [True, False])
def test_a_bundle_of_a_pid_namespace_that_has_ended_stops_no_start_in_another(
    has_volumes, machine, cli, service, tmp_path
):
    if not has_volumes:
        service()
    command = "unshare", "--pid", "--fork", "--mount-proc", *cli.command("prepare", "app", tmp_path / "bundle")
    for _ in range(3):
        run(*command)
        eventually(lambda: not [each for each in machine.leftovers() if isinstance(each, dict)])
    assert machine.is_clean_after_gc()
