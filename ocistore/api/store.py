"""The one class that programs use. Each method imports what it needs, so that no command pays for another's."""

import os
import re
from collections.abc import Callable
from functools import cached_property
from typing import Self

from ocistore.api import describe
from ocistore.api.values import Damage, Freed, Item, ItemDetails, Usage
from ocistore.errors import UsageError, shown, system_errors
from ocistore.progress import Progress
from ocistore.spec.names import ITEM_TYPES
from ocistore.spec.platform import Platform
from ocistore.spec.settings import load_settings
from ocistore.store import items as records
from ocistore.store import store as core

Path = str | os.PathLike[str]


class Store:
    """An image store, made on first use. Processes and threads may share one.

    `root` and `config` are the command line's `--root` and `--config`, with the same defaults. An `item` argument is
    `NAME:VERSION`, or `NAME` when that has one version. Every failure is an `OcistoreError`.
    """

    def __init__(
        self, root: Path | None = None, *, config: Path | None = None, progress: Progress | None = None
    ) -> None:
        self._settings = load_settings(_text(root), _text(config))
        self._progress = progress or Progress()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the catalog. A mount stays up."""
        if "_store" in vars(self):
            vars(self).pop("_store").close()

    @property
    def root(self) -> str:
        return self._settings.root

    @system_errors()
    def import_image(
        self,
        source: Path,
        item: str | None = None,
        *,
        platform: str | None = None,
        all_platforms: bool = False,
        keep_blobs: bool = False,
        type: str | None = None,
        layer_order: str = "oci",
    ) -> Item:
        """Verify and install an image. When this returns, the item survives a power cut."""
        from ocistore.transfer.install import ImportOptions, install, item_name
        from ocistore.transfer.local import open_local
        from ocistore.transfer.location import Location

        options = ImportOptions(
            platform=Platform.parse(platform) if platform else None,
            all_platforms=all_platforms,
            keep_blobs=keep_blobs or self._settings.keep_layer_blobs,
            type=type and _one_of(type, ITEM_TYPES),
            first_layer_on_top=_one_of(layer_order, ("oci", "aos")) == "aos",
        )
        with open_local(self._store, Location.parse(os.fspath(source))) as opened:
            installed = install(self._store, opened, item_name(opened, item), options)
        return describe.summaries(self._store, [installed])[0]

    @system_errors()
    def items(self) -> list[Item]:
        """All items, by name and version."""
        return sorted(describe.summaries(self._store, self._store.catalog.items()), key=_natural_order)

    @system_errors()
    def inspect(self, item: str) -> ItemDetails:
        return describe.details(self._store, self._store.catalog.find(item))

    @system_errors()
    def remove(self, *items: str) -> Freed:
        """Delete all of the items, or none if one is unknown or held."""
        return describe.freed(self._store.remove(self._find(items)))

    @system_errors()
    def pin(self, *items: str) -> list[Item]:
        """Hold items until they are unpinned."""
        return self._change(items, lambda ids: self._store.catalog.hold(ids, records.Hold.PINNED))

    @system_errors()
    def unpin(self, *items: str) -> list[Item]:
        return self._change(items, lambda ids: self._store.catalog.let_go(ids, records.Hold.PINNED))

    @system_errors()
    def retire(self, *items: str) -> list[Item]:
        """Make items outdated as soon as nothing holds them. They stay usable until they are deleted."""
        return self._change(items, self._store.catalog.retire)

    @system_errors()
    def gc(self, *, dry_run: bool = False) -> Freed:
        """Delete expired items, and all that nothing refers to."""
        return describe.freed(self._store.gc(dry_run=dry_run))

    @system_errors()
    def usage(self) -> Usage:
        """What `ocistore df` shows."""
        return describe.usage(self._store)

    @system_errors()
    def verify(self, *items: str, repair: bool = False) -> list[Damage]:
        """Hash the items, or all if none is named, and return the damage found. `repair` also drops what is damaged."""
        from ocistore.store import verify

        check = verify.repair if repair else verify.verify
        found = check(self._store, self._find(items) or self._store.catalog.items())
        return [
            Damage(item=str(item.name), path=os.fsdecode(damage.path) or None, problem=damage.problem)
            for item, damage in found
        ]

    @system_errors()
    def mount(
        self, directory: Path | None = None, *, group: int | str | None = None, verify_reads: bool = False
    ) -> str:
        """Start a daemon that shows the store read-only, and return the mount point once it answers."""
        from ocistore.mount import control

        point = self._mount_point(directory)
        if not control.mount(self._store, point, control.MountOptions(_group_id(group), verify_reads)):
            self._progress.note(f"the store was already mounted on {point}")
        return point

    @system_errors()
    def serve(
        self,
        directory: Path | None = None,
        *,
        group: int | str | None = None,
        verify_reads: bool = False,
        ready: Callable[[str], None] = lambda _point: None,
    ) -> None:
        """Be the daemon, until the mount is unmounted or SIGTERM comes. Call it on the main thread.

        `ready` is called with the mount point once that answers.
        """
        from ocistore.mount import control

        point = self._mount_point(directory)
        control.mount_in_foreground(
            self._store, point, control.MountOptions(_group_id(group), verify_reads), lambda: ready(point)
        )

    @system_errors()
    def unmount(self, directory: Path | None = None, *, lazy: bool = False) -> str:
        """End a mount, even one whose daemon was killed. With `lazy`, those who use it may go on doing so."""
        from ocistore.mount import control

        point = self._mount_point(directory)
        control.unmount(point, lazy=lazy)
        return point

    @cached_property
    def _store(self) -> core.Store:
        return core.Store(self._settings, self._progress)

    def _find(self, items: tuple[str, ...]) -> list[records.Item]:
        return list({item.id: item for item in map(self._store.catalog.find, items)}.values())

    def _change(self, items: tuple[str, ...], change: Callable[[list[int]], None]) -> list[Item]:
        def find_and_change() -> list[Item]:
            change([item.id for item in self._find(items)])
            return describe.summaries(self._store, self._find(items))

        changed = self._store.catalog.database.write(find_and_change)
        self._store.tidy()
        return changed

    def _mount_point(self, directory: Path | None) -> str:
        return os.path.realpath(directory or self._settings.mount_point)


def _text(path: Path | None) -> str | None:
    return None if path is None else os.fspath(path)


def _one_of(value: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise UsageError(f"{shown(value)} is not one of {', '.join(choices)}")
    return value


def _natural_order(item: Item) -> tuple[object, ...]:
    return item.name, [
        (len(part), part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", item.version))
    ]


def _group_id(group: int | str | None) -> int | None:
    import grp

    if group is None or str(group).isdecimal():
        return None if group is None else int(group)
    try:
        return grp.getgrnam(str(group)).gr_gid
    except KeyError:
        raise UsageError(f"there is no group {shown(str(group))}") from None
