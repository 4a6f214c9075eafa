"""One instance of an installed item, with the documents and files that say how to run it."""

from functools import cached_property
from typing import NamedTuple

from ocistore.errors import FormatError, NotFoundError, quoted
from ocistore.spec import limits, oci
from ocistore.spec.instances import instance_id
from ocistore.spec.item_config import ItemConfig
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.tree.node import Tree


class User(NamedTuple):
    """The ids that a container's process runs with."""

    uid: int = 0
    gid: int = 0
    groups: tuple[int, ...] = ()


class Instance:
    """One instance of an item, with its parsed documents and its tree. The item must be in use."""

    def __init__(self, store: Store, item: Item, subject: str, index: int) -> None:
        self.item, self.subject, self.index = item, subject, index
        self.image, self._content = item.record.image, store.content
        self.config = oci.ImageConfig.parse(self._content.document(self.image.config))
        item_config = self.image.item_config
        self.item_config = ItemConfig.parse(self._content.document(item_config) if item_config else b"{}")

    @property
    def instance_id(self) -> str:
        return instance_id(self.item.name.name, self.subject, self.index)

    @cached_property
    def tree(self) -> Tree:
        return self._content.tree(self.image.stack)

    def user(self) -> User:
        """From `USER[:GROUP]`, each a name in the image or a number. A stated group is the user's only one."""
        if not self.config.user:
            return User()
        user, _, group = self.config.user.partition(":")
        account = self._look_up("passwd", user or "0")
        uid = self._number(account[2] if account else user or "0", "user")
        if group:
            found = self._look_up("group", group)
            return User(uid, self._number(found[2] if found else group, "group"))
        if account is None:
            return User(uid)
        others = [self._number(row[2], "group") for row in self._rows("group") if account[0] in row[3].split(",")]
        return User(uid, self._number(account[3], "group"), tuple(others))

    def _look_up(self, table: str, key: str) -> list[str] | None:
        return next((row for row in self._rows(table) if row[2 if key.isdigit() else 0] == key), None)

    def _number(self, text: str, what: str) -> int:
        if not (text.isascii() and text.isdigit()):
            raise NotFoundError(f"{self.item.name} runs as the {what} {quoted(text)}, which the image does not have")
        if len(text) > 10 or int(text) >= 2**32 - 1:
            raise FormatError(f"{quoted(text)} is too large for a {what}'s id")
        return int(text)

    def _rows(self, table: str) -> list[list[str]]:
        node = self.tree.find(f"etc/{table}".encode())
        if node is None:
            return []
        limits.check(node.size, limits.DOCUMENT_SIZE, f"the size of the image's /etc/{table}")
        text = b"".join(self._content.chunks(node.content, node.size)).decode(errors="replace")
        return [row for line in text.splitlines() if len(row := line.strip().split(":")) >= 4]
