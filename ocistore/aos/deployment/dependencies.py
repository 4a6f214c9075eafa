"""The dependencies of a deployment bundle's items, and the order in which to build them."""

from graphlib import CycleError, TopologicalSorter

from ocistore.aos.deployment.config import BundleItem
from ocistore.errors import FormatError, StateError
from ocistore.spec.names import ItemName
from ocistore.spec.versions import version_key


def resolve(items: list[BundleItem], available: dict[ItemName, str]) -> dict[ItemName, list[ItemName]]:
    """For each item, the highest version that meets each of its dependencies."""
    needs, unmet = {item.name: list[ItemName]() for item in items}, []
    for item in items:
        for dependency in item.dependencies:
            if allowed := [
                name for name in available if name != item.name and dependency.allows(name, available[name])
            ]:
                needs[item.name].append(max(allowed, key=lambda name: version_key(name.version)))
            else:
                unmet.append(f"{item.name} needs {dependency.name} {dependency.versions}")
    if unmet:
        raise StateError(f"the bundle is waiting for its dependencies: {'; '.join(unmet)}. Import those first")
    return needs


def build_order(items: list[BundleItem], needs: dict[ItemName, list[ItemName]]) -> list[BundleItem]:
    """The items, each after the layers that it needs and the lower versions that it may be an increment of."""
    by_name = {item.name: item for item in sorted(items, key=lambda item: version_key(item.name.version))}
    layers = {
        name: [each for each in needs[name] if each in by_name and by_name[each].type == "layer"] for name in by_name
    }
    try:
        order = TopologicalSorter(
            {name: layers[name] for name in by_name if by_name[name].type != "component"}
        ).static_order()
        return [*map(by_name.__getitem__, order), *(item for item in by_name.values() if item.type == "component")]
    except CycleError:
        raise FormatError("the bundle's layers depend on each other in a circle") from None
