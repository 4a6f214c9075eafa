"""What a unit has, and what it reports."""

from tests.kit.snapshot import files_of


def states(store):
    return {str(item): ",".join(item.holds) or item.state for item in store.items()}


def reported(store):
    return {f"{item.name}:{item.version}": item.state for item in store.status().items}


def has_service(store, name, version):
    """Whether it holds the service that `Cloud.service` makes by default, with its content."""
    item = f"{name}:{version}"
    content = {"version": f"secret of {name} {version}".encode()}
    return states(store).get(item) == "desired" and files_of(store, item) == content
