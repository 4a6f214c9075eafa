"""The id of an instance of a service."""

import uuid

_INSTANCES = uuid.UUID("5b0c7f0e-6f3a-4a39-9a54-0c1d8e2f7b61")


def instance_id(name: str, subject: str, index: int) -> str:
    """The same for every version."""
    return str(uuid.uuid5(_INSTANCES, f"{name}\n{subject}\n{index}"))
