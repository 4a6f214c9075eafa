"""Components: a handler of the user's own, and ours for two partitions, on loop devices."""

import gzip
import random
import signal
import subprocess

import pytest

import ocistore
from ocistore.agent.components.partitions import PartitionHandler
from tests.kit.agents import SERVE, instances, needs
from tests.kit.commands import eventually, run
from tests.kit.firmware import squash, write_tree
from tests.kit.harm import flip_bit
from tests.kit.images import Layout
from tests.kit.networks import NEEDED
from tests.kit.objects import plain_objects

pytestmark = pytest.mark.privileged(*NEEDED, "openssl", "mksquashfs", "losetup")

RAW = "application/vnd.aos.image.component.full.v1+gzip"


def program(path, script):
    path.write_text(f"#!/bin/sh\ncd {path.parent}\n{script}\n")
    path.chmod(0o755)
    return str(path)


def raw(unit, item, data):
    layout = Layout(unit.directory / item)
    layout.tag(layout.manifest(blobs=[layout.blob(RAW, gzip.compress(data, 1))]))
    return str(unit.builder.import_image(layout, item))


def firmware(unit, item):
    tree = write_tree(unit.directory / item, {"version": item.encode()})
    return str(unit.builder.import_image(squash(tree), item))


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


@pytest.fixture
def handler(unit):
    """It logs each call, and then runs the script `on-ACTION` if there is one. Returns what reads the log."""
    script = 'echo $1 $OCISTORE_VERSION $(test "$2" && cat "$2") >> calls; test ! -e on-$1 || . ./on-$1'
    unit.cli.configure(componentHandlers={"mcu": program(unit.directory / "handler", script)})
    return lambda: lines(unit.directory / "calls")


def test_a_handler_installs_and_commits_and_the_trial_goes_on_after_the_reboot_that_it_asks_for(unit, handler):
    unit.deploy(raw(unit, "mcu:1", b"one"), raw(unit, "other:1", b"x"), unit.build("app:1"))
    unit.start().settles({"app": "1 active"}, dict.fromkeys(("mcu:1", "other:1", "app:1"), "installed"))
    assert handler() == ["install 1 one", "commit 1"]

    (unit.directory / "on-install").write_text("exit 100")
    unit.deploy(raw(unit, "mcu:2", b"two"), unit.build("app:2"))
    eventually((unit.directory / "rebooting").exists)
    unit.stop(signal.SIGKILL)
    unit.start().settles({"app": "1 active"}, {"mcu:2": "installing", "app:2": "installing"})
    unit.reboot()
    unit.start().settles({"app": "2 active"}, {"mcu:2": "installed", "app:2": "installed"})
    assert handler()[2:] == ["install 2 two", "commit 2"] and not (unit.directory / "rebooting").exists()


@pytest.mark.parametrize("action", ["install", "commit"])
def test_a_handler_that_fails_is_asked_to_revert_and_the_update_goes_back(unit, handler, action):
    unit.deploy(raw(unit, "mcu:1", b"one"))
    unit.start().settles({}, {"mcu:1": "installed"})
    eventually(lambda: len(handler()) == 2)
    (unit.directory / f"on-{action}").write_text("echo no answer >&2; exit 9")
    unit.deploy(raw(unit, "mcu:2", b"two"))
    unit.settles({}, {"mcu:1": "installed", "mcu:2": "error"})
    eventually(lambda: handler()[-1] == "revert 2")
    failed = unit.cli.json("status")["components"][1]["errorInfo"]
    assert failed["exitCode"] == 9 and failed["message"].endswith(f"{action}' exited with code 9: no answer")


def test_a_service_that_depends_on_a_component_starts_once_that_runs(unit, handler):
    update = raw(unit, "mcu:1", b"one"), unit.build("app:1", **needs(mcu="completed"))
    unit.deploy(*update, instances=[instances("mcu"), instances("app")])
    unit.start().settles({"app": "1 active", "mcu": "1 active"}, dict.fromkeys(update, "installed"))
    assert handler() == ["install 1 one", "commit 1"]


