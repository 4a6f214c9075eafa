"""The methods of a device that runs by itself: desired statuses, the agent, and its instances."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from ocistore.api.methods.arguments import Path, image_keys, path_text, path_texts
from ocistore.api.methods.base import Base
from ocistore.errors import UsageError, system_errors
from ocistore.spec.fields import read_document
from ocistore.spec.settings import load_settings

if TYPE_CHECKING:
    from ocistore.agent.reports import ObservedInstance
    from ocistore.api import values


class UnitMethods(Base):
    """The unit configuration, desired statuses, and the agent."""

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

        access = Access(tls_verify, path_text(cert_dir), path_text(authfile))
        keys = image_keys(verify_keys, policy, decryption_keys)
        options = ApplyOptions(path_text(ca), path_text(key), path_text(cert), registry, allow_unsigned, access, keys)
        self._store.catalog.check(afresh=source is not None and not dry_run)
        free = self._store.space["downloads"].headroom().bytes
        carry_out = preview if dry_run else apply
        outcome = carry_out(self._store, path_text(source), path_text(blob_urls), options, trigger=trigger, retry=retry)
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

        options = ApplyOptions(
            path_text(ca), path_text(key), path_text(cert), access=Access(tls_verify, path_text(cert_dir))
        )
        if follow is None and options != ApplyOptions():
            raise UsageError("keys and TLS options are for --follow; `ocistore apply` takes its own")
        if follow == "":
            raise UsageError("--follow needs a URL or a path")
        run_agent(self._store, path_text(follow), options, ready)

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

        return execute(self._instance(name, subject, instance), path_texts(command))

    @system_errors()
    def alerts(self) -> list[values.Alert]:
        """The agent's last alerts of this boot, the oldest first."""
        from ocistore.api import supervising

        return supervising.alerts(self._store)

    def _instance(self, name: str, subject: str | None, number: int | None) -> ObservedInstance:
        from ocistore.agent.commands import find_instance

        return find_instance(self._store, name, subject, number)
