"""Finding a registry's credentials where podman and Docker keep them."""

import os
import shutil
import subprocess
from dataclasses import dataclass, field

from ocistore.errors import OcistoreError, quoted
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


def find_credentials(reference: Reference, authfile: str | None) -> Credentials | None:
    for path in [authfile] if authfile else _usual_files():
        if found := _in_file(Fields.parse(read_document(path, "the credentials"), path), reference):
            return found
    return None


def _usual_files() -> list[str]:
    variable, home = os.environ.get, os.path.expanduser("~")
    runtime = variable("XDG_RUNTIME_DIR")
    paths = (
        variable("REGISTRY_AUTH_FILE", ""),
        f"{runtime}/containers/auth.json" if runtime else f"/run/containers/{os.getuid()}/auth.json",
        f"{variable('XDG_CONFIG_HOME') or f'{home}/.config'}/containers/auth.json",
        f"{variable('DOCKER_CONFIG') or f'{home}/.docker'}/config.json",
    )
    return list(filter(os.path.isfile, paths))


def _in_file(fields: Fields, reference: Reference) -> Credentials | None:
    helpers = {_scope(key): helper for key, helper in fields.mapping("credHelpers").items()}
    if reference.host in helpers:
        return _from_helper(helpers[reference.host], reference.host)
    keys = {_scope(key): key for key in fields.keys("auths")}
    scope = f"{reference.host}/{reference.repository}"
    while scope:  # podman lets a repository or a namespace have its own.
        if scope in keys and (found := _from_entry(fields.section("auths").section(keys[scope]))):
            return found
        scope = scope.rpartition("/")[0]
    return _from_helper(fields.text("credsStore"), reference.host) if fields.text("credsStore") else None


def _scope(key: str) -> str:
    """Docker writes some keys as URLs, whose path means nothing."""
    host, slash, path = key.rpartition("://")[2].partition("/")
    return canonical_host(host) + ("" if "://" in key else slash + path)


def _from_entry(entry: Fields) -> Credentials | None:
    if token := entry.text("identitytoken"):
        return Credentials(IDENTITY_TOKEN, token)
    user, _, secret = entry.base64("auth").decode(errors="replace").partition(":")
    user, secret = user or entry.text("username"), secret.rstrip("\r\n") or entry.text("password")
    return Credentials(user, secret) if user else None


def _from_helper(name: str, host: str) -> Credentials | None:
    program = f"docker-credential-{name}"
    if "/" in name or not shutil.which(program):
        raise OcistoreError(f"the credential helper {quoted(program)} is not installed")
    server = "https://index.docker.io/v1/" if host == DOCKER_HUB else host
    try:
        result = subprocess.run(
            [program, "get"], input=server.encode(), capture_output=True, timeout=_HELPER_SECONDS, check=False
        )
    except subprocess.TimeoutExpired:
        raise OcistoreError(f"{program} does not answer") from None
    if result.returncode:
        if b"credentials not found" in result.stdout + result.stderr:
            return None
        raise OcistoreError(f"{program} failed; run `echo {server} | {program} get` to see why")
    answer = Fields.parse(result.stdout, f"the answer of {program}")
    return Credentials(answer.text("Username"), answer.text("Secret")) if answer.text("Secret") else None
