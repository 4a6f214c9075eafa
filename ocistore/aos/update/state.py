"""What a unit remembers of updates: the desired status that it has reached, and the one under way.

These are plain values, and each step of an update is a function from one to the next. `codec.py` stores them.
"""

from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import NamedTuple

from ocistore import errors
from ocistore.spec.instances import DesiredInstances
from ocistore.spec.names import ItemName
from ocistore.spec.versions import version_key


class Stage(StrEnum):
    """How far a desired item has come. An item goes down this list, and can end in `ERROR` from anywhere."""

    PENDING = "pending"
    DOWNLOADING = "downloading"
    DOWNLOADED = "downloaded"
    """It is verified, and waits for the others or for its schedule."""
    INSTALLING = "installing"
    TRIAL = "trial"
    """It is installed, and what it replaces is still held, so that the unit can go back."""
    INSTALLED = "installed"
    ERROR = "error"


class UpdateTimeoutError(errors.StateError):
    """The error of an update whose ttl has run out."""


FAILED, NO_SPACE, NOT_FOUND, INVALID, TIMEOUT, WRONG_STATE, BAD_CHECKSUM = 1, 3, 5, 6, 7, 9, 10
_AOS_CODES = {
    errors.NoSpaceError: NO_SPACE,
    errors.NotFoundError: NOT_FOUND,
    errors.FormatError: INVALID,
    UpdateTimeoutError: TIMEOUT,
    errors.StateError: WRONG_STATE,
    errors.IntegrityError: BAD_CHECKSUM,
}


class ItemState(NamedTuple):
    """One item of a desired status, and how far it has come."""

    type: str
    name: ItemName
    digest: str | None
    reported: Mapping[str, object]
    """What the unit status repeats from the desired status."""
    stage: Stage
    error: str | None = None
    error_code: int = 0
    """AosCore's."""
    is_damaged: bool = False
    """Whether its error is damage in the store. That is looked up for each unit status, and is not kept here."""

    @property
    def codename(self) -> str | None:
        return str(self.reported.get("codename") or "") or None

    @property
    def label(self) -> str:
        """For people, to whom a codename says more than protocol 7's id."""
        return f"{self.codename or self.name.name}:{self.name.version}"


class Failure(NamedTuple):
    """An item that has not passed its trial. It is remembered until a desired status names something else."""

    item: ItemState
    """With the error."""
    exit_code: int = 0
    origins: tuple[str, ...] = ()
    """Those of its record, by which its content is known again after it has been evicted."""
    is_culprit: bool = True
    """False if it only went back with another."""


class UpdateState(NamedTuple):
    """All that a unit knows of its updates."""

    protocol: int = 5
    reached: tuple[ItemState, ...] = ()
    """The items of the desired status that is in force."""
    pending: tuple[ItemState, ...] = ()
    """Those of the update under way."""
    previous: tuple[ItemState, ...] = ()
    """During a trial, those that were in force before it: what a rollback returns to."""
    former: tuple[ItemState, ...] = ()
    """Those that were in force earlier and are still installed, since a container may run from one."""
    waiting: str | None = None
    """What the pending items wait for."""
    error: str | None = None
    """Why the last try of the update under way failed."""
    began: float = 0
    """By the store's own clock."""
    triggered: bool = False
    revived: tuple[int, ...] = ()
    """The ids of retired items that it holds. They are retired again if the update does not come to pass."""
    instances: tuple[DesiredInstances, ...] = ()
    unit_config: object = None
    unit_config_error: str | None = None
    previous_instances: tuple[DesiredInstances, ...] = ()
    boots: tuple[str, ...] = ()
    """The ids of the boots that the trial has lasted through."""
    failures: tuple[Failure, ...] = ()
    abandoned: tuple[ItemState, ...] = ()
    """The items that were in force when the last rollback came."""
    abandoned_instances: tuple[DesiredInstances, ...] = ()
    verdicts: int = 0
    """How often a trial has been decided or begun anew. An update that was planned before that plans again."""

    @property
    def is_on_trial(self) -> bool:
        return any(item.stage is Stage.TRIAL for item in self.reached)

    @property
    def held(self) -> set[ItemName]:
        """The items that must not be deleted."""
        awaited = (item for item in self.pending if item.error_code != TIMEOUT)
        return {item.name for item in (*self.reached, *self.previous, *awaited)}

    def at(self, *stages: Stage) -> list[ItemName]:
        return [item.name for item in self.pending if item.stage in stages]

    def moved(self, names: Iterable[ItemName], stage: Stage) -> "UpdateState":
        """This state, with these pending items at another stage."""
        chosen = set(names)
        pending = (item._replace(stage=stage) if item.name in chosen else item for item in self.pending)
        return self._replace(pending=tuple(pending))

    def failed(self, error: errors.OcistoreError, culprits: Iterable[ItemName]) -> "UpdateState":
        """This state, with the error on the items that it concerns, and nothing under way for the others."""
        code = next((code for kind, code in _AOS_CODES.items() if isinstance(error, kind)), FAILED)
        chosen = set(culprits)
        stopped = self.moved(self.at(Stage.DOWNLOADING, Stage.INSTALLING), Stage.PENDING)
        pending = (
            item._replace(stage=Stage.ERROR, error=str(error), error_code=code) if item.name in chosen else item
            for item in stopped.pending
        )
        return stopped._replace(pending=tuple(pending), error=str(error))

    def timed_out(self, error: UpdateTimeoutError) -> "UpdateState":
        unchanged = {item.name for item in self.reached}.intersection(self.at(Stage.INSTALLED))
        culprits = (item.name for item in self.pending if item.name not in unchanged)
        return self.failed(error, culprits)._replace(waiting=None)


def newest_of(items: Iterable[ItemState]) -> dict[str, ItemState]:
    """For each name, the item that its instances run: the highest version, and a service before any other type."""
    in_order = sorted(items, key=lambda item: (item.type == "service", version_key(item.name.version)))
    return {item.name.name: item for item in in_order}


def failure_of(item: ItemState, error: str, exit_code: int | None = None) -> Failure:
    return Failure(item._replace(stage=Stage.ERROR, error=error, error_code=FAILED), exit_code or 0)
