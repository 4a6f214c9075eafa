"""What the API returns. `--json` prints the same fields, in camelCase. Later releases may add fields."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from ocistore.api.item import Item


@dataclass(frozen=True, kw_only=True)
class LayerDetails:
    """One layer of an installed image."""

    media_type: str
    digest: str
    """Of the blob, as in the manifest."""
    diff_id: str
    """What it is stored under."""
    size: int
    blob_kept: bool


@dataclass(frozen=True, kw_only=True)
class SignatureDetails:
    """A signature that was verified when an image was installed."""

    key: str
    """The sha256 of the public key, in DER."""
    key_file: str
    digest: str
    """Of the index or manifest that was signed."""
    identity: str | None
    """The reference that it was signed for. cosign's bundle form has none."""


@dataclass(frozen=True, kw_only=True)
class ImageDetails:
    """One platform's image of an item, with its documents."""

    platform: str | None
    manifest_digest: str
    content_digest: str
    """What a delta names its base by."""
    layers: tuple[LayerDetails, ...]
    manifest: Mapping[str, object]
    image_config: Mapping[str, object]
    item_config: Mapping[str, object] | None
    signatures: tuple[SignatureDetails, ...] = ()


@dataclass(frozen=True, kw_only=True)
class ItemDetails(Item):
    """An item in full, as `inspect` shows it."""

    path: str
    """Its directory, relative to the mount point."""
    images: tuple[ImageDetails, ...]
    """One for each installed platform. The first is the one at `rootfs`."""


@dataclass(frozen=True, kw_only=True)
class Freed:
    """What `rm` or `gc` has deleted, or would."""

    items: tuple[str, ...]
    """The items that were deleted."""
    freed: int
    """In bytes of disk."""


@dataclass(frozen=True, kw_only=True)
class Upgrade:
    """What `upgrade` has done."""

    format: int
    former_format: int
    packed: int
    """How many files it has moved into packs."""
    freed: int
    """In bytes of disk."""
    in_use: int
    """How many plain files stay until the containers that are running have ended."""


@dataclass(frozen=True, kw_only=True)
class Damage:
    """One missing or damaged part of an item."""

    item: str
    path: str | None
    """The file in the image, if the damage is to one."""
    problem: str
    volume: bool = False
    """Whether it is to an instance's storage or state, and not to the item's content."""


@dataclass(frozen=True, kw_only=True)
class PartitionUsage:
    """The space on one partition that the store uses, in bytes."""

    mount_point: str
    total: int
    free: int
    reserved: int
    """Promised to writes that are under way."""
    directories: tuple[str, ...]
    """Which of `images`, `downloads`, `storages` and `states` are on it."""


@dataclass(frozen=True, kw_only=True)
class PartitionAlert:
    """An alert rule of the unit configuration. The figures are shares, from 0 to 1."""

    name: str
    raised: bool
    usage: float | None
    """None if the settings know no partition of this name."""
    min_threshold: float
    max_threshold: float


@dataclass(frozen=True, kw_only=True)
class Usage:
    """The space that the store takes and could free, as `df` shows it. Sizes are bytes of disk."""

    partitions: tuple[PartitionUsage, ...]
    used: int
    limit: int | None
    items: int
    outdated: int
    saved: int
    """How much more the items would take if they shared nothing."""
    evictable: int
    garbage: int
    alerts: tuple[PartitionAlert, ...]


@dataclass(frozen=True, kw_only=True)
class Change:
    """A path that differs between two items."""

    path: str
    kind: str
    """`added`, `deleted` or `modified`."""
    aspects: tuple[str, ...]
    """What was modified: `type`, `content`, `links`, `mode`, `owner`, `xattrs`, `target`, `device`, `time`."""


@dataclass(frozen=True, kw_only=True)
class Written:
    """The result of an export, or of making a delta."""

    destination: str
    size: int | None
    """None if it went to a pipe or a device."""
    digest: str | None
    """Of an image's index or manifest, as it was written."""


@dataclass(frozen=True, kw_only=True)
class Bundle:
    """A runtime bundle that `prepare` has made."""

    directory: str
    item: str
    engine: str
    """`kernel` or `fuse`."""
    runtime: str | None
    """The first of the item's runtimes that this node has."""
    reserved: Mapping[str, int]
    """The bytes set aside for `storage` and `state`, where the item has them."""


