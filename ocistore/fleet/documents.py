"""The documents that the database keeps as JSON."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from ocistore.spec.platform import Platform


class Document(BaseModel):
    """A frozen value that is stored as JSON."""

    model_config = ConfigDict(frozen=True)

    @classmethod
    def load(cls, stored: object) -> Self:
        return cls.model_validate(stored or {})

    def dump(self) -> dict[str, Any]:
        return self.model_dump(mode="json")


class Sealed(Document):
    """A blob as it is served: encrypted and signed once, for the whole fleet. Its key is in base64."""

    name: str
    size: int
    checksum: str
    plain_size: int
    key: str
    iv: str
    signature: str
    signed_at: float


class Need(Document):
    """A dependency of a version, as its deployment bundle states it."""

    codename: str
    type: str
    versions: str
    with_prereleases: bool


class BuiltImage(Document):
    """One platform's image of a version."""

    platform: Platform | None
    manifest: str = ""
    blobs: tuple[str, ...] = ()
    """The digests of all that it is made of, its manifest included."""
    size: int = 0


class Content(Document):
    """What a version consists of. Until it is built, only its platforms and its dependencies are known."""

    images: tuple[BuiltImage, ...] = ()
    needs: tuple[Need, ...] = ()
    index: str = ""
    is_increment: bool = False
    runtimes: tuple[str, ...] = ()
    instances: int = 1
    priority: int = 0
    labels: tuple[str, ...] = ()


class ReportedNode(Document):
    """A node, as its unit has last described it."""

    id: str
    type: str
    state: str
    platforms: tuple[Platform, ...]
    runtimes: tuple[str, ...]


class ReportedItem(Document):
    """An item or a unit configuration, as its unit has last reported it."""

    id: str = ""
    version: str
    state: str
    error: str = ""
    code: int = 0


class ReportedInstance(Document):
    """An instance, as its unit has last reported it."""

    item: str
    subject: str
    version: str
    number: int
    state: str
    error: str = ""
    has_completed: bool = False


class Report(Document):
    """All that a unit has said of itself, with its later statuses merged in."""

    nodes: tuple[ReportedNode, ...] = ()
    items: tuple[ReportedItem, ...] = ()
    instances: tuple[ReportedInstance, ...] = ()
    unit_configs: tuple[ReportedItem, ...] = ()
    sequence: int = 0
    """That of the latest signed status which it has taken."""
    refused_sequence: int = 0
    refusal: str = ""
    """Why it has refused the status with that number."""
    damaged: tuple[str, ...] = ()
    """The ids of the items that its flash has damaged, and that it is fetching again."""
    has_wrong_clock: bool = False
    taken_back: tuple[str, ...] = ()
    """The ids of the items that have failed only because another has."""

    @property
    def platforms(self) -> list[Platform]:
        return list(dict.fromkeys(platform for node in self.nodes for platform in node.platforms))


class PlannedItem(Document):
    """A version that a unit is to have."""

    id: str
    codename: str
    type: str
    version: str
    version_id: str
    index: str


class PlannedInstances(Document):
    """The instances of an item that a unit is to run for one subject."""

    item: str
    subject: str
    is_group: bool
    number: int
    priority: int
    labels: tuple[str, ...]


class Plan(Document):
    """What a unit's desired status says, before it is signed."""

    items: tuple[PlannedItem, ...] = ()
    instances: tuple[PlannedInstances, ...] = ()
    unit_config: dict[str, Any] | None = None


class StopRules(Document):
    """When a campaign's phase passes, and when the campaign fails. Times are in seconds."""

    error_rate: float = 0.1
    healthy_for: float = 300
    timeout: float = 3600
    quorum: float = 0.5
    rollback: bool = True
