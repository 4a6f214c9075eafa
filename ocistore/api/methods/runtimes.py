"""The methods that show items to runtimes: the mount, bundles, containers and containerd."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from ocistore.api.methods.arguments import Name, Path, path_text, path_texts
from ocistore.api.methods.base import Base
from ocistore.errors import UsageError, quoted, system_errors

if TYPE_CHECKING:
    from ocistore.api import values


class RuntimeMethods(Base):
    """The mount, runtime bundles, containers, and containerd."""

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

        plain = Launch(
            tuple(path_texts(command)), subject, instance, engine, read_only, runtime, network, verify
        )._replace(
            user=user, workdir=workdir, keep_entrypoint=keep_entrypoint, hostname=hostname, seccomp=path_text(seccomp)
        )
        launch = launch_of(
            plain, self._progress, env, path_texts(env_files), path_texts(volumes), path_texts(ports), entrypoint
        )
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

        plain = Launch(
            tuple(path_texts(command)), subject, instance, engine, read_only, runtime, network, verify
        )._replace(
            user=user, workdir=workdir, keep_entrypoint=keep_entrypoint, hostname=hostname, seccomp=path_text(seccomp)
        )
        launch = launch_of(
            plain, self._progress, env, path_texts(env_files), path_texts(volumes), path_texts(ports), entrypoint
        )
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

    def _mount_point(self, directory: Path | None) -> str:
        return os.path.realpath(directory or self._settings.mount_point)


def _group_id(group: int | str | None) -> int | None:
    import grp

    if group is None or str(group).isdecimal():
        return None if group is None else int(group)
    try:
        return grp.getgrnam(str(group)).gr_gid
    except KeyError:
        raise UsageError(f"there is no group {quoted(str(group))}") from None
