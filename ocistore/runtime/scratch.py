"""The first step of every bundle: its hold, and its scratch directory."""

import os

from ocistore.errors import OcistoreError
from ocistore.linux import mounts
from ocistore.store.records import Bundle
from ocistore.store.store import Store
from ocistore.teardown.layout import ROOTFS, SCRATCH, scratch_source


def begin_bundle(store: Store, bundle: Bundle, *, in_catalog: bool) -> None:
    # First, so that no crash can leave a mount that holds nothing.
    store.bundles.add(bundle, in_catalog=in_catalog)
    for name in (SCRATCH, ROOTFS):
        os.mkdir(f"{bundle.directory}/{name}")
    try:
        mounts.mount("tmpfs", scratch_source(store), f"{bundle.directory}/{SCRATCH}", 0, "mode=700")
    except PermissionError:
        raise OcistoreError("you may not mount here; this needs CAP_SYS_ADMIN, which a container may lack") from None
