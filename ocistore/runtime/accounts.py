"""Who a container runs as, by the image's `/etc/passwd` and `/etc/group`."""

from functools import cache
from typing import NamedTuple

from ocistore.errors import FormatError, NotFoundError, quoted
from ocistore.runtime.instance import Instance


class User(NamedTuple):
    """The ids that a container's process runs with."""

    uid: int = 0
    gid: int = 0
    groups: tuple[int, ...] = ()
    home: str | None = None
    """None if the image has no account for it."""


class Accounts:
    """An image's users and groups."""

    def __init__(self, instance: Instance) -> None:
        self._name, self._read = instance.item.name, cache(instance.read_file)

    def user(self, text: str) -> User:
        """From `USER[:GROUP]`, each a name in the image or a number. A stated group is the user's only one.

        The user's own group is among its further ones too, so that no setgid program can shed it.
        """
        user, _, group = text.partition(":")
        account = self._look_up("passwd", user or "0")
        uid, home = self._number(account[2] if account else user or "0", "user"), account[5] if account else None
        if group:
            found = self._look_up("group", group)
            gid = self._number(found[2] if found else group, "group")
            return User(uid, gid, (gid,), home)
        if account is None:
            return User(uid, 0, (0,))
        gid = self._number(account[3], "group")
        others = [self._number(row[2], "group") for row in self._rows("group") if account[0] in row[3].split(",")]
        return User(uid, gid, (gid, *others), home)

    def completed(self, user: User, home: str) -> dict[str, bytes]:
        """The tables, by path, with a line for a user or a group that has none. Many programs need their own."""
        lines = {
            "passwd": (user.uid, f"{user.uid}:*:{user.uid}:{user.gid}:container user:{home}:/bin/sh\n"),
            "group": (user.gid, f"{user.gid}:x:{user.gid}:{user.uid}\n"),
        }
        return {
            f"/etc/{table}": text + b"\n" * (text[-1:] not in b"\n") + line.encode(errors="replace")
            for table, (number, line) in lines.items()
            if number and not self._look_up(table, str(number)) and (text := self._read(f"/etc/{table}")) is not None
        }

    def _look_up(self, table: str, key: str) -> list[str] | None:
        return next((row for row in self._rows(table) if row[2 if key.isdigit() else 0] == key), None)

    def _number(self, text: str, what: str) -> int:
        if not (text.isascii() and text.isdigit()):
            raise NotFoundError(f"{self._name} runs as the {what} {quoted(text)}, which the image does not have")
        if len(text) > 10 or int(text) >= 2**32 - 1:
            raise FormatError(f"{quoted(text)} is too large for a {what}'s id")
        return int(text)

    def _rows(self, table: str) -> list[list[str]]:
        lines = (self._read(f"/etc/{table}") or b"").decode(errors="replace").splitlines()
        return [[*row, "", ""] for line in lines if len(row := line.strip().split(":")) >= 4]
