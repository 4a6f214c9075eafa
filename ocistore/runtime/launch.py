"""What the user chooses about a container. The flags have podman's spellings and meanings."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

from ocistore.errors import NotFoundError, UsageError, one_of, quoted
from ocistore.spec.fields import read_document
from ocistore.spec.names import check_name
from ocistore.spec.network import PublishedPort, is_hostname
from ocistore.spec.pem import text_of
from ocistore.spec.remarks import did_you_mean
from ocistore.spec.resources import Mount

_VOLUME_OPTIONS = "ro", "rw", "exec", "noexec", "suid", "nosuid", "dev", "nodev"
_SELINUX_OPTIONS = "z", "Z"


class Launch(NamedTuple):
    """The flags of `run` and `prepare`."""

    command: tuple[str, ...] = ()
    subject: str = "default"
    instance: int = 0
    engine: str = "auto"
    read_only: bool = False
    runtime: str | None = None
    network: str = "none"
    """`none`, `host`, `bridge`, or the path of a network namespace."""
    verify: bool = False
    """Whether every file is hashed first."""
    env: tuple[str, ...] = ()
    """Each is `NAME=VALUE`."""
    mounts: tuple[Mount, ...] = ()
    user: str | None = None
    workdir: str | None = None
    entrypoint: tuple[str, ...] | None = None
    keep_entrypoint: bool = False
    hostname: str | None = None
    seccomp: str | None = None
    terminal: bool = False
    ports: tuple[PublishedPort, ...] = ()
    codename: str = ""
    """A further name of the item, on the network."""
    supervised: bool = False
    """Whether the agent starts it. It may do so every second, so nothing is written to the catalog for that."""

    def checked(self) -> "Launch":
        one_of(self.engine, ("auto", "kernel", "fuse"))
        check_name(self.subject, "subject")
        if not 0 <= self.instance < 2**32:
            raise UsageError(f"{self.instance} cannot be an instance's index")
        if self.workdir is not None and not self.workdir.startswith("/"):
            raise UsageError(f"the working directory {quoted(self.workdir)} must be an absolute path")
        if self.hostname is not None and not is_hostname(self.hostname):
            raise UsageError(f"{quoted(self.hostname)} is no host name: use up to 64 letters, digits, dots and dashes")
        if len({mount.destination for mount in self.mounts}) < len(self.mounts):
            raise UsageError("two volumes have the same path in the container")
        if self.keep_entrypoint and self.entrypoint is not None:
            raise UsageError("--keep-entrypoint and --entrypoint contradict each other")
        if self.ports and self.network != "bridge":
            raise UsageError("a port can be published only with --network bridge")
        if any(one.overlaps(other) for one, other in combinations(self.ports, 2)):
            raise UsageError("a port of the host is published twice")
        if self.network in ("none", "host", "bridge"):
            return self
        if not os.path.exists(self.network):
            raise UsageError(f"the network {quoted(self.network)} is not none, host, bridge or the path of a namespace")
        return self._replace(network=os.path.abspath(self.network))


def parse_entrypoint(text: str) -> tuple[str, ...]:
    """One program, or a JSON list of a program and its arguments. An empty text means none."""
    with suppress(ValueError, RecursionError):
        if isinstance(words := json.loads(text), list) and all(isinstance(word, str) for word in words):
            return tuple(words)
    return (text,) if text else ()


def parse_volume(text: str) -> Mount:
    """From `HOST:PATH[:OPTIONS]`."""
    host, _, rest = text.partition(":")
    path, _, listed = rest.partition(":")
    if not host.startswith(("/", ".")) or not path.startswith("/") or not path.strip("/."):
        raise UsageError(f"{quoted(text)} is no volume: write HOST:PATH[:ro], as in /srv/data:/data or ./data:/data")
    options = [option for option in listed.split(",") if option and option not in _SELINUX_OPTIONS]
    for option in options:
        if option not in _VOLUME_OPTIONS:
            hint = did_you_mean(option, _VOLUME_OPTIONS) or f"; it may have {', '.join(_VOLUME_OPTIONS)}"
            raise UsageError(f"the volume {quoted(text)} has the option {quoted(option)}{hint}")
    if {"ro", "rw"} <= set(options):
        raise UsageError(f"the volume {quoted(text)} cannot be both ro and rw")
    if not os.path.exists(host):
        raise NotFoundError(f"the volume's {host} does not exist")
    return Mount(absolute(path), "bind", os.path.abspath(host), ("rbind", "rprivate", *options))


def absolute(path: str) -> str:
    """A path in a container, in its plain form."""
    return os.path.normpath("/" + path.lstrip("/"))


def parse_env(entries: Iterable[str]) -> Iterator[str]:
    """Each is `NAME=VALUE`; or `NAME` or `PREFIX*`, for those of our own environment."""
    for entry in entries:
        name, equals, _ = entry.partition("=")
        if not name or "\0" in entry:
            raise UsageError("a variable must be NAME=VALUE or NAME, with no NUL in it")  # It may hold a secret.
        if equals:
            yield entry
        else:
            names = [key for key in os.environ if key.startswith(name[:-1])] if name.endswith("*") else [name]
            yield from (f"{key}={os.environ[key]}" for key in names if key in os.environ)


def read_env_file(path: str) -> tuple[list[str], list[str]]:
    """Its variables, and warnings about lines that may not do what they seem to. No warning shows a value."""
    variables, warnings = [], []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text_of(read_document(path, "the variables"))), 1):
        name, equals, value = (line := line.lstrip()).partition("=")
        if not line or line.startswith("#"):
            continue
        if not re.fullmatch(r"[^\s\0]+", name if equals else name.rstrip()) or "\0" in value:
            raise UsageError(f"{path}, line {number}: write NAME=VALUE, with no `export` and no space before the =")
        variables += (found := list(parse_env([line if equals else line.rstrip()])))
        if not found:
            warnings.append(
                f"{path}, line {number}: it has no =, and no such variable is set here, so it has no effect"
            )
        elif len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
            warnings.append(f"{path}, line {number}: the quotes are part of the value of {quoted(name)}")
        elif re.search(r"\s#|\s$", value):
            warnings.append(
                f"{path}, line {number}: spaces and any # at its end are part of the value of {quoted(name)}"
            )
    return variables, warnings
