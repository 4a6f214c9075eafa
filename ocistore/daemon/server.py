"""Serving a mount, in this process, until it is unmounted or told to stop."""

import logging
import os
import resource
import signal
from collections.abc import Callable
from contextlib import closing, suppress
from urllib.parse import quote

import pyfuse3
import trio

from ocistore.collector import collect_rarely
from ocistore.daemon.healing import Healing
from ocistore.daemon.housekeeping import Housekeeping
from ocistore.errors import OcistoreError
from ocistore.linux.heap import keep_freed_buffers
from ocistore.linux.mounts import mount_at
from ocistore.mount.control import SUBTYPE, MountOptions, mount_number
from ocistore.mount.fuse.adapter import Adapter
from ocistore.mount.fuse.bursts import serve_in_bursts
from ocistore.mount.fuse.invalidation import Invalidator
from ocistore.mount.view import View
from ocistore.store.store import Store

log = logging.getLogger("ocistore")

_READ_AHEAD_KB = 1024


def serve(store: Store, point: str, options: MountOptions, ready: Callable[[], None]) -> None:
    """Serve the mount until it ends.

    `ready` is called once the mount answers. pyfuse3 allows one mount for each process.
    """
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    collect_rarely()
    keep_freed_buffers()
    store.catalog.check()
    view = View(store, options.group, verify_reads=options.verify_reads)
    adapter = Adapter(view, store.layout.root)
    with store.leases() as presence:

        def announce(number: int) -> None:
            presence.serve(number)
            presence.set_flag(options.flag(number), True)

        with closing(view.holds):
            trio.run(_serve, store, view, adapter, point, options, announce, ready)
        if view.holds.used and not store.layout.is_read_only():
            store.catalog.use(list(view.holds.used))
        store.tidy()


async def _serve(
    store: Store,
    view: View,
    adapter: Adapter,
    point: str,
    options: MountOptions,
    announce: Callable[[int], None],
    ready: Callable[[], None],
) -> None:
    # Signals are caught before the mount exists, so that none can leave a dead one behind.
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        _mount(adapter, store, point, options)
        ours = mount_at(point)
        assert ours is not None
        try:
            announce(mount_number(ours))
            async with trio.open_nursery() as tasks:

                async def stop_on_signal() -> None:
                    await anext(signals)
                    pyfuse3.terminate()

                tasks.start_soon(stop_on_signal)
                tasks.start_soon(_start_up, point, ours.device, ready)
                invalidator = Invalidator(store, view, adapter, point, mount_number(ours))
                Housekeeping(store, view.holds, invalidator).start(tasks)
                Healing(store, view.suspects).start(tasks)
                serve_in_bursts()
                await pyfuse3.main()
                tasks.cancel_scope.cancel()
        finally:
            # An overlay can keep us serving after an unmount, and by now another daemon may have the mount point.
            pyfuse3.close(unmount=mount_at(point) == ours)
    log.info("unmounted %s", point)


def _mount(adapter: Adapter, store: Store, point: str, options: MountOptions) -> None:
    flags = {"ro", "nosuid", "nodev", "default_permissions", f"subtype={SUBTYPE}"}
    flags.add(f"fsname={quote(os.fsencode(store.layout.root))}")
    if os.geteuid() == 0 or options.group is not None:
        flags.add("allow_other")
    try:
        pyfuse3.init(adapter, point, flags)
    except RuntimeError:
        hint = "; --group needs user_allow_other in /etc/fuse.conf" if os.geteuid() and "allow_other" in flags else ""
        raise OcistoreError(
            f"cannot mount on {point}: this needs root, or fusermount3 and a directory of your own{hint}"
        ) from None


async def _start_up(point: str, device: str, ready: Callable[[], None]) -> None:
    with suppress(OSError):  # Unmounted at once; the main loop ends by itself.
        await trio.to_thread.run_sync(os.statvfs, point, abandon_on_cancel=True)
        with suppress(OSError), open(f"/sys/class/bdi/{device}/read_ahead_kb", "w") as setting:  # Only root may.
            setting.write(str(_READ_AHEAD_KB))
        ready()