@dataclass(frozen=True, kw_only=True)
class UnitConfig:
    """The unit configuration's state, and what it says for one node."""

    state: str
    """`absent`, `installed` or `failed`."""
    error: str | None
    version: str | None
    node_id: str
    node_type: str
    labels: tuple[str, ...]
    priority: int
    resource_ratios: Mapping[str, float]
    alert_rules: Mapping[str, object]
    """As in the document, with each `minTimeout` in seconds."""


@dataclass(frozen=True, kw_only=True)
class Update:
    """What a desired status changes."""

    install: tuple[str, ...]
    keep: tuple[str, ...]
    retire: tuple[str, ...]
    download: int
    """The bytes that were still to be downloaded. The items' own size shows only once they are decrypted."""
    free: int
    """The bytes that are free for downloads, with no eviction."""
    waiting: str | None
    """What installing waits for, if any of it does."""
    postponed: tuple[str, ...]
    """Those of `install` and `retire` that wait."""
    refused: tuple[str, ...] = ()
    """Those that are not tried again without `retry`, since they have been rolled back."""


@dataclass(frozen=True, kw_only=True)
class ItemStatus:
    """How far one item of a desired status has come."""

    name: str
    version: str
    type: str
    state: str
    """`pending`, `downloading`, `downloaded`, `installing`, `installed` or `error`."""
    error: str | None
    codename: str | None = None
    """What people call it, where its `name` is a cloud's id."""


@dataclass(frozen=True, kw_only=True)
class UnitStatus:
    """The unit's report on its desired status."""

    items: tuple[ItemStatus, ...]
    waiting: str | None
    error: str | None = None
    """Why the last try of the update under way failed, if it did."""
    document: Mapping[str, object]
    """In AosCore's JSON."""
    on_trial: tuple[str, ...] = ()
    """The items that are `installing` only because the agent has not found them healthy yet."""


@dataclass(frozen=True, kw_only=True)
class Published:
    """The paths of the files that `publish` has written."""

    packages: tuple[str, ...]
    desired_statuses: tuple[str, ...]
    """One for each unit."""


@dataclass(frozen=True, kw_only=True)
class Login:
    """A registry's credentials, which `login` has kept or `logout` has forgotten."""

    registry: str
    kept_in: str
    """A file, or a credential helper."""


@dataclass(frozen=True, kw_only=True)
class ResourceUsage:
    """What the node or an instance uses, as the agent has last measured it. A figure that is not known yet is None."""

    ram: int | None
    """In bytes."""
    cpu: float | None
    """In percent of one core."""
    upload_rate: float | None
    download_rate: float | None
    """Both in bytes for each second."""
    uploaded: int
    downloaded: int
    """Both in bytes, since it started."""
    partitions: Mapping[str, Mapping[str, int]]
    """The bytes `used` and the `total` of each of the node's partitions, or of an instance's storage and state."""


@dataclass(frozen=True, kw_only=True)
class Instance:
    """One of the agent's instances, as `ps` lists it."""

    item: str
    version: str
    codename: str | None
    subject: str
    instance: int
    """Its index."""
    state: str
    """`activating`, `active`, `inactive` or `failed`."""
    error: str | None
    """Why it has last ended, or why it does not run."""
    exit_code: int | None
    restarts: int
    pid: int | None
    started_at: datetime | None
    address: str | None
    usage: ResourceUsage | None


@dataclass(frozen=True, kw_only=True)
class LogLine:
    """One line that an instance has written to its standard output or error."""

    time: datetime
    text: str


@dataclass(frozen=True, kw_only=True)
class Alert:
    """Something that the agent has had to tell of: a failure, or a value that an alert rule finds too high."""

    time: datetime
    tag: str
    """AosCore's: `systemQuotaAlert`, `instanceQuotaAlert`, `updateItemInstanceAlert` and so on."""
    message: str
    item: str | None
    subject: str | None
    instance: int | None
    parameter: str | None
    value: float | None
    """Both are given for a rule's alert. The value is in the unit of the rule's thresholds."""
    raised: bool
    """Whether a rule's alert still stands."""
    fell_at: datetime | None


@dataclass(frozen=True, kw_only=True)
class ContainerdImage:
    """An item, as containerd knows it."""

    name: str
    namespace: str
    digest: str
    """Of its manifest."""
