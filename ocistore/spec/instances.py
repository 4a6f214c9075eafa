"""The instances of a service: how many are desired, and the id of each."""

import re
import uuid
from typing import NamedTuple

_INSTANCES = uuid.UUID("5b0c7f0e-6f3a-4a39-9a54-0c1d8e2f7b61")


class DesiredInstances(NamedTuple):
    """How many instances of an item should run for a subject."""

    item: str
    subject: str
    number: int
    priority: int = 0
    labels: tuple[str, ...] = ()
    """The node must have all of them."""
    needs_subject: bool = False
    """Whether they run only while the unit itself reports the subject."""

    def for_type(self, item_type: str) -> "DesiredInstances":
        """For a component, a number of 0 means one on each node."""
        return self._replace(number=self.number or 1) if item_type == "component" else self


def instance_id(name: str, subject: str, index: int) -> str:
    """The same for every version."""
    return str(uuid.uuid5(_INSTANCES, f"{name}\n{subject}\n{index}"))


def short_subject(subject: str) -> str:
    """Protocol 7's subjects are UUIDs, of which people need only the start."""
    return subject[:8] if re.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", subject) else subject
