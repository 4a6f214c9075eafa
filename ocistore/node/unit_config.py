"""The installed unit configuration."""

import os
from contextlib import suppress
from typing import NamedTuple

from ocistore.errors import NotFoundError, OcistoreError, StateError, quoted, system_errors
from ocistore.linux.files import make_directories, replacing
from ocistore.spec.fields import read_document
from ocistore.spec.pem import text_of
from ocistore.spec.remarks import did_you_mean
from ocistore.spec.unit_config import NodeConfig, UnitConfig
from ocistore.store.locks import named_lock
from ocistore.store.records import Changes
from ocistore.store.store import Store

_STAGED = "staged unit configuration"
_COPY = "unit configuration"
"""A note of what was last written to the file, with the file's time."""
_LOCK = "unit configuration"


class Installed(NamedTuple):
    """The unit configuration that is in force, or why there is none."""

    state: str
    """`absent`, `installed` or `failed`."""
    config: UnitConfig | None = None
    error: str | None = None

    def resolve(self, node_id: str, node_type: str) -> NodeConfig:
        return self.config.resolve(node_id, node_type) if self.config else NodeConfig(id=node_id)


def load_unit_config(store: Store) -> Installed:
    # The note is read first: it is dropped only once the file has been written.
    staged, in_file = store.catalog.note(_STAGED), _load_file(store)
    if staged is not None:
        config = UnitConfig.parse(staged.encode(), "unitConfig")
        if not in_file.config or in_file.config.version < config.version:
            return Installed("installed", config)
    if in_file.state == "absent" and (copy := store.catalog.note(_COPY)):
        return Installed("installed", UnitConfig.parse(copy["text"].encode(), "unitConfig"))
    return in_file


def warn_about(store: Store, config: UnitConfig, node_id: str, node_type: str) -> None:
    """Say what in a unit configuration has no effect on a node."""
    node, known = store.settings.node, store.settings.node.partitions
    for warning in config.warnings:
        store.progress.note(warning)
    if not config.has_entry_for(node_id, node_type):
        names = [name for each in config.nodes for name in (each.id, each.type) if name]
        hint = did_you_mean(node_type, names) or did_you_mean(node_id, names) or "; the defaults apply"
        who = f"the node {quoted(node_id)}" + (
            f" or its type {quoted(node_type)}" if node_type else ", which has no type"
        )
        store.progress.note(f"the unit configuration has no entry for {who}{hint}")
    for name, _ in config.resolve(node_id, node_type).alert_rules.partitions if node_id == node.id else ():
        if name not in known:
            problem = f"names the partition {quoted(name)}, which the settings do not{did_you_mean(name, known)}"
            store.progress.note(f"an alert rule of the unit configuration {problem}")


def install_unit_config(store: Store, data: bytes, what: str) -> None:
    with named_lock(store.layout, _LOCK):
        _require_higher(UnitConfig.parse(data, what), load_unit_config(store).config)
        _write_file(store, data)


def stage_unit_config(store: Store, data: bytes, what: str) -> dict[str, object]:
    """The note that installs a unit configuration as part of a commit; none if that version is installed already.

    A file cannot be written in the catalog's transaction. So the note stands for it until `write_staged_unit_config`.
    """
    new, old = UnitConfig.parse(data, what), load_unit_config(store).config
    if old and old.version == new.version:
        return {}
    _require_higher(new, old)
    warn_about(store, new, store.settings.node.id, store.settings.node.type)
    return {_STAGED: data.decode()}


def write_staged_unit_config(store: Store) -> None:
    """If that fails the configuration is in force all the same, and the next update or the daemon tries again."""
    if store.catalog.note(_STAGED) is None:
        if store.catalog.note(_COPY) is None and os.path.exists(store.settings.unit_config_file):
            restore_unit_config(store)
        return
    try:
        with system_errors(), named_lock(store.layout, _LOCK):
            staged = store.catalog.note(_STAGED)
            if staged is not None and load_unit_config(store) != _load_file(store):
                _write_file(store, staged.encode())
            store.catalog.drop_note(_STAGED, staged)
    except OcistoreError as error:
        store.progress.note(f"the unit configuration is in force, but its file is not written yet: {error}")


def restore_unit_config(store: Store) -> None:
    """Write the file again if it is lost or cannot be read, or if it has changed although nobody has written to it.

    One that somebody has written, such as the first release, becomes the copy.
    """
    path = store.settings.unit_config_file
    with named_lock(store.layout, _LOCK):
        copy, found = store.catalog.note(_COPY), _load_file(store).config
        if found and (copy is None or os.stat(path).st_mtime_ns != copy["written"]):
            _keep_copy(store, read_document(path, "the unit configuration"))
        elif copy and found != UnitConfig.parse(copy["text"].encode(), "unitConfig"):
            _write_file(store, copy["text"].encode())
            store.progress.note(f"{path} was missing or damaged, and is restored")


def _require_higher(new: UnitConfig, old: UnitConfig | None) -> None:
    if old and new.version <= old.version:
        is_same = new.version == old.version
        problem = "already exists" if is_same else f"is in the wrong state: {old.version} is installed"
        raise StateError(f"the unit configuration {new.version} {problem}. Give it a higher version")


def _load_file(store: Store) -> Installed:
    path = store.settings.unit_config_file
    try:
        return Installed("installed", UnitConfig.parse(read_document(path, "the unit configuration"), path))
    except NotFoundError:
        return Installed("absent")
    except OcistoreError as error:
        return Installed("failed", error=str(error))


def _write_file(store: Store, data: bytes) -> None:
    path = store.settings.unit_config_file
    make_directories(os.path.dirname(path), 0o700)
    with replacing(path, 0o600) as file:
        file.write(data)
    _keep_copy(store, data)


def _keep_copy(store: Store, data: bytes) -> None:
    path = store.settings.unit_config_file
    with suppress(OcistoreError):  # It is installed all the same.
        store.catalog.commit({}, Changes(notes={_COPY: {"text": text_of(data), "written": os.stat(path).st_mtime_ns}}))


def own_node_config(store: Store) -> NodeConfig:
    return load_unit_config(store).resolve(store.settings.node.id, store.settings.node.type)
