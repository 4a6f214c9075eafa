"""The one class that programs use. Each method imports what it needs, so that no command pays for another's."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Self

from ocistore.api import naming
from ocistore.api.item import Imported, Item, summaries
from ocistore.errors import NotFoundError, UsageError, one_of, quoted, system_errors
from ocistore.progress import Progress
from ocistore.spec.fields import read_document
from ocistore.spec.image_keys import ImageKeys
from ocistore.spec.names import ITEM_TYPES
from ocistore.spec.platform import Platform
from ocistore.spec.settings import load_settings
from ocistore.spec.versions import version_key
from ocistore.store import records
from ocistore.store import store as core

if TYPE_CHECKING:
    from ocistore.agent.reports import Sighting
    from ocistore.api import values

Path = str | os.PathLike[str]
Name = str | Item


class Store:
    """An image store, made on first use. Processes and threads may share one.

    `root` and `config` are the command line's `--root` and `--config`, with the same defaults. An `item` argument is
    an `Item`, `NAME:VERSION`, or `NAME` when that has one version or a `latest`. Every failure is an `OcistoreError`.
    """

    def __init__(
        self, root: Path | None = None, *, config: Path | None = None, progress: Progress | None = None
    ) -> None:
        self._config = _text(config)
        self._settings = load_settings(_text(root), self._config)
        self._progress = progress or Progress()
        for warning in self._settings.warnings:
            self._progress.note(warning)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the catalog. A mount stays up."""
        if "_store" in vars(self):
            vars(self).pop("_store").close()

    @property
    def root(self) -> str:
        return self._settings.root

    @system_errors()
    def import_image(
        self,
        source: Path,
        item: str | None = None,
        *,
        platform: str | None = None,
        all_platforms: bool = False,
        keep_blobs: bool = False,
        type: str | None = None,
        layer_order: str = "oci",
        base: str | None = None,
        cert: Path | None = None,
        tls_verify: bool = True,
        cert_dir: Path | None = None,
        authfile: Path | None = None,
        verify_keys: Sequence[Path] = (),
        policy: Path | None = None,
        decryption_keys: Sequence[Path] = (),
    ) -> Imported:
        """Verify and install an image, a delta or a deployment bundle. When this returns, it survives a power cut."""
        from ocistore.api.importing import import_items
        from ocistore.registry.access import Access
        from ocistore.transfer.ingest.gate import Gate
        from ocistore.transfer.location import Location
        from ocistore.transfer.options import ImportOptions

        keys = _image_keys(verify_keys, policy, decryption_keys).over(self._settings.image_keys)
        options = ImportOptions(
            platform=Platform.parse(platform) if platform else None,
            all_platforms=all_platforms,
            keep_blobs=keep_blobs or self._settings.keep_layer_blobs,
            type=type and one_of(type, ITEM_TYPES),
            first_layer_on_top=one_of(layer_order, ("oci", "aos")) == "aos",
            base=base,
            cert=_text(cert),
            gate=Gate(keys, self._progress),
        )
        self._store.layout.require_writable()
        self._store.catalog.check(afresh=True)
        location, access = Location.parse(os.fspath(source)), Access(tls_verify, _text(cert_dir), _text(authfile))
        first, *others = summaries(self._store, import_items(self._store, location, item, options, access))
        return Imported(**vars(first), others=tuple(others))

    @system_errors()
    def items(self) -> list[Item]:
        """All items, by name and version."""
        items = summaries(self._store, self._store.catalog.items())
        return sorted(items, key=lambda item: (item.name, version_key(item.version)))

    @system_errors()
    def inspect(self, item: Name) -> values.ItemDetails:
        from ocistore.api import describe

        return describe.details(self._store, self._item(item))

    @system_errors()
    def remove(self, *items: Name) -> values.Freed:
        """Delete all of the items, or none if one is unknown or held."""
        from ocistore.api import describe

        return describe.freed(self._store.remove(self._find(items)))

    @system_errors()
    def tag(self, item: Name, new: str) -> Item:
        """Give an item a further name, `NAME[:VERSION]`. What had that name is replaced."""
        return summaries(self._store, [naming.tag(self._store, self._item(item), new)])[0]

    @system_errors()
    def pin(self, *items: Name) -> list[Item]:
        """Hold items until they are unpinned."""
        return self._change(items, lambda ids: self._store.catalog.hold(ids, records.Hold.PINNED))

    @system_errors()
    def unpin(self, *items: Name) -> list[Item]:
        return self._change(items, lambda ids: self._store.catalog.unhold(ids, records.Hold.PINNED))

    @system_errors()
    def retire(self, *items: Name) -> list[Item]:
        """Make items outdated as soon as nothing holds them. They stay usable until they are deleted."""
        return self._change(items, self._store.catalog.retire)

    @system_errors()
    def gc(self, *, dry_run: bool = False) -> values.Freed:
        """Delete expired items, all that nothing refers to, and what killed processes have left. Compact packs."""
        from ocistore.api import describe
        from ocistore.mount.control import clear_dead_mounts
        from ocistore.store.repack.collect import collect_and_compact
        from ocistore.teardown.reaper import reap

        if dry_run:
            return describe.freed(self._store.gc(dry_run=True))
        reap(self._store)
        clear_dead_mounts(self._store)
        return describe.freed(collect_and_compact(self._store))

    @system_errors()
    def upgrade(self) -> values.Upgrade:
        """Bring the store to the present disk format, in place. The first release cannot open it afterwards."""
        from ocistore.api import values
        from ocistore.store.marker import FORMAT
        from ocistore.store.repack.upgrade import upgrade

        return values.Upgrade(format=FORMAT, **upgrade(self._store)._asdict())

    @system_errors()
    def usage(self) -> values.Usage:
        """What `ocistore df` shows."""
        from ocistore.api import describe

        return describe.usage(self._store)

    @system_errors()
    def verify(self, *items: Name, repair: bool = False) -> list[values.Damage]:
        """Hash the items, or all if none is named, and return the damage found. `repair` also drops what is damaged."""
        from ocistore.api.verifying import find_damage

        self._store.catalog.check(afresh=repair)
        return find_damage(self._store, self._find(items) or self._store.catalog.items(), repair=repair)

    @system_errors()
    def diff(self, old: Name, new: Name, *, times: bool = False, platform: str | None = None) -> list[values.Change]:
        """The paths that differ between two trees. One that differs only in its time is listed only with `times`."""
        from ocistore.api import values
        from ocistore.tree.compare import compare

        items, content = [self._item(item) for item in (old, new)], self._store.content
        with self._reading(*items):
            before, after = (content.tree(_image_for(item, platform).stack) for item in items)
            return [
                values.Change(
                    path=os.fsdecode(b"/" + change.path),
                    kind="deleted" if change.new is None else "added" if change.old is None else "modified",
                    aspects=change.aspects,
                )
                for change in compare(before, after, content.same)
                if times or not change.only_time
            ]

    @system_errors()
    def delta(
        self, old: Name, new: Name, file: Path, *, format: str = "patch", platform: str | None = None
    ) -> values.Written:
        """Write the update from one item to another: our `patch`, or the increment of `aos`."""
        from ocistore.api import values
        from ocistore.delta.increment import write_increment
        from ocistore.delta.maker import write_delta
        from ocistore.transfer.export.output import output_file, size_of

        write = write_increment if one_of(format, ("patch", "aos")) == "aos" else write_delta
        before, after = map(self._item, (old, new))
        with self._reading(before, after), output_file(os.fspath(file), seekable=format == "aos") as output:
            write(self._store, before, after, _image_for(after, platform), output)
        return values.Written(destination=os.fspath(file), size=size_of(os.fspath(file)), digest=None)

    @system_errors()
    def export(
        self,
        item: Name,
        destination: str,
        *,
        platform: str | None = None,
        delta_from: Sequence[Name] = (),
        tls_verify: bool = True,
        cert_dir: Path | None = None,
        authfile: Path | None = None,
        sign_key: Path | None = None,
    ) -> values.Written:
        """Write an item as an image, with all its platforms, or as its merged tree."""
        from ocistore.api import values
        from ocistore.registry.access import Access
        from ocistore.transfer.export.command import PushOptions, export_item
        from ocistore.transfer.location import Location

        found, bases = self._item(item), self._find(_names(delta_from))
        images = (_image_for(found, platform),) if platform else found.record.images
        options = PushOptions(Access(tls_verify, _text(cert_dir), _text(authfile)), bases, _text(sign_key))
        with self._reading(found, *bases):
            written = export_item(self._store, found, images, Location.parse(destination), options)
        return values.Written(destination=written.destination, size=written.size, digest=written.digest)

    @system_errors()
    def mount(
        self, directory: Path | None = None, *, group: int | str | None = None, verify_reads: bool = False
    ) -> str:
        """Start a daemon that shows the store read-only, and return the mount point once it answers."""
        from ocistore.daemon import launch
        from ocistore.mount import control

        point = self._mount_point(directory)
        if not launch.mount(self._store, point, control.MountOptions(_group_id(group), verify_reads)):
            self._progress.note(f"the store was already mounted on {point}")
        return point

    @system_errors()
    def serve(
        self,
        directory: Path | None = None,
        *,
        group: int | str | None = None,
        verify_reads: bool = False,
        ready: Callable[[str], None] = lambda _point: None,
    ) -> None:
        """Be the daemon, until the mount is unmounted or SIGTERM comes. Call it on the main thread.

        `ready` is called with the mount point once that answers.
        """
        from ocistore.daemon import launch
        from ocistore.mount import control

        point = self._mount_point(directory)
        launch.mount_in_foreground(
            self._store, point, control.MountOptions(_group_id(group), verify_reads), lambda: ready(point)
        )

    @system_errors()
    def unmount(self, directory: Path | None = None, *, lazy: bool = False) -> str:
        """End a mount, even one whose daemon was killed. With `lazy`, those who use it may go on doing so."""
        from ocistore.mount import control

        point = self._mount_point(directory)
        control.unmount(point, lazy=lazy)
        return point

    @system_errors()
    def prepare(
        self,
        item: Name,
        directory: Path,
        command: Sequence[str] = (),
        *,
        engine: str = "auto",
        read_only: bool = False,
        subject: str = "default",
        instance: int = 0,
        runtime: str | None = None,
        network: str = "none",
        verify: bool = False,
        env: Mapping[str, str] | Sequence[str] = (),
        env_files: Sequence[Path] = (),
        volumes: Sequence[str] = (),
        user: str | None = None,
        workdir: str | None = None,
        entrypoint: str | Sequence[str] | None = None,
        keep_entrypoint: bool = False,
        hostname: str | None = None,
        seccomp: Path | None = None,
        ports: Sequence[str] = (),
    ) -> values.Bundle:
        """Make `directory` an OCI runtime bundle, which holds the item until it is released."""
        from ocistore.api import values
        from ocistore.api.launching import launch_of
        from ocistore.runtime.bundle import prepare
        from ocistore.runtime.launch import Launch

        plain = Launch(tuple(_texts(command)), subject, instance, engine, read_only, runtime, network, verify)._replace(
            user=user, workdir=workdir, keep_entrypoint=keep_entrypoint, hostname=hostname, seccomp=_text(seccomp)
        )
        launch = launch_of(plain, self._progress, env, _texts(env_files), _texts(volumes), _texts(ports), entrypoint)
        found = self._item(item)
        prepared = prepare(self._store, found, os.path.realpath(directory), launch)
        return values.Bundle(
            directory=prepared.bundle.directory,
            item=str(found.name),
            engine=prepared.engine,
            runtime=prepared.runtime.name if prepared.runtime else None,
            reserved={volume.kind: volume.reserved for volume in prepared.volumes},
        )

    @system_errors()
    def release(self, directory: Path) -> None:
        """Undo `prepare`. What the container wrote is gone, except in its storage and state."""
        from ocistore.runtime.bundle import release

        release(self._store, os.path.realpath(directory))

    @system_errors()
    def run(
        self,
        item: Name,
        command: Sequence[str] = (),
        *,
        engine: str = "auto",
        read_only: bool = False,
        subject: str = "default",
        instance: int = 0,
        runtime: str | None = None,
        network: str = "none",
        verify: bool = False,
        env: Mapping[str, str] | Sequence[str] = (),
        env_files: Sequence[Path] = (),
        volumes: Sequence[str] = (),
        user: str | None = None,
        workdir: str | None = None,
        entrypoint: str | Sequence[str] | None = None,
        keep_entrypoint: bool = False,
        hostname: str | None = None,
        seccomp: Path | None = None,
        ports: Sequence[str] = (),
    ) -> int:
        """Run a container on this process's standard streams, and return its exit code."""
        from ocistore.api.launching import launch_of
        from ocistore.runtime.container import run
        from ocistore.runtime.launch import Launch

        plain = Launch(tuple(_texts(command)), subject, instance, engine, read_only, runtime, network, verify)._replace(
            user=user, workdir=workdir, keep_entrypoint=keep_entrypoint, hostname=hostname, seccomp=_text(seccomp)
        )
        launch = launch_of(plain, self._progress, env, _texts(env_files), _texts(volumes), _texts(ports), entrypoint)
        return run(self._store, self._item(item), launch._replace(terminal=os.isatty(0) and os.isatty(1)))

    @system_errors()
    def serve_containerd(self, socket: Path, *, ready: Callable[[], None] = lambda: None) -> None:
        """Be containerd's snapshotter until SIGTERM comes. Call it on the main thread, before any other has started."""
        from ocistore.api.containerd import needing_grpc

        with needing_grpc():
            from ocistore.containerd.server import serve
        serve(self._store, os.fspath(socket), ready)

    @system_errors()
    def add_to_containerd(
        self,
        item: Name,
        *,
        address: Path = "/run/containerd/containerd.sock",
        namespace: str = "default",
        snapshotter: str = "ocistore",
    ) -> values.ContainerdImage:
        """Make an item an image in containerd, with no copy. `snapshotter` is what its config.toml calls ours."""
        from ocistore.api import values
        from ocistore.api.containerd import needing_grpc

        with needing_grpc():
            from ocistore.containerd.adding import add
            from ocistore.containerd.client import Containerd
        found = self._item(item)
        with self._reading(found), Containerd(os.fspath(address), namespace) as containerd:
            name, digest = add(self._store, found, containerd, snapshotter)
        return values.ContainerdImage(name=name, namespace=namespace, digest=str(digest))

    @system_errors()
    def set_unit_config(self, file: Path) -> values.UnitConfig:
        """Install a unit configuration. Its version must be higher than that of an intact installed one."""
        from ocistore.node.unit_config import install_unit_config

        install_unit_config(self._store, read_document(os.fspath(file), "the unit configuration"), os.fspath(file))
        return self.unit_config()

    @system_errors()
    def unit_config(self, *, node_id: str | None = None, node_type: str | None = None) -> values.UnitConfig:
        """The unit configuration as it applies to a node; by default, to this one."""
        from ocistore.api import describe

        return describe.unit_config(self._store, node_id, node_type)

    @system_errors()
    def apply(
        self,
        source: Path | None = None,
        *,
        ca: Path | None = None,
        key: Path | None = None,
        cert: Path | None = None,
        blob_urls: Path | None = None,
        registry: str | None = None,
        allow_unsigned: bool = False,
        trigger: bool = False,
        retry: bool = False,
        dry_run: bool = False,
        tls_verify: bool = True,
        cert_dir: Path | None = None,
        authfile: Path | None = None,
        verify_keys: Sequence[Path] = (),
        policy: Path | None = None,
        decryption_keys: Sequence[Path] = (),
    ) -> values.Update:
        """Bring the store to the desired status in a file or at a URL. With none, go on with the update under way."""
        from ocistore.aos.update.apply import apply, preview
        from ocistore.aos.update.request import ApplyOptions
        from ocistore.api import describe
        from ocistore.registry.access import Access

        access = Access(tls_verify, _text(cert_dir), _text(authfile))
        keys = _image_keys(verify_keys, policy, decryption_keys)
        options = ApplyOptions(_text(ca), _text(key), _text(cert), registry, allow_unsigned, access, keys)
        self._store.catalog.check(afresh=source is not None and not dry_run)
        free = self._store.space["downloads"].headroom().bytes
        carry_out = preview if dry_run else apply
        outcome = carry_out(self._store, _text(source), _text(blob_urls), options, trigger=trigger, retry=retry)
        return describe.update(outcome, free)

    @system_errors()
    def status(self) -> values.UnitStatus:
        """How far each item of the desired status has come."""
        from ocistore.api import describe

        return describe.unit_status(self._store)

    @system_errors()
    def enrol(self, url: str, token: str, *, system_id: str | None = None, model: str | None = None) -> str:
        """Join a fleet, and return the unit's id. An agent that is started from now on keeps a link to its server."""
        from ocistore.agent.link.enrolment import enrol
        from ocistore.agent.reports import is_agent_running

        system_id = enrol(self._store, url, token, system_id, model)
        if is_agent_running(self._store):
            self._progress.note("restart the agent, so that it connects")
        self.close()
        self._settings = load_settings(self._settings.root, self._config)
        return system_id

    @system_errors()
    def run_agent(
        self,
        *,
        follow: Path | None = None,
        ca: Path | None = None,
        key: Path | None = None,
        cert: Path | None = None,
        tls_verify: bool = True,
        cert_dir: Path | None = None,
        ready: Callable[[], None] = lambda: None,
    ) -> None:
        """Be the agent until SIGTERM comes. Call it on the main thread. It logs to the logger `ocistore`."""
        from ocistore.agent.main import run_agent
        from ocistore.aos.update.request import ApplyOptions
        from ocistore.registry.access import Access

        options = ApplyOptions(_text(ca), _text(key), _text(cert), access=Access(tls_verify, _text(cert_dir)))
        if follow is None and options != ApplyOptions():
            raise UsageError("keys and TLS options are for --follow; `ocistore apply` takes its own")
        if follow == "":
            raise UsageError("--follow needs a URL or a path")
        run_agent(self._store, _text(follow), options, ready)

    @system_errors()
    def stop_instances(self) -> list[str]:
        """Stop what an agent has left running, and name it. `apply` then expects no agent, until one starts."""
        from ocistore.agent.commands import stop_all

        return stop_all(self._store)

    @system_errors()
    def instances(self) -> list[values.Instance]:
        """What `ocistore ps` shows."""
        from ocistore.api import supervising

        return supervising.instances(self._store)

    @system_errors()
    def node_usage(self) -> values.ResourceUsage:
        from ocistore.api import supervising

        return supervising.node_usage(self._store)

    @system_errors()
    def logs(
        self,
        name: str,
        *,
        subject: str | None = None,
        instance: int | None = None,
        tail: int | None = None,
        follow: bool = False,
    ) -> Iterator[values.LogLine]:
        """The log of an instance, which is named by its item's name or codename. With `follow` it never ends."""
        from ocistore.agent.commands import find_log
        from ocistore.api import supervising

        return supervising.log_lines(find_log(self._store, name, subject, instance), tail, follow)

    @system_errors()
    def restart(self, name: str, *, subject: str | None = None, instance: int | None = None) -> values.Instance:
        """Have the agent start an instance anew, even one that it has given up."""
        from ocistore.api import supervising

        return supervising.restarted(self._store, self._instance(name, subject, instance))

    @system_errors()
    def exec(
        self, name: str, command: Sequence[str], *, subject: str | None = None, instance: int | None = None
    ) -> int:
        """Run a command in an instance's container, on this process's standard streams, and return its exit code."""
        from ocistore.agent.commands import execute

        return execute(self._instance(name, subject, instance), _texts(command))

    @system_errors()
    def alerts(self) -> list[values.Alert]:
        """The agent's last alerts of this boot, the oldest first."""
        from ocistore.api import supervising

        return supervising.alerts(self._store)

    @system_errors()
    def publish(
        self,
        *items: Name,
        to: Path,
        key: Path,
        chain: Sequence[Path],
        units: Sequence[Path],
        url: str = "",
        platform: str | None = None,
        delta_from: Sequence[Name] = (),
        include: Path | None = None,
        sequence: int | None = None,
    ) -> values.Published:
        """Write packages that are signed with `key`, and a signed desired status for each of the `units`' certificates.

        A unit that has one of the items in `delta_from` downloads only a delta.
        """
        from ocistore.aos.publish.publisher import Publisher
        from ocistore.api import values

        if sequence is not None and not 0 < sequence < 2**53:
            raise UsageError("a sequence number must be from 1 to 2^53")
        found, bases = self._find(items), self._find(_names(delta_from))
        publisher = Publisher(
            self._store, os.fspath(to), os.fspath(key), _texts(chain), _texts(units), url, _text(include)
        )
        with self._reading(*found, *bases):
            publisher.add([(item, _image_for(item, platform)) for item in found], bases)
        return values.Published(desired_statuses=tuple(publisher.finish(sequence)), packages=tuple(publisher.packages))

    @system_errors()
    def login(
        self,
        registry: str,
        username: str,
        password: str,
        *,
        tls_verify: bool = True,
        cert_dir: Path | None = None,
        authfile: Path | None = None,
    ) -> values.Login:
        """Check credentials with a registry, `HOST[/NAMESPACE]`, and keep them where podman finds them too."""
        from ocistore.api import values
        from ocistore.registry.access import Access
        from ocistore.registry.credentials import Credentials
        from ocistore.registry.login import log_in

        access, settings = Access(tls_verify, _text(cert_dir), _text(authfile)), self._settings.downloader
        scope, place = log_in(registry, Credentials(username, password), settings, self._progress, access)
        return values.Login(registry=scope, kept_in=place)

    @system_errors()
    def logout(self, registry: str | None = None, *, authfile: Path | None = None) -> list[values.Login]:
        """Forget the credentials for a registry, or with None for all."""
        from ocistore.api import values
        from ocistore.registry.login import log_out

        forgotten = log_out(registry, _text(authfile), self._progress)
        return [values.Login(registry=scope, kept_in=place) for scope, place in forgotten]

    @cached_property
    def _store(self) -> core.Store:
        return core.Store(self._settings, self._progress)

    @contextmanager
    def _reading(self, *items: records.Item) -> Iterator[None]:
        """Keep the items in use, and mark them if a read shows that they are damaged."""
        from ocistore.store.health.verify import checking

        with self._store.using(*items), checking(self._store, list(items)):
            yield

    def _item(self, item: Name) -> records.Item:
        return naming.find(self._store, str(item))

    def _instance(self, name: str, subject: str | None, number: int | None) -> Sighting:
        from ocistore.agent.commands import find_instance

        return find_instance(self._store, name, subject, number)

    def _find(self, items: Sequence[Name]) -> list[records.Item]:
        return list({item.id: item for item in map(self._item, items)}.values())

    def _change(self, items: Sequence[Name], change: Callable[[list[int]], None]) -> list[Item]:
        def find_and_change() -> list[Item]:
            change([item.id for item in self._find(items)])
            return summaries(self._store, self._find(items))

        changed = self._store.catalog.atomically(find_and_change)
        self._store.tidy()
        return changed

    def _mount_point(self, directory: Path | None) -> str:
        return os.path.realpath(directory or self._settings.mount_point)