def test_instances_speak_for_a_component_even_just_after_a_boot_and_start_again_once_it_is_reverted(unit, handler):
    unit.shared()
    script = "while test ! -e /shared/broken; do sleep 0.1; done"
    app = unit.build("app:1", script, resources=["shared"], runParameters={"restartInterval": "50ms"})
    unit.deploy(raw(unit, "mcu:1", b"one"), app)
    unit.start().settles({"app": "1 active"}, {"mcu:1": "installed", "app:1": "installed"})
    unit.reboot()
    (unit.directory / "on-install").write_text("touch shared/broken")
    (unit.directory / "on-revert").write_text("rm shared/broken")
    unit.deploy(raw(unit, "mcu:2", b"two"), app)
    unit.start().settles({"app": "1 active"}, {"mcu:1": "installed", "app:1": "installed", "mcu:2": "error"})
    assert handler()[2:] == ["install 2 two", "revert 2"] and "app:1 has failed with it" in unit.errors()["mcu:2"]


def test_a_component_that_has_failed_stays_so_while_its_successor_waits(unit, handler):
    (unit.directory / "on-install").write_text("rm on-install; exit 9")
    unit.deploy(raw(unit, "mcu:1", b"one"))
    unit.start().settles({}, {"mcu:1": "error"})
    unit.deploy(raw(unit, "mcu:2", b"two"), fotaSchedule={"type": "trigger"})
    assert unit.items() == {"mcu:1": "error", "mcu:2": "downloaded"}
    unit.cli("apply", "--trigger")
    unit.settles({}, {"mcu:2": "installed"})
    assert handler() == ["install 1 one", "revert 1", "install 2 two", "commit 2"]


def test_a_damaged_component_is_mended_before_its_handler_gets_it(unit, handler):
    unit.cli.configure(compression="none")
    unit.start().stop()
    unit.deploy(raw(unit, "mcu:1", b"one"))
    flip_bit(next(path for path in plain_objects(unit.cli.root) if path.read_bytes() == b"one"), 0)
    unit.start().settles({}, {"mcu:1": "installed"})
    assert handler() == ["install 1 one", "commit 1"]


def test_an_install_that_the_power_cuts_off_is_reverted_and_done_again(unit, handler):
    (unit.directory / "on-install").write_text("rm on-install; while test ! -e off; do sleep 0.05; done; exit 1")
    unit.deploy(raw(unit, "mcu:1", b"one"))
    unit.start()
    eventually(lambda: handler() and not (unit.directory / "on-install").exists())
    unit.reboot()
    (unit.directory / "off").touch()
    unit.start().settles({}, {"mcu:1": "installed"})
    assert handler() == ["install 1 one", "revert 1", "install 1 one", "commit 1"]


class Board:
    """Two partitions, and a boot loader that tries one once, or keeps one. What has booted is mounted on `root`."""

    def __init__(self, unit, cleanup):
        self.unit, self.root = unit, unit.directory / "root"
        self.root.mkdir()
        self.devices = []
        for name in "ab":
            run("truncate", "-s", "1M", image := unit.directory / f"{name}.img")
            self.devices.append(device := run("losetup", "--find", "--show", image).strip())
            cleanup.callback(run, "losetup", "--detach", device)
        run(
            "dd",
            f"if={squash(write_tree(unit.directory / 'factory', {'version': b'factory'}))}",
            f"of={self.devices[0]}",
        )
        (unit.directory / "keep").write_text(self.devices[0])
        switch = program(unit.directory / "switch", "rm -f try; printf $1 > $2")
        unit.cli.configure(componentHandlers={"os": {"partitions": self.devices, "switch": switch}})
        self._boot()
        cleanup.callback(subprocess.run, ["umount", "--lazy", self.root], check=False)

    def _boot(self, *, tries=True):
        chosen = self.unit.directory / ("try" if tries and (self.unit.directory / "try").exists() else "keep")
        run("mount", "-t", "squashfs", "-o", "ro", chosen.read_text(), self.root)
        (self.unit.directory / "try").unlink(missing_ok=True)

    def reboot_when_asked(self, **options):
        eventually((self.unit.directory / "rebooting").exists, 40)
        self.unit.reboot()
        run("umount", self.root)
        self._boot(**options)
        self.unit.start()

    @property
    def state(self):
        return (self.root / "version").read_text(), self.devices.index((self.unit.directory / "keep").read_text())


@pytest.fixture
def board(unit, cleanup):
    return Board(unit, cleanup)


