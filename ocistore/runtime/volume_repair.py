"""Mending a volume's image. Nothing of an instance's data is deleted: the damaged image is kept as it was found."""

import itertools
import os
from contextlib import suppress

from ocistore.errors import NoSpaceError
from ocistore.linux.files import opened, sync_directory
from ocistore.linux.holes import dig_holes
from ocistore.linux.programs import run_program
from ocistore.linux.writeback import Writeback
from ocistore.runtime import ext4
from ocistore.space.partition import disk_bytes
from ocistore.store.store import Store


def mend_image(store: Store, kind: str, image: str) -> str:
    """Repair a copy, and put that in its place; or leave the place empty. Returns what was done, for the user."""
    aside = next(path for number in itertools.count(1) if not os.path.lexists(path := f"{image}.damaged-{number}"))
    draft = f"{image}.repairing"
    with suppress(FileNotFoundError):
        os.unlink(draft)
    try:
        try:
            is_repaired, failure = _repair_a_copy(store, kind, image, draft), "could not be repaired"
        except NoSpaceError:
            if ext4.repair(image, may_lose_files=False):
                return f"the {kind} {image} was damaged, and has been repaired in place"
            is_repaired, failure = False, "there is no room to repair a copy"
        os.link(image, aside)
        if is_repaired:
            os.rename(draft, image)
        else:
            os.unlink(image)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)
    sync_directory(os.path.dirname(image))
    outcome = "has been repaired" if is_repaired else f"{failure}, so the instance starts with a new one"
    return f"the {kind} {image} was damaged, and {outcome}. The damaged image is kept as {aside}"


def _repair_a_copy(store: Store, kind: str, image: str, draft: str) -> bool:
    dig_holes(image)  # Its reservation is for the image that takes its place.
    with store.reserve(f"{kind}s", disk_bytes(os.stat(image))), Writeback(os.path.dirname(image)) as partition:
        with opened(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL):
            pass
        # Blocks that cannot be read become zeros, and zeros become holes.
        run_program("dd", f"if={image}", f"of={draft}", "bs=4096", "conv=noerror,sync,sparse", package="coreutils")
        is_repaired = ext4.repair(draft, may_lose_files=True)
        partition.sync([draft])
    return is_repaired
