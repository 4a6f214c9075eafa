"""Each error in each write of an import, `rm`, `gc`, `upgrade` and `apply`: in that one, and from there on."""

import ctypes
import errno
import json
import mmap
import os
from pathlib import Path

from tests.kit.commands import run
from tests.kit.damage.specimen import LOST, OTHER, WRONG_BYTES
from tests.kit.snapshot import files_of

ERRORS = "EIO", "ENOSPC", "EDQUOT"


def build_library(directory):
    run("gcc", "-shared", "-fPIC", "-o", directory / "failing.so", Path(__file__).with_name("failing_writes.c"))
    return directory / "failing.so"


def _actions(specimen):
    """Each command, with the items that it adds and those that it may delete."""
    (expiring := specimen.directory / "expiring.json").write_text(json.dumps({"updateItemTtl": 0}))
    return {
        "import": (("import", specimen.new_image, "new:1"), {"new:1"}, set()),
        "rm": (("rm", "app:1"), set(), {"app:1"}),
        "gc": (("--config", expiring, "gc"), set(), {"app:1", "boot:1"}),
        "upgrade": (("upgrade",), set(), set()),
        "apply": (("apply", specimen.next_status, *specimen.pki.flags), {"app:3"}, set()),
    }


def _attempt(specimen, arguments, first=0, last=0, error="EIO"):
    """The result, and how many writes were tried."""
    library, count = ctypes.CDLL(None), mmap.mmap(-1, 8)
    result = specimen.command(
        *arguments,
        before=lambda: library.fail_writes(os.fsencode(specimen.root), first, last, getattr(errno, error)),
        after=lambda: count.write(ctypes.c_int.in_dll(library, "writes").value.to_bytes(8)),
    )
    return result, int.from_bytes(count[:])


def faults(specimen):
    found = []
    for action, (arguments, _, _) in _actions(specimen).items():
        specimen.reset()
        result, count = _attempt(specimen, arguments)
        assert result.code == 0 and count > 10, (result, count)
        found += [(action, n, error, span) for n in range(1, count + 1) for error in ERRORS for span in ("once", "on")]
    return found


def trial(specimen, fault, _choose):
    """Returns whether the store was sound afterwards, and the same command then did its work."""
    action, number, error, span = fault
    arguments, adds, deletes = _actions(specimen)[action]
    specimen.reset()
    result, _ = _attempt(specimen, arguments, number, number if span == "once" else 2**31 - 1, error)
    is_clear = result.code in (0, 1, 5) and (result.code != 5 or error != "EIO")
    specimen.expect(is_clear and (result.code != 1 or error == "EIO" or span == "once"), OTHER, str(result))

    before, listed = set(specimen.holds), specimen.listed()
    specimen.expect(before - deletes <= listed.keys(), LOST, f"{before - listed.keys()}")
    specimen.expect(result.code or listed.keys() == (before | adds) - deletes, LOST, f"it returned, with {set(listed)}")
    pins = {item for item, holds in specimen.holds.items() if "pinned" in holds}
    specimen.expect(pins == {item for item in listed if "pinned" in listed[item]["holds"]}, LOST, "a pin")
    with specimen.open() as store:
        specimen.expect(store.verify() == [], LOST, "verify finds damage")
        for item in adds & listed.keys():
            specimen.expect(files_of(store, item) == specimen.trees[item], WRONG_BYTES, item)
        if action == "apply":
            version = store.unit_config().version
            specimen.expect(version == ("3.0.0" if "app:3" in listed else "2.0.0"), OTHER, "half of an update")

    again = specimen.command(*arguments)
    is_done = again.code == (3 if action == "rm" and "app:1" not in listed else 0)
    specimen.expect(is_done and specimen.listed().keys() == (before | adds) - deletes, OTHER, f"again: {again}")
    return not specimen.problems
