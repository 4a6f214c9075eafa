"""A fleet's directory: its keys, and by default its database and its blobs."""

import fcntl
import ipaddress
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from ocistore.errors import StateError, UsageError, quoted
from ocistore.linux.files import make_directories, opened, replacing
from ocistore.spec.duration import DAY
from ocistore.spec.image_keys import ImageKeys
from ocistore.spec.settings import load_settings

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
    local: str = ""
    """Where it listens. Both follow from the flags, which are the rest."""
    host: str = "localhost"
    listen: str = ""
    database: str = ""
    blobs: str = ""
    """Either is empty if it is in the fleet's directory."""
    blob_url: str = ""
    balancer: str = ""
    certificate_life: float = 365 * DAY
    keep_monitoring: float = DAY
    keep_alerts: float = 30 * DAY
    verify_key: str = ""
    policy: str = ""
    config: str = ""
    """The machine's settings, which say what uploads must be signed with where the flags do not."""

    def with_flags(self, **flags: Any) -> "Start":
        """A flag that is None stays as it was."""
        start = self._replace(**{key: value for key, value in flags.items() if value is not None})
        database, blobs = start.database.removeprefix("sqlite:///"), start.blobs
        if "://" in database and not is_postgres(database):
            raise UsageError("--database must be a file, or like postgresql://USER:PASSWORD@HOST/NAME")
        if "://" in blobs and not re.match(r"s3://[^/]", blobs):
            raise UsageError("--blobs must be a directory, or like s3://BUCKET/PREFIX")
        if start.blob_url and not start.blob_url.startswith(("http://", "https://")):
            raise UsageError("--blob-url must start with https:// or http://")
        if start.certificate_life < 5:
            raise UsageError("--certificate-life must be at least 5s")
        if min(start.keep_monitoring, start.keep_alerts) < 1:
            raise UsageError("--keep-monitoring and --keep-alerts must be at least 1s")
        try:
            ipaddress.ip_network(start.balancer or "::")
        except ValueError:
            raise UsageError("--balancer must be an address, or a network such as 192.0.2.0/24") from None
        database, blobs = (each if not each or "://" in each else os.path.abspath(each) for each in (database, blobs))
        files: dict[str, Any] = {
            key: os.path.abspath(path) for key in ("verify_key", "policy", "config") if (path := getattr(start, key))
        }
        return start._replace(database=database, blobs=blobs)._replace(**files)

    def image_keys(self) -> ImageKeys:
        """It has no decryption keys: units get each layer as it was uploaded."""
        given = ImageKeys((self.verify_key,) if self.verify_key else (), self.policy)
        return given.over(load_settings(None, self.config).image_keys._replace(decryption_keys=()))


def is_postgres(place: str) -> bool:
    return bool(re.match(r"postgres(ql)?(\+psycopg)?://", place))


class FleetDirectory:
    """The paths in it. Only its owner may enter it."""

    def __init__(self, path: str | None) -> None:
        self.path = os.path.abspath(path or os.environ.get("OCISTORE_FLEET_DIR") or _default())
        self.ca, self.admin = f"{self.path}/ca.pem", f"{self.path}/admin.p12"
        self.keys, self.database = f"{self.path}/keys", f"{self.path}/fleet.db"
        self.blobs, self.work = f"{self.path}/blobs", f"{self.path}/work"
        self.admin_key, self._last_start = f"{self.keys}/admin.key", f"{self.path}/server.json"

    @contextmanager
    def locked(self, *, is_shared: bool) -> Iterator[None]:
        """Make it if it is not there, and keep other servers out. Those of a shared database can share it too."""
        make_directories(self.path, 0o700)
        with opened(f"{self.path}/lock", os.O_RDWR | os.O_CREAT) as lock:
            try:
                fcntl.flock(lock, (fcntl.LOCK_SH if is_shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StateError(f"a server is running for {self.path} already") from None
            yield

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
