"""The one class that programs use. Each method imports what it needs, so that no command pays for another's."""

from ocistore.api.methods.keeping import Keeping
from ocistore.api.methods.moving import Moving
from ocistore.api.methods.running import Running
from ocistore.api.methods.unit import Unit


class Store(Keeping, Moving, Running, Unit):
    """An image store, made on first use. Processes and threads may share one.

    `root` and `config` are the command line's `--root` and `--config`, with the same defaults. An `item` argument is
    an `Item`, `NAME:VERSION`, or `NAME` when that has one version or a `latest`. Every failure is an `OcistoreError`.
    """
