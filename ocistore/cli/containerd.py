"""Commands that let containerd run the store's items."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from ocistore.cli.options import item_argument, json_option, pass_store
from ocistore.cli.output import report

if TYPE_CHECKING:
    from ocistore.api.store import Store


@click.group(short_help="Let containerd run items, with no copy.")
def containerd() -> None:
    """Let containerd run items, with no copy. Name the snapshotter in its config.toml:

    \b
      [proxy_plugins.ocistore]
        type = "snapshot"
        address = "/run/ocistore-snapshotter/socket"

    \b
    Example:
      ocistore containerd add app:1.0
    """


@containerd.command(short_help="Be containerd's snapshotter.")
@click.option(
    "--socket", default="/run/ocistore-snapshotter/socket", show_default=True, metavar="PATH", help="Where to listen."
)
@pass_store
def serve(store: Store, socket: str) -> None:
    """Serve snapshots until SIGTERM or Ctrl-C. Layers that the store has are neither downloaded nor unpacked.

    Containers go on running while it is stopped.

    \b
    Example:
      ocistore containerd serve --socket /run/ocistore-snapshotter/socket
    """
    import logging

    from ocistore.cli.log import log_to_stderr
    from ocistore.linux.systemd import take_notifier

    notify_ready = take_notifier()

    def ready() -> None:
        logging.getLogger("ocistore").info("serving snapshots on %s", socket)
        notify_ready()

    log_to_stderr()
    store.serve_containerd(socket, ready=ready)


@containerd.command(short_help="Make an item an image in containerd.")
@item_argument("item")
@click.option(
    "--address",
    envvar="CONTAINERD_ADDRESS",
    default="/run/containerd/containerd.sock",
    metavar="SOCKET",
    help="containerd's socket, if not the usual one.  [env: CONTAINERD_ADDRESS]",
)
@click.option(
    "--namespace",
    envvar="CONTAINERD_NAMESPACE",
    default="default",
    metavar="NAME",
    help="Kubernetes uses k8s.io.  [env: CONTAINERD_NAMESPACE]",
)
@click.option("--snapshotter", default="ocistore", metavar="NAME", help="What config.toml calls ours, if not ocistore.")
@json_option
@pass_store
def add(store: Store, /, item: str, as_json: bool, **options: Any) -> None:
    """Make ITEM the image ocistore.local/NAME:VERSION. The item is held until that is removed from containerd.

    \b
    Example:
      ocistore containerd add app:1.0
      ctr run --rm --snapshotter ocistore ocistore.local/app:1.0 app
    """
    image = store.add_to_containerd(item, **options)
    report(image, as_json, [f"Added {image.name} to the namespace {image.namespace}"])


COMMANDS = (containerd,)
