"""What a cloud sets beside the desired items: instances' variables, and a pause of the node. The catalog keeps both."""

from collections.abc import Sequence
from typing import NamedTuple

from ocistore.aos.link.envelope import InstanceFilter
from ocistore.store.catalog import Catalog
from ocistore.store.records import Changes

_VARIABLES, _PAUSED = "variables", "node is paused"


class Variable(NamedTuple):
    """A variable of some instances' environment."""

    instances: InstanceFilter
    name: str
    value: str
    expires_at: float | None


def load_variables(catalog: Catalog, now: float) -> list[Variable]:
    """Those that have not expired."""
    found = (
        Variable(InstanceFilter(*each["instances"]), each["name"], each["value"], each["expires_at"])
        for each in catalog.note(_VARIABLES) or ()
    )
    return [each for each in found if each.expires_at is None or now < each.expires_at]


def save_variables(catalog: Catalog, variables: Sequence[Variable]) -> None:
    _set(catalog, _VARIABLES, [each._asdict() | {"instances": list(each.instances)} for each in variables])


def environment_of(variables: Sequence[Variable], names: tuple[str, ...], subject: str, number: int) -> tuple[str, ...]:
    """Of two with one name, that for the narrower choice of instances counts."""
    matching = (each for each in variables if each.instances.matches(names, subject, number))
    by_name = {each.name: each.value for each in sorted(matching, key=lambda each: -each.instances.count(None))}
    return tuple(f"{name}={value}" for name, value in sorted(by_name.items()))


def is_paused(catalog: Catalog) -> bool:
    return bool(catalog.note(_PAUSED))


def set_paused(catalog: Catalog, is_set: bool) -> None:
    _set(catalog, _PAUSED, is_set)


def _set(catalog: Catalog, name: str, value: object) -> None:
    """The same again writes nothing."""
    if catalog.note(name) != (value or None):
        catalog.commit({}, Changes(notes={name: value or None}))
