"""An item, as the API returns it. It stands apart from the other values, so that `ls` and `import` load no more."""

from dataclasses import dataclass
from datetime import UTC, datetime

from ocistore.store import records
from ocistore.store.health.damage import known_damage
from ocistore.store.store import Store


@dataclass(frozen=True, kw_only=True)
class Item:
    """An installed service, layer or component, as `ls` lists it."""

    name: str
    version: str
    type: str
    """`service`, `layer` or `component`."""
    digest: str
    """Of the index or manifest that the item was imported by."""
    size: int
    """The bytes of its layers, uncompressed and before any sharing."""
    state: str
    """`installed` or `outdated`."""
    platforms: tuple[str, ...]
    installed_at: datetime
    last_used: datetime
    holds: tuple[str, ...]
    damaged: bool = False
    """Whether a check or a read has found some of its content missing or damaged."""

    def __str__(self) -> str:
        return f"{self.name}:{self.version}"


@dataclass(frozen=True, kw_only=True)
class Imported(Item):
    """The item that an import has installed."""

    others: tuple[Item, ...]
    """The further items of a deployment bundle, or of an archive with several names."""


def summaries(store: Store, items: list[records.Item]) -> list[Item]:
    damaged = known_damage(store.catalog)
    return [
        Item(
            name=item.name.name,
            version=item.name.version,
            type=item.record.type,
            digest=str(item.record.digest),
            size=item.record.size,
            state="outdated" if retention.outdated else "installed",
            platforms=tuple(str(image.platform) for image in item.record.images if image.platform),
            installed_at=_time(item.installed_at),
            last_used=_time(item.last_used),
            holds=tuple(map(str, retention.holds)),
            damaged=item.id in damaged,
        )
        for item, retention in zip(items, store.lifecycle.retentions(items), strict=True)
    ]


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(int(seconds), UTC)
