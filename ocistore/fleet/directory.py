"""A fleet's directory: its keys, and by default its database and its blobs."""

import json
import os
import re
from contextlib import suppress
from typing import NamedTuple

from ocistore.errors import UsageError, quoted
from ocistore.linux.files import replacing
from ocistore.spec.duration import DAY

PORT = 10000


class Address(NamedTuple):
    """A host's name or address, and a port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str, port: int = PORT) -> "Address":
        match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([a-zA-Z0-9][a-zA-Z0-9.-]{0,252}))(?::([0-9]{1,5}))?", text)
        if not match or int(match[3] or 0) >= 1 << 16:
            raise UsageError(f"{quoted(text)} is not a host or HOST:PORT, such as fleet.example.com or 0.0.0.0:{PORT}")
        return cls((match[1] or match[2]).lower(), int(match[3]) if match[3] else port)

    def reachable(self) -> "Address":
        """Where a program on the same machine finds what listens here."""
        return self._replace(host="127.0.0.1") if self.host in ("0.0.0.0", "::") else self

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Start(NamedTuple):
    """How the server was started. Its workers, the commands on its machine and the next start go by it."""

    public: str = ""
    """Where units and users find it, as HOST:PORT."""
    listen: str = ""
    id: str = ""
    blob_url: str = ""
    certificate_life: float = 365 * DAY


class FleetDirectory:
    """The paths in it. Only its owner may enter it."""

    def __init__(self, path: str | None) -> None:
        self.path = os.path.abspath(path or os.environ.get("OCISTORE_FLEET_DIR") or _default())
        self.ca, self.admin = f"{self.path}/ca.pem", f"{self.path}/admin.p12"
        self.keys, self.database = f"{self.path}/keys", f"{self.path}/fleet.db"
        self.blobs, self.work = f"{self.path}/blobs", f"{self.path}/work"
        self.lock, self._last_start = f"{self.path}/lock", f"{self.path}/server.json"

    def last_start(self) -> Start:
        with suppress(OSError, ValueError, TypeError), open(self._last_start, "rb") as file:
            return Start(**json.load(file))
        return Start()

    def record_start(self, start: Start) -> None:
        with replacing(self._last_start, 0o600) as file:
            file.write(json.dumps(start._asdict(), indent=2).encode())


def _default() -> str:
    if os.geteuid() == 0:
        return "/var/lib/ocistore-fleet"
    return os.path.join(os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share"), "ocistore-fleet")
