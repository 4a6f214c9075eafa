"""What the unit remembers of updates: the desired status that it has reached, and the one under way."""

import base64
import json
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from ocistore.spec.names import ItemName
from ocistore.store.catalog import AWAITED, DUE, Catalog
from ocistore.store.records import Hold

_STANDING, _REQUEST = "update", "update request"
TIMEOUT = 7
"""AosCore's code for an update whose ttl has run out."""


class Means(NamedTuple):
    """What the user gives to carry out an update. Files are absolute paths."""

    ca: str | None = None
    key: str | None = None
    cert: str | None = None
    registry: str | None = None
    allow_unsigned: bool = False
    tls_verify: bool = True
    cert_dir: str | None = None
    authfile: str | None = None


class Request(NamedTuple):
    """It is kept, as it came, for as long as its update is under way."""

    document: bytes
    blob_urls: bytes
    origin: str
    means: Means


@dataclass
class Line:
    """One item of a desired status."""

    type: str
    name: str
    version: str
    digest: str | None
    reported: dict[str, object]
    state: str = "pending"
    """`pending`, `downloading`, `downloaded`, `installing`, `installed` or `error`."""
    error: str | None = None
    error_code: int = 0
    """AosCore's."""

    @property
    def item(self) -> ItemName:
        return ItemName(self.name, self.version)


@dataclass
class Journal:
    protocol: int = 5
    reached: list[Line] = field(default_factory=list)
    pending: list[Line] = field(default_factory=list)
    waiting: str | None = None
    """What the pending items wait for."""
    began: float = 0
    """By the store's own clock."""
    triggered: bool = False
    revived: list[int] = field(default_factory=list)
    """The retired items that it holds. They are retired again if it does not come to pass."""
    instances: list[tuple[str, str, int]] = field(default_factory=list)
    unit_config: object = None
    unit_config_error: str | None = None

    @classmethod
    def load(cls, catalog: Catalog) -> "Journal":
        fields: dict[str, Any] = json.loads(catalog.note(_STANDING)) or {}
        for key in ("reached", "pending"):
            fields[key] = [Line(**line) for line in fields.get(key, ())]
        return cls(**fields)

    def save(self, catalog: Catalog) -> None:
        """The items that it names are held from now on, and no others."""

        def change() -> None:
            lines = (*self.reached, *(line for line in self.pending if line.error_code != TIMEOUT))
            named = {item.id: item for line in lines if (item := catalog.by_name(line.item))}
            held = {item_id for item_id, holds in catalog.holds().items() if Hold.DESIRED in holds}
            if held != named.keys():
                catalog.unhold(list(held - named.keys()), Hold.DESIRED)
                catalog.retire([item_id for item_id in self.revived if item_id in held and item_id not in named])
                catalog.hold(list(named.keys() - held), Hold.DESIRED)
            self.revived = [item_id for item_id, item in named.items() if item.retired or item_id in self.revived]
            catalog.write_note(_STANDING, asdict(self))

        catalog.database.write(change)


def load_request(catalog: Catalog) -> Request | None:
    fields = json.loads(catalog.note(_REQUEST))
    if fields is None:
        return None
    document, blob_urls = (base64.b64decode(fields[key]) for key in ("document", "blob_urls"))
    return Request(document, blob_urls, fields["origin"], Means(**fields["means"]))


def save_request(catalog: Catalog, request: Request, downloads: list[str]) -> None:
    texts = {key: base64.b64encode(getattr(request, key)).decode() for key in ("document", "blob_urls")}
    catalog.write_note(_REQUEST, texts | {"origin": request.origin, "means": request.means._asdict()})
    catalog.write_note(AWAITED, downloads)


def drop_request(catalog: Catalog) -> None:
    for name in (_REQUEST, AWAITED, DUE):
        catalog.write_note(name, None)
