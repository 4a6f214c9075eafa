"""Keeping and forgetting a registry's credentials, in podman's files."""

import base64
import json
import os

from ocistore.errors import NotFoundError, UsageError
from ocistore.linux.files import make_directories, replacing
from ocistore.progress import Progress
from ocistore.registry.access import Access
from ocistore.registry.credentials import (
    Credentials,
    ask_helper,
    helper_for,
    keys_for,
    read_auth_file,
    scope_of,
    server_of,
    usual_files,
)
from ocistore.registry.registries import Registries
from ocistore.registry.session import Session
from ocistore.spec.fields import Fields, dump_json
from ocistore.spec.reference import Reference
from ocistore.spec.settings import DownloaderSettings


def log_in(
    registry: str, credentials: Credentials, settings: DownloaderSettings, progress: Progress, access: Access
) -> tuple[str, str]:
    """Returns what the credentials are for, and where they are kept."""
    scope = _scope(registry)
    if not credentials.user or not credentials.secret or ":" in credentials.user:
        raise UsageError("the name and the password must not be empty, and the name must have no colon")
    host, _, namespace = scope.partition("/")
    with Registries(settings, progress, access) as registries:
        reference = Reference(host, namespace)
        session = Session(registries.http_for(reference), reference, "", credentials)

        def check() -> None:
            with session.request("GET", session.base, {}) as response:
                session.expect(response)

        session.http.retrying(check)

    path = _file_for(scope, access.authfile, progress)
    fields = _read(path, progress)
    if helper := helper_for(fields, host):
        entry = {"ServerURL": server_of(host), "Username": credentials.user, "Secret": credentials.secret}
        ask_helper(helper, "store", dump_json(entry))
        return scope, f"docker-credential-{helper}"
    encoded = base64.b64encode(f"{credentials.user}:{credentials.secret}".encode()).decode()
    _write(path, fields, keys_for(fields.keys("auths"), scope), {scope: {"auth": encoded}})
    return scope, path


def log_out(registry: str | None, authfile: str | None, progress: Progress) -> list[tuple[str, str]]:
    """Returns what has been forgotten, each with where it was kept. Docker's own file is left to Docker."""
    scope = None if registry is None else _scope(registry)
    forgotten: list[tuple[str, str]] = []
    *ours, dockers = [authfile, ""] if authfile else usual_files()
    for path in filter(os.path.isfile, ours):
        fields = _read(path, progress)
        if keys := keys_for(fields.keys("auths"), scope) if scope else fields.keys("auths"):
            _write(path, fields, list(keys), {})
            forgotten += dict.fromkeys((scope_of(key), path) for key in keys)
        for host in [scope] if scope else map(scope_of, fields.keys("credHelpers")):
            if (helper := helper_for(fields, host)) and ask_helper(
                helper, "erase", server_of(host).encode()
            ) is not None:
                forgotten.append((host, f"docker-credential-{helper}"))
    theirs = _read(dockers, progress)
    is_dockers = bool(scope and (keys_for(theirs.keys("auths"), scope) or helper_for(theirs, scope)))
    remedy = f"{dockers} may have credentials for {scope}, which `docker logout` forgets"
    if scope and not forgotten:
        raise NotFoundError(remedy if is_dockers else f"you are not logged in to {scope}")
    if is_dockers:
        progress.note(remedy)
    return forgotten


def _scope(registry: str) -> str:
    scope = scope_of(registry.removeprefix("docker://"))
    if Reference.parse(f"{scope}/any/name").host != scope.partition("/")[0]:
        raise UsageError("a registry is HOST[:PORT][/NAMESPACE], and a host has a dot or a port")
    return scope


def _file_for(scope: str, authfile: str | None, progress: Progress) -> str:
    """podman's file that outlasts a reboot; unless one that counts before it has an entry, which would win."""
    if chosen := authfile or os.environ.get("REGISTRY_AUTH_FILE"):
        return chosen
    passing, lasting, _ = usual_files()
    return passing if keys_for(_read(passing, progress).keys("auths"), scope) else lasting


def _read(path: str, progress: Progress) -> Fields:
    return read_auth_file(path, progress) if os.path.isfile(path) and os.path.getsize(path) else Fields({}, path)


def _write(path: str, fields: Fields, dropped: list[str], added: dict[str, object]) -> None:
    auths = {key: entry for key, entry in fields.section("auths").original.items() if key not in dropped}
    others = {key: value for key, value in fields.original.items() if key.lower() != "auths"}
    make_directories(os.path.dirname(os.path.abspath(path)), 0o700)
    with replacing(os.path.realpath(path), 0o600) as file:
        file.write(json.dumps({"auths": auths | added, **others}, indent="\t").encode() + b"\n")
