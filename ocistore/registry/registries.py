"""Opening a repository where `registries.conf` says that it is: at a mirror, at another location, or nowhere."""

import threading
from contextlib import ExitStack
from typing import Self

from ocistore.errors import OcistoreError
from ocistore.progress import Progress
from ocistore.registry.access import Access
from ocistore.registry.client import Registry
from ocistore.registry.http import Http
from ocistore.registry.registries_conf import RegistriesConf
from ocistore.spec.oci import Descriptor
from ocistore.spec.reference import Reference
from ocistore.spec.settings import DownloaderSettings


class Registries:
    """The connections of one command. Repositories on one host share theirs."""

    def __init__(self, settings: DownloaderSettings, progress: Progress, access: Access) -> None:
        self._settings, self._progress, self._access = settings, progress, access
        self._conf, self._resources, self._lock = RegistriesConf(progress), ExitStack(), threading.Lock()
        self._clients: dict[tuple[str, bool, DownloaderSettings], Http] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._resources.close()

    def for_pull(self, reference: Reference) -> tuple[Registry, Descriptor]:
        """The first mirror that has the image, or else its own registry; and its index or manifest from there."""
        rule = self._conf.rule_for(reference)
        for mirror in rule.mirrors:
            if mirror.serves in ("all", "digest-only" if reference.digest else "tag-only"):
                there, at_once = rule.at(mirror, reference), self._settings._replace(retries=0)
                try:  # One that is down is not waited for. Once it has answered, it gets the usual retries.
                    self._conf.refuse_blocked(there)
                    root = Registry(self._http(there, mirror.insecure, at_once), there).manifest(there.target)
                except OcistoreError as error:
                    self._progress.note(f"the mirror {mirror.location} is passed over ({error})")
                else:
                    return Registry(self._http(there, mirror.insecure, self._settings), there), root
        there = rule.at(rule.primary, reference)
        for each in (reference, there):
            self._conf.refuse_blocked(each)
        registry = Registry(self._http(there, rule.primary.insecure, self._settings), there)
        return registry, registry.manifest(there.target)

    def for_push(self, reference: Reference) -> Registry:
        """As in podman, a push goes to the registry that is named, and to no other location."""
        return Registry(self.http_for(reference), reference, "pull,push")

    def http_for(self, reference: Reference) -> Http:
        self._conf.refuse_blocked(reference)
        return self._http(reference, self._conf.rule_for(reference).primary.insecure, self._settings)

    def _http(self, reference: Reference, insecure: bool, settings: DownloaderSettings) -> Http:
        with self._lock:
            if (key := (reference.host, insecure, settings)) not in self._clients:
                access = self._access._replace(tls_verify=self._access.tls_verify and not insecure)
                self._clients[key] = self._resources.enter_context(Http(settings, self._progress, access, key[0]))
            return self._clients[key]
