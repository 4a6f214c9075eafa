"""The one class that programs use. Each method imports what it needs, so that no command pays for another's."""

from ocistore.api.methods.items import ItemMethods
from ocistore.api.methods.runtimes import RuntimeMethods
from ocistore.api.methods.transfer import TransferMethods
from ocistore.api.methods.unit import UnitMethods


class Store(ItemMethods, TransferMethods, RuntimeMethods, UnitMethods):
    """An image store, made on first use. Processes and threads may share one.

    `root` and `config` are the command line's `--root` and `--config`, with the same defaults. An `item` argument is
    an `Item`, `NAME:VERSION`, or `NAME` when that has one version or a `latest`. Every failure is an `OcistoreError`.
    """
