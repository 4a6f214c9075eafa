"""What has been handed to each type's handler. It is a note in the catalog, since a reboot comes in between."""

from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

from ocistore.aos.update.state import ItemState
from ocistore.spec.names import ItemName
from ocistore.store.catalog import Catalog
from ocistore.store.clock import system_clock
from ocistore.store.records import Changes

_NOTE = "components"


class Component(NamedTuple):
    """A component in force, and the type whose handler takes it."""

    type: str
    item: ItemState
    content: str


class Phase(StrEnum):
    """How far a candidate has come."""

    INSTALLING = "installing"
    """If an agent finds this, the handler was cut off. It is asked to revert, and then to install again."""
    TRIAL = "trial"
    COMMITTED = "committed"
    REVERTING = "reverting"


class Candidate(NamedTuple):
    """A component that its handler has got, and may yet be asked to revert."""

    name: ItemName
    content: str
    phase: Phase
    witnesses: tuple[str, ...]
    """The ids of the instances that were healthy before it. They must be so with it, too."""


class Handover(NamedTuple):
    """Where one type of component stands."""

    current: str = ""
    """The content that has last passed its trial."""
    candidate: Candidate | None = None
    reboot_from: str = ""
    """The id of the boot in which the handler has asked for a reboot."""

    @property
    def awaits_reboot(self) -> bool:
        return self.reboot_from == system_clock().boot

    def is_running(self, content: str) -> bool:
        if self.candidate is None or self.candidate.content != content:
            return content == self.current
        return self.candidate.phase is Phase.COMMITTED or (
            self.candidate.phase is Phase.TRIAL and not self.awaits_reboot
        )

    def at(self, phase: Phase) -> "Handover":
        assert self.candidate is not None
        return self._replace(candidate=self.candidate._replace(phase=phase))


def load_handovers(catalog: Catalog) -> dict[str, Handover]:
    found = {}
    for kind, fields in (catalog.note(_NOTE) or {}).items():
        candidate = None
        if each := fields["candidate"]:
            name = ItemName(each["name"], each["version"])
            candidate = Candidate(name, each["content"], Phase(each["phase"]), tuple(each["witnesses"]))
        found[kind] = Handover(fields["current"], candidate, fields["reboot_from"])
    return found


def save_handovers(catalog: Catalog, changed: Mapping[str, Handover]) -> None:
    """Only the agent writes them."""
    note = {
        kind: {"current": each.current, "candidate": _encode(each.candidate), "reboot_from": each.reboot_from}
        for kind, each in {**load_handovers(catalog), **changed}.items()
    }
    catalog.commit({}, Changes(notes={_NOTE: note}))


def _encode(candidate: Candidate | None) -> object:
    if candidate is None:
        return None
    name, content, phase, witnesses = candidate
    return {"name": name.name, "version": name.version, "content": content, "phase": phase, "witnesses": witnesses}
