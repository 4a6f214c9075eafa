"""podman's `registries.conf`: where an image really comes from, its mirrors, and what is insecure or blocked."""

import glob
import os
import re
import tomllib
from typing import NamedTuple

from ocistore.errors import FormatError, NotFoundError, OcistoreError, UsageError
from ocistore.progress import Progress
from ocistore.spec.fields import Fields, read_document
from ocistore.spec.pem import text_of
from ocistore.spec.reference import Reference
from ocistore.spec.remarks import Remarks

_SYSTEM = "/etc/containers/registries.conf"


class Endpoint(NamedTuple):
    """A place that has the images under a prefix."""

    location: str
    insecure: bool
    serves: str = "all"
    """`all`, `digest-only` or `tag-only`."""


class Rule(NamedTuple):
    """One `[[registry]]` table."""

    prefix: str
    primary: Endpoint
    mirrors: tuple[Endpoint, ...] = ()
    blocked: bool = False
    file: str = ""

    def matched(self, name: str) -> str:
        """The start of an image's full name that the prefix stands for; empty if it stands for none."""
        if self.prefix.startswith("*."):
            host = re.split("[:/]", name)[0]
            return host if host.endswith(self.prefix[1:]) else ""
        # A host without a port stands for that host alone, so there a colon does not end it.
        ends = ("/", "@", ":") if "/" in self.prefix else ("/",)
        return self.prefix if name == self.prefix or name.startswith(tuple(self.prefix + end for end in ends)) else ""

    def at(self, endpoint: Endpoint, reference: Reference) -> Reference:
        name = _full_name(reference)
        return Reference.parse(endpoint.location + name[len(self.matched(name)) :]) if endpoint.location else reference


class RegistriesConf:
    """The rules of the main file and of its drop-in files. A later one replaces an earlier one of the same prefix."""

    def __init__(self, progress: Progress) -> None:
        self._rules: dict[str, Rule] = {}
        for path in _files():
            try:
                remarks = Remarks(path)
                self._rules |= {rule.prefix: rule for rule in _rules(Fields(_load(path), path, "", remarks), path)}
            except (FormatError, NotFoundError) as error:
                raise UsageError(str(error)) from None
            for warning in remarks.texts():
                progress.note(warning)

    def refuse_blocked(self, reference: Reference) -> None:
        """A blocked host is so on every port that has no rule of its own."""
        rule = self.rule_for(reference)
        rule = rule if rule.prefix else self._rules.get(reference.host.rpartition(":")[0], rule)
        if rule.blocked:
            raise OcistoreError(f"{rule.prefix} is blocked in {rule.file}")

    def rule_for(self, reference: Reference) -> Rule:
        """The one with the longest prefix."""
        matching = [rule for rule in self._rules.values() if rule.matched(_full_name(reference))]
        return max(matching, key=lambda rule: len(rule.prefix), default=Rule("", Endpoint("", False)))


def _full_name(reference: Reference) -> str:
    return str(reference if reference.tag or reference.digest else reference._replace(tag="latest"))


def _files() -> list[str]:
    own = os.path.expanduser("~/.config/containers/registries.conf")
    chosen = os.environ.get("CONTAINERS_REGISTRIES_CONF") or os.environ.get("REGISTRIES_CONFIG_PATH")
    mains = [own] if os.path.exists(own) and not chosen else [_SYSTEM, own]
    drop_ins = [path for main in mains for path in sorted(glob.glob(f"{glob.escape(main)}.d/*.conf"))]
    return [*([chosen] if chosen else filter(os.path.exists, mains[:1])), *drop_ins]


def _load(path: str) -> dict[str, object]:
    try:
        return tomllib.loads(text_of(read_document(path, "the registries")))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FormatError(f"{path} is not TOML: {error}") from None


def _rules(fields: Fields, path: str) -> list[Rule]:
    fields.ignore("unqualified-search-registries short-name-mode aliases additional-layer-store-auth-helper")
    if set(fields.texts("credential-helpers")) - {"containers-auth.json"}:
        fields.remark("credential-helpers", "has no effect; name a helper under credHelpers in auth.json")
    old = fields.section("registries")  # The first version of the file has plain lists.
    old.ignore("search")
    insecure, blocked = (
        {_plain(old, key, name) for name in old.section(key).texts("registries")} for key in ("insecure", "block")
    )
    rules = [Rule(name, Endpoint("", name in insecure), (), name in blocked, path) for name in insecure | blocked]
    for table in fields.sections("registry"):
        primary = Endpoint(_location(table, "location"), table.flag("insecure"))
        prefix, by_digest = _location(table, "prefix") or primary.location, table.flag("mirror-by-digest-only")
        if not prefix:
            raise table.error("location", "is missing")
        if any(rule.prefix == prefix and rule.blocked for rule in rules) and not table.flag("blocked"):
            raise table.error("blocked", f"must be true, since an earlier entry blocks {prefix}")
        mirrors = tuple(_mirror(mirror, by_digest) for mirror in table.sections("mirror"))
        rules.append(Rule(prefix, primary, mirrors, table.flag("blocked"), path))
    return rules


def _mirror(fields: Fields, by_digest: bool) -> Endpoint:
    fields.require("location")
    serves = fields.choice("pull-from-mirror", ("all", "digest-only", "tag-only"))
    return Endpoint(_location(fields, "location"), fields.flag("insecure"), "digest-only" if by_digest else serves)


def _location(fields: Fields, key: str) -> str:
    return _plain(fields, key, fields.text(key))


def _plain(fields: Fields, key: str, location: str) -> str:
    if "://" in location:
        raise fields.error(key, "must be HOST[:PORT][/PATH], with no scheme; `insecure = true` allows HTTP")
    if "*" in location and not re.fullmatch(r"\*\.[^*/:@]+", location.strip()):
        raise fields.error(key, "may have a * only as in *.example.com")
    host, slash, path = location.strip().rstrip("/").partition("/")
    return host.lower() + slash + path
