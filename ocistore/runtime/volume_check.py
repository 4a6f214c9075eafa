"""Checking the images that hold instances' storage and state, for `verify`."""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import unquote

from ocistore.linux.files import entries_of
from ocistore.runtime import ext4
from ocistore.runtime.volume_repair import mend_image
from ocistore.runtime.volumes import DESTINATIONS, instance_lock
from ocistore.spec.instances import instance_id
from ocistore.spec.names import path_name
from ocistore.store.gc.bundles import live_bundles
from ocistore.store.records import Item
from ocistore.store.store import Store


class VolumeDamage(NamedTuple):
    """A damaged volume, under the item that it belongs to and the path that a container sees it at."""

    item: Item
    path: str
    problem: str


def check_volumes(store: Store, items: list[Item], *, repair: bool) -> Iterator[VolumeDamage]:
    """One that a bundle has is passed over, since e2fsck cannot judge a mounted filesystem."""
    for item in {item.name.name: item for item in items}.values():
        for kind, instance, image in _images(store, item.name.name):
            with instance_lock(store, instance):
                is_in_use = any(bundle.instance == instance for bundle in live_bundles(store.bundles.all()))
                if is_in_use or not os.path.exists(image) or not ext4.is_damaged(image):
                    continue
                problem = f"the {kind} {image} is damaged; `verify --repair` or `run --verify` mends it"
                problem = mend_image(store, kind, image) if repair else problem
            yield VolumeDamage(item, DESTINATIONS[kind], problem)


def _images(store: Store, name: str) -> Iterator[tuple[str, str, str]]:
    """Each image of an item's instances, with its kind and its instance's id."""
    for kind, top in (("storage", store.settings.storage_dir), ("state", store.settings.state_dir)):
        if os.access(directory := f"{top}/{path_name(name)}", os.R_OK):
            for subject in (entry for entry in entries_of(directory) if entry.is_dir()):
                for entry in list(entries_of(subject.path)):
                    if match := re.fullmatch(r"(\d+)\.\d+(\.over)?\.ext4", entry.name, re.ASCII):
                        yield kind, instance_id(name, unquote(subject.name), int(match[1])), entry.path
