"""A verification batch: its dependencies, and its approval for each architecture."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from ocistore.aos.deployment.config import Dependency
from ocistore.fleet.documents import Content, Need
from ocistore.fleet.rules.states import BatchState
from ocistore.spec.names import ItemName


class Version(NamedTuple):
    """One version of an item."""

    id: str
    item_id: str
    codename: str
    type: str
    version: str
    batch_id: str
    content: Content

    @property
    def name(self) -> ItemName:
        return ItemName(self.codename, self.version)

    def meets(self, need: Need) -> bool:
        if need.codename != self.codename:
            return False
        return Dependency.of(need.codename, need.type, need.versions, need.with_prereleases).allows(
            self.name, self.type
        )


def unmet_needs(own: Collection[Version], accepted: Iterable[Version]) -> list[str]:
    """What a batch's versions need that is neither in the batch, nor in one that has been approved."""
    available = [*own, *accepted]
    return [
        f"{version.name} needs {need.codename} {need.versions}"
        for version in own
        for need in version.content.needs
        if not any(other.meets(need) for other in available if other.id != version.id)
    ]


def architectures_of(contents: Iterable[Content]) -> list[str]:
    """Firmware that names no platform has `any`."""
    platforms = (image.platform for content in contents for image in content.images)
    return sorted({platform.architecture if platform else "any" for platform in platforms})


def batch_state(architectures: Collection[str], approvals: Mapping[str, bool | None]) -> BatchState:
    """Of a batch whose versions are ready."""
    verdicts = {approvals.get(architecture) for architecture in architectures}
    if False in verdicts:
        return BatchState.INVALID
    if True not in verdicts:
        return BatchState.WAITING_VALIDATION
    return BatchState.PARTIALLY_VALIDATED if None in verdicts else BatchState.VALID