def _text(path: Path | None) -> str | None:
    return None if path is None else os.fspath(path)


def _texts(values: Sequence[Path]) -> list[str]:
    """One alone counts as a list of one, not of its letters."""
    return [os.fspath(values)] if isinstance(values, str | os.PathLike) else [os.fspath(each) for each in values]


def _image_keys(verify_keys: Sequence[Path], policy: Path | None, decryption_keys: Sequence[Path]) -> ImageKeys:
    return ImageKeys.given(_texts(verify_keys), _text(policy), _texts(decryption_keys))


def _names(items: Sequence[Name]) -> Sequence[Name]:
    """One alone counts as a list of one."""
    return [items] if isinstance(items, str | Item) else items


def _image_for(item: records.Item, platform: str | None) -> records.Image:
    if platform is None:
        return item.record.image
    wanted = Platform.parse(platform)
    fitting = wanted.ranked(item.record.images)
    if not fitting:
        raise NotFoundError(f"{item.name} is not installed for {wanted}")
    return fitting[0]


def _group_id(group: int | str | None) -> int | None:
    import grp

    if group is None or str(group).isdecimal():
        return None if group is None else int(group)
    try:
        return grp.getgrnam(str(group)).gr_gid
    except KeyError:
        raise UsageError(f"there is no group {quoted(str(group))}") from None
