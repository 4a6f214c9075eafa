"""Each harm to each file. It is done twice: for a user's commands to meet, and for the daemon alone."""

import subprocess
import time
from contextlib import contextmanager

from ocistore.store.health.cursor import Cursor
from tests.kit.commands import next_line
from tests.kit.damage.specimen import LOST, OTHER, TRACEBACK, VOLUME_DATA, WRONG_BYTES
from tests.kit.harm import HARMS


def faults(specimen):
    return [(path, harm) for path in specimen.files() for harm in HARMS]


def trial(specimen, fault, choose):
    """Returns whether the store came back whole with no command."""
    path, harm = fault
    at_stake = (
        set()
        if path.startswith("erofs")
        else specimen.users.get(path.removeprefix("packs/").replace("/", "")[-64:], set())
    )
    for meet in (_by_commands, _by_the_daemon):
        specimen.reset()
        HARMS[harm](specimen.root / path, choose)
        healed = meet(specimen, path, at_stake)
    return healed


def _by_commands(specimen, path, at_stake):
    for command in ("ls", "status", "df", "gc"):
        result = specimen.command(command)
        specimen.expect(result.code == 0, OTHER, f"{command}: {result.errors}")
    _check_names(specimen, at_stake)
    with _daemon(specimen, verifyPeriod="30d"):  # For the SquashFS items.
        for item in sorted(specimen.trees.keys() & specimen.holds.keys()):
            _check_served(specimen, item, at_stake, path, "--verify")
    for item in specimen.holds:
        specimen.expect(specimen.command("inspect", item).code == 0, OTHER, f"inspect {item}")
    named = {line.partition(": ")[0] for line in specimen.command("verify").output.splitlines() if ": " in line}
    specimen.expect(named <= at_stake, LOST, f"verify names {named}")


def _by_the_daemon(specimen, path, at_stake):
    desired = {item for item, holds in specimen.holds.items() if "desired" in holds}
    with _daemon(specimen, verifyPeriod="1s"), specimen.open() as store:
        catalog = store._store.catalog
        began = catalog.now()
        has_scrubbed = _in_time(lambda: Cursor.load(catalog).since >= began)
        is_mended = _in_time(lambda: not any(item.damaged for item in store.items() if str(item) in desired))
        specimen.expect(has_scrubbed and is_mended, OTHER, "the daemon has not mended what is desired")
        marked = {str(item) for item in store.items() if item.damaged}
        damaged = {each.item for each in store.verify() if not each.volume}
        specimen.expect(marked == damaged, OTHER, f"the daemon has marked {marked}, and not {damaged}")
        reported = {item.state for item in store.status().items}, store.unit_config().version
    _check_names(specimen, at_stake)
    has_its_data = _check_served(specimen, "tool:1", at_stake, path)
    return has_its_data and not damaged and reported == ({"installed"}, "2.0.0")


def _check_names(specimen, at_stake):
    listed = specimen.listed()
    for item, holds in specimen.holds.items():
        is_kept = item in listed and tuple(listed[item]["holds"]) == holds
        specimen.expect(is_kept and (item in at_stake or not listed[item]["damaged"]), LOST, item)


def _check_served(specimen, item, at_stake, path, *flags):
    """Returns whether it could be prepared, with all that its volumes had."""
    bundle = specimen.directory / "bundle"
    result = specimen.command("prepare", item, bundle, *flags, "--", "true")
    if result.code:
        specimen.expect(item in at_stake, LOST, f"{item}: {result.errors}")
        specimen.expect(result.code == 4 and "again" in result.errors, OTHER, f"{item}: {result.errors}")
        return False
    try:
        served = {name: _read(bundle / "rootfs" / name) for name in specimen.trees[item]}
        specimen.expect(served == specimen.trees[item], WRONG_BYTES, item)
        has_data = item != "tool:1" or all(_read(each) == VOLUME_DATA for each in specimen.volume_files(bundle))
        specimen.expect(has_data or path.endswith(".ext4"), LOST, "an instance's data")
        if "was damaged" in result.errors and path.endswith(".ext4"):
            specimen.expect((specimen.root / f"{path}.damaged-1").exists(), LOST, "a damaged volume")
        return has_data
    finally:
        specimen.command("release", bundle)


def _read(path):
    try:
        return path.read_bytes()
    except OSError as error:
        return error


@contextmanager
def _daemon(specimen, **settings):
    log = specimen.directory / "daemon.log"
    arguments = "mount", "--foreground", specimen.directory / "mount"
    with (
        open(log, "w") as errors,
        specimen.cli.configure(**settings).start(*arguments, stdout=subprocess.PIPE, stderr=errors) as daemon,
    ):
        next_line(daemon.stdout)
        yield
        daemon.terminate()
    specimen.expect("Traceback" not in log.read_text(), TRACEBACK, log.read_text())


def _in_time(condition):
    deadline = time.monotonic() + 30
    while not (result := condition()) and time.monotonic() < deadline:
        time.sleep(0.05)
    return result