def test_the_partition_handler_alternates_and_goes_back_when_firmware_breaks_a_service(unit, board):
    mount = f'{{"source": "{board.root}", "destination": "/os"}}'
    (unit.directory / "resources.json").write_text(f'[{{"name": "os", "mounts": [{mount}]}}]')
    picky = f"grep os:3 /os/version && exit 1; {SERVE}"
    unit.deploy(unit.build("app:1", picky, resources=["os"], runParameters={"restartInterval": "50ms"}))
    unit.start()
    for version, partition in (("1", 1), ("2", 0)):
        unit.settles({"app": "1 active"})
        unit.deploy(firmware(unit, f"os:{version}"))
        board.reboot_when_asked()
        unit.settles({"app": "1 active"}, {"app:1": "installed", f"os:{version}": "installed"})
        assert board.state == (f"os:{version}", partition)

    unit.deploy(firmware(unit, "os:3"))
    board.reboot_when_asked()
    assert board.state == ("os:3", 0)
    board.reboot_when_asked()
    unit.settles({"app": "1 active"}, {"app:1": "installed", "os:2": "installed", "os:3": "error"})
    assert board.state == ("os:2", 0) and "app:1 has failed with it" in unit.errors()["os:3"]

    unit.deploy(raw(unit, "os:4", bytes(2 << 20)))
    eventually(lambda: "to revert os:4" in unit.log)
    unit.stop()
    assert "do not fit" in unit.errors()["os:4"] and board.state == ("os:2", 0)


def test_a_partition_that_does_not_boot_is_not_kept(unit, board):
    data = random.Random(1).randbytes(300_000)
    unit.deploy(raw(unit, "os:1", data))
    unit.start()
    board.reboot_when_asked(tries=False)
    unit.settles({}, {"os:1": "error"})
    assert "has not come up on" in unit.errors()["os:1"] and board.state == ("factory", 0)
    assert (unit.directory / "b.img").read_bytes().startswith(data)


def test_a_partition_that_reads_back_other_bytes_is_found_out(unit, board):
    def spoiled():
        yield b"x" * 8192
        run("sync", board.devices[1])
        with open(unit.directory / "b.img", "r+b") as flash:  # Under the device's cache, as flash would lose it.
            flash.write(b"y")
        yield b"x" * 8192

    with unit.store() as store, pytest.raises(ocistore.IntegrityError, match="does not read back"):
        pair = store._settings.agent.handlers["os"]
        PartitionHandler(store._store, "os", "content", pair, {}).install(spoiled(), 16384)
    assert not (unit.directory / "try").exists()


def test_retry_tries_what_two_desired_statuses_have_failed_in(unit, handler):
    shared, quick = unit.shared(), {"runParameters": {"restartInterval": "50ms"}}
    unit.deploy(unit.build("app:1"), firmware(unit, "mcu:1"))
    unit.start().settles({"app": "1 active"}, good := {"app:1": "installed", "mcu:1": "installed"})
    unit.deploy(unit.build("app:2", f"test -e /shared/go || exit 4; {SERVE}", resources=["shared"], **quick))
    unit.settles({"app": "1 active"}, good | {"app:2": "error"})
    (refusal := unit.directory / "on-install").write_text("exit 1")
    unit.www = unit.directory / "other"
    unit.deploy(firmware(unit, "mcu:2"))
    unit.settles({"app": "1 active"}, good | {"app:2": "error", "mcu:2": "error"})
    refusal.unlink()
    (shared / "go").touch()
    unit.cli("apply", "--retry")
    unit.settles({"app": "2 active"}, {"app:2": "installed", "mcu:2": "installed"})


def test_retry_does_not_undo_a_later_desired_status(unit, handler):
    unit.deploy(unit.build("app:1"), firmware(unit, "mcu:1"))
    unit.start().settles({"app": "1 active"}, {"app:1": "installed", "mcu:1": "installed"})
    (unit.directory / "on-install").write_text("exit 1")
    unit.deploy("app:1", firmware(unit, "mcu:2"))
    unit.settles({"app": "1 active"}, {"app:1": "installed", "mcu:1": "installed", "mcu:2": "error"})
    assert "Would retire mcu:1" in unit.cli("apply", "--retry", "--dry-run")
    unit.deploy(unit.build("app:2"))
    unit.settles({"app": "2 active"}, {"app:2": "installed", "mcu:1": "installed", "mcu:2": "error"})
    assert "name one to retry" in unit.cli.fails(6, "apply", "--retry")
