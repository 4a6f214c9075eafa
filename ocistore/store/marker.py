"""The format marker, which makes a directory a store: writing it for a new one, checking it, and mending it."""

import os
from contextlib import suppress

from ocistore.errors import OcistoreError, StateError
from ocistore.linux.files import make_directories, opened, replacing, sync_directory
from ocistore.progress import Progress
from ocistore.store.catalog import Catalog
from ocistore.store.database.copy import format_of, load_copy
from ocistore.store.layout import Layout

FORMAT = 2
"""That of a new store. One of format 1, which has no packs, stays so until it is upgraded."""
_MARKERS = {b"1\n": 1, b"2\n": 2}


def open_store(layout: Layout, catalog: Catalog, progress: Progress) -> None:
    """Check that the root is a store that we can read, after making it one if it is missing or empty."""
    if _read(layout) not in _MARKERS:
        recorded, marker = _recorded_format(layout), _read(layout)  # In this order, since it may just have been made.
        if recorded is None and not marker:
            _create(layout, catalog)
        elif (stated := _believed_format(marker or b"", recorded or _evident_format(layout))) > FORMAT:
            raise StateError(
                f"{layout.root} is a store of format {stated}; this ocistore reads up to {FORMAT}. Upgrade ocistore"
            )
        elif marker not in _MARKERS:
            with suppress(OSError):  # The disk may be full or read-only. The store works without it.
                _write(layout, recorded or _evident_format(layout))
                # An empty one may also belong to a store that another process is making.
                (progress.note if marker != b"" else progress.detail)(f"{layout.marker} was damaged, and is mended")
    with suppress(OSError):
        layout.complete()


def store_format(layout: Layout) -> int:
    """The format of an open store, as it is now: another process may have upgraded it."""
    return _MARKERS.get(_read(layout) or b"") or _evident_format(layout)


def raise_format(layout: Layout) -> None:
    """Make a store one of the present format. The marker goes first, so that no older release ever meets a pack."""
    if _read(layout) != _text(FORMAT):
        _write(layout, FORMAT)
    make_directories(layout.packs)


def _evident_format(layout: Layout) -> int:
    return 2 if os.path.isdir(layout.packs) else 1


def _believed_format(marker: bytes, recorded: int) -> int:
    """The marker's, unless it is no number, or is one flipped bit away from what the store shows."""
    if not marker.strip().isdigit():
        return recorded
    if (int.from_bytes(marker) ^ int.from_bytes(_text(recorded))).bit_count() == 1:
        return recorded
    return max(int(marker), recorded)


def _recorded_format(layout: Layout) -> int | None:
    """The format that the catalog and the directories show; None if there is no catalog of ours."""
    if copy := load_copy(layout.catalog_copy):
        return max(format_of(copy), _evident_format(layout))
    with suppress(OSError), open(layout.catalog, "rb") as file:
        if (start := file.read(4096)).startswith(b"SQLite format 3") and b"idle_since" in start:
            return max(format_of(start), _evident_format(layout))
    return None


def _create(layout: Layout, catalog: Catalog) -> None:
    """Each step can be done again, so several processes may do this at once, and after a power cut."""
    make_directories(layout.root, 0o700)
    if set(os.listdir(layout.root)) - {"lost+found"} and not os.path.exists(layout.marker):
        raise StateError(f"{layout.root} is not empty and is not an ocistore store; name another with --root")
    with opened(layout.marker, os.O_WRONLY | os.O_CREAT) as marker:  # An empty one claims the directory.
        os.fsync(marker)
    sync_directory(layout.root)
    os.chmod(layout.root, 0o700)
    layout.complete()
    make_directories(layout.packs)
    catalog.check(afresh=True)
    catalog.replenish()
    _write(layout, FORMAT)


def _read(layout: Layout) -> bytes | None:
    try:
        with open(layout.marker, "rb") as marker:
            return marker.read(16)
    except FileNotFoundError:
        return None
    except NotADirectoryError:
        raise StateError(f"{layout.root} is not a directory; name another store with --root") from None
    except PermissionError:
        raise OcistoreError(f"you may not read the store {layout.root}; use sudo, or name yours with --root") from None
    except OSError:
        return b"unreadable"


def _write(layout: Layout, number: int) -> None:
    with replacing(layout.marker, 0o600) as file:
        file.write(_text(number))


def _text(number: int) -> bytes:
    return b"%d\n" % number
