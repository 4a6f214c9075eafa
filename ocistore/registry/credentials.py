"""Finding a registry's credentials where podman and Docker keep them."""

import os
import shutil
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass, field

from ocistore.errors import FormatError, OcistoreError, quoted
from ocistore.progress import Progress
from ocistore.spec.fields import Fields, read_document
from ocistore.spec.reference import DOCKER_HUB, Reference, canonical_host

IDENTITY_TOKEN = "<token>"
"""As a user name, it says that the secret is an OAuth refresh token."""
_HELPER_SECONDS = 60


@dataclass(frozen=True)
class Credentials:
    """A user name, with a password or a token."""

    user: str
    secret: str = field(repr=False)


def find_credentials(reference: Reference, authfile: str | None, progress: Progress) -> Credentials | None:
    """A file or a helper that is of no use is reported and passed over, since the image may be public."""
    for path in [authfile] if authfile else filter(os.path.isfile, usual_files()):
        try:
            if found := _in_file(read_auth_file(path, progress), reference, progress):
                return found
        except OcistoreError as error:
            if authfile and not isinstance(error, FormatError):
                raise
            progress.note(f"{error}; going on without it")
    return None


def usual_files() -> list[str]:
    """In the order in which they count. The last is Docker's, and the one before it is podman's that lasts."""
    variable, home = os.environ.get, os.path.expanduser("~")
    runtime = variable("XDG_RUNTIME_DIR")
    paths = (
        variable("REGISTRY_AUTH_FILE", ""),
        f"{runtime}/containers/auth.json" if runtime else f"/run/containers/{os.getuid()}/auth.json",
        f"{variable('XDG_CONFIG_HOME') or f'{home}/.config'}/containers/auth.json",
        f"{variable('DOCKER_CONFIG') or f'{home}/.docker'}/config.json",
    )
    return list(filter(None, paths))


def read_auth_file(path: str, progress: Progress) -> Fields:
    """Docker keeps much else in its file, so only keys that are close to one of ours get a warning."""
    fields, remarks = Fields.written(read_document(path, "the credentials"), path)
    fields.ignore("auths credsStore credHelpers")
    fields.section("auths").ignore(" ".join(fields.keys("auths")))
    for key in fields.keys("auths"):
        fields.section("auths").section(key).ignore("auth username password identitytoken email serveraddress")
    for warning in remarks.texts(remark for remark in remarks.found() if remark.meant):
        progress.note(warning)
    return fields


def helper_for(fields: Fields, host: str) -> str:
    """The name of the credential helper for a host; empty if the file itself has its credentials."""
    helpers = fields.mapping("credHelpers")
    own = keys_for(helpers, host)
    return helpers[own[0]] if own else fields.text("credsStore")


def keys_for(keys: Iterable[str], scope: str) -> list[str]:
    """The keys that stand for `HOST[/PATH]`. One that is spelt just so comes first."""
    return sorted((key for key in keys if scope_of(key) == scope), key=lambda key: key != scope)


def scope_of(key: str) -> str:
    """Docker writes some keys as URLs, whose path means nothing."""
    host, slash, path = key.rpartition("://")[2].rstrip("/").partition("/")
    return canonical_host(host) + ("" if "://" in key else slash + path)


def _in_file(fields: Fields, reference: Reference, progress: Progress) -> Credentials | None:
    if helper := helper_for(fields, reference.host):
        try:
            if found := _from_helper(helper, reference.host):
                return found
        except OcistoreError as error:
            progress.note(f"{error}; going on without it")
    scope = f"{reference.host}/{reference.repository}"
    while scope:  # podman lets a repository or a namespace have its own.
        for key in keys_for(fields.keys("auths"), scope):
            if found := _from_entry(fields.section("auths").section(key)):
                return found
        scope = scope.rpartition("/")[0]
    return None


def _from_entry(entry: Fields) -> Credentials | None:
    if token := entry.text("identitytoken"):
        return Credentials(IDENTITY_TOKEN, token)
    user, _, secret = entry.base64("auth").decode(errors="replace").partition(":")
    user, secret = user or entry.text("username"), secret.rstrip("\r\n") or entry.text("password")
    return Credentials(user, secret) if user else None


def _from_helper(name: str, host: str) -> Credentials | None:
    output = ask_helper(name, "get", server_of(host).encode())
    if output is None:
        return None
    answer = Fields.parse(output, f"the answer of docker-credential-{name}")
    return Credentials(answer.text("Username"), answer.text("Secret")) if answer.text("Secret") else None


def server_of(host: str) -> str:
    """What a credential helper knows a host by."""
    return "https://index.docker.io/v1/" if host == DOCKER_HUB else host


def ask_helper(name: str, action: str, request: bytes) -> bytes | None:
    """Its output; None if it has no credentials for the server."""
    program = f"docker-credential-{name}"
    if "/" in name or "\0" in name or not shutil.which(program):
        raise OcistoreError(f"the credential helper {quoted(program)} is not installed")
    try:
        result = subprocess.run(
            [program, action], input=request, capture_output=True, timeout=_HELPER_SECONDS, check=False
        )
    except subprocess.TimeoutExpired:
        raise OcistoreError(f"{program} does not answer") from None
    if result.returncode:
        if b"credentials not found" in result.stdout + result.stderr:
            return None
        raise OcistoreError(f"`{program} {action}` failed")  # What it said may hold a secret.
    return result.stdout
