"""A `containers-policy.json`, as podman and skopeo read it: what is required of an image, by where it comes from."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from ocistore.errors import FormatError, UsageError, quoted
from ocistore.spec.fields import Fields, read_document
from ocistore.spec.reference import Reference
from ocistore.spec.remarks import Remarks, did_you_mean

REFUSAL = "it is refused:"
"""What every refusal of an image says."""

_BY_PATH = "oci", "oci-archive", "dir"
_UNSCOPED = "docker-archive", "tarball", "aos", "delta", "firmware"
_NEVER_USED = "atomic", "containers-storage", "docker-daemon", "ostree", "sif"
_TRANSPORTS = "docker", *_BY_PATH, *_UNSCOPED, *_NEVER_USED
_KEYS = "keyPath", "keyPaths", "keyData", "keyDatas"
_ONLINE = "fulcio", "pki", "rekorPublicKeyPath", "rekorPublicKeyPaths", "rekorPublicKeyData", "rekorPublicKeyDatas"
_IDENTITY_KEYS = {
    "matchRepoDigestOrExact": (),
    "matchExact": (),
    "matchRepository": (),
    "exactReference": ("dockerReference",),
    "exactRepository": ("dockerRepository",),
    "remapIdentity": ("prefix", "signedPrefix"),
}


class Origin(NamedTuple):
    """Where an image comes from, in a policy's terms."""

    transport: str
    path: str = ""
    """Absolute, and free of symlinks."""
    reference: Reference | None = None
    """As the user gave it, whichever mirror serves it."""

    def scopes(self) -> Iterator[str]:
        """The most specific first."""
        place = self.path if self.transport in _BY_PATH else ""
        if self.reference:
            yield str(_in_full(self.reference))
            place = self.reference.name
        while place:
            yield place
            place = place.rpartition("/")[0]
        labels = self.reference.host.partition(":")[0].split(".") if self.reference else []
        yield from (".".join(["*", *labels[start:]]) for start in range(1, len(labels)))
        yield ""


AOS = Origin("aos")
"""That of the packages and blobs of a desired status, and of a deployment bundle."""


class IdentityRule(NamedTuple):
    """A `signedIdentity`: which name a signature must give its image."""

    type: str = "matchRepoDigestOrExact"
    arguments: tuple[str, ...] = ()

    @classmethod
    def read(cls, fields: Fields) -> "IdentityRule":
        kind = fields.choice("type", tuple(_IDENTITY_KEYS))
        fields.require("type", *(keys := _IDENTITY_KEYS[kind]))
        if kind.startswith("exact"):
            reference = fields.converted(keys[0], Reference.parse, fields.text(keys[0]))
            if kind == "exactReference" and not (reference.tag or reference.digest):
                raise fields.error(keys[0], "needs a tag or a digest")
        return cls(kind, tuple(map(fields.text, keys)))

    def accepts(self, identity: str, asked: Reference | None) -> bool:
        """`asked` is the reference that the image is pulled by."""
        with suppress(UsageError):  # One of them is no reference.
            signed, wanted = Reference.parse(identity), self._wanted(asked and _in_full(asked))
            if wanted is None:
                return False
            if self.type.endswith("Repository"):
                return signed.name == wanted.name
            if wanted.digest and self.type in ("matchRepoDigestOrExact", "remapIdentity"):
                return signed.name == wanted.name and bool(signed.tag or signed.digest)
            return signed == wanted
        return False

    def _wanted(self, asked: Reference | None) -> Reference | None:
        if self.type.startswith("exact"):
            return Reference.parse(self.arguments[0])
        if asked and self.type == "remapIdentity" and f"{asked.name}/".startswith(f"{self.arguments[0]}/"):
            return Reference.parse(self.arguments[1] + str(asked).removeprefix(self.arguments[0]))
        return asked


class Requirement(NamedTuple):
    """One demand on an image: a signature by any of some keys, or a refusal outright."""

    key_files: tuple[str, ...] = ()
    key_data: tuple[bytes, ...] = ()
    identity: IdentityRule | None = None
    """None if a signature may give any name, or none."""
    refusal: str = ""


class Policy(NamedTuple):
    """The requirements of a policy's file, by transport and scope."""

    default: tuple[Requirement, ...]
    scoped: Mapping[tuple[str, str], tuple[Requirement, ...]]
    warnings: tuple[str, ...]

    def requirements(self, origin: Origin) -> tuple[Requirement, ...]:
        """All of them must be met. Only the most specific scope counts."""
        keys = ((origin.transport, scope) for scope in origin.scopes())
        return next((self.scoped[key] for key in keys if key in self.scoped), self.default)


def load_policy(path: str) -> Policy:
    """A key that has no effect makes the file invalid, as in podman: it may have been meant to keep something out."""
    try:
        fields, remarks = Fields.written(read_document(path, "the signature policy"), path)
        policy = _File(path, remarks).policy(fields)
        if mistakes := remarks.texts():
            raise FormatError(mistakes[0])
    except FormatError as error:
        raise UsageError(str(error)) from None
    return policy


class _File:
    """A policy's file, as it was written."""

    def __init__(self, path: str, remarks: Remarks) -> None:
        self._path, self._remarks = path, remarks

    def policy(self, fields: Fields) -> Policy:
        fields.require("default")
        default, scoped, warnings = self._requirements(fields.sections("default"), "default"), {}, []
        for transport, scopes in self._map(fields.raw("transports"), "transports").items():
            where = f"transports.{transport}"
            if transport not in _TRANSPORTS:  # A later podman may have more of them.
                warnings.append(f"{self._path}: {quoted(where)} has no effect")
                if guess := did_you_mean(transport, _TRANSPORTS):
                    raise FormatError(warnings[-1] + guess)
            for scope, listed in self._map(scopes, where).items():
                if scope and (problem := _problem_with(transport, scope)):
                    raise FormatError(f"{self._path}: the scope {quoted(scope)} of {transport} {problem}")
                label = f'{where}."{scope}"'
                sections = Fields({label: listed}, self._path, remarks=self._remarks).sections(label)
                place = os.path.realpath(scope) if scope and transport in _BY_PATH else scope
                scoped[transport, place] = self._requirements(sections, label)
        return Policy(default, scoped, tuple(warnings))

    def _map(self, value: object, where: str) -> dict[str, object]:
        """Unlike the names of fields, its keys keep their case."""
        if repeated := getattr(value, "overwritten", ()):
            raise FormatError(f"{self._path}: {where} has {quoted(repeated[0])} twice")
        return {} if value is None else Fields(value, self._path, f"{where}.").original

    def _requirements(self, listed: list[Fields], where: str) -> tuple[Requirement, ...]:
        if not listed:
            raise FormatError(f"{self._path}: {where} must list at least one requirement")
        return tuple(each for each in map(self._requirement, listed) if each is not None)

    def _requirement(self, fields: Fields) -> Requirement | None:
        fields.require("type")
        kind = fields.choice("type", ("sigstoreSigned", "insecureAcceptAnything", "reject", "signedBy"))
        if kind == "insecureAcceptAnything":
            return None
        if kind == "reject":
            return Requirement(refusal=f"{self._path} rejects what comes from there")
        if uncheckable := next((key for key in _ONLINE if key in fields), "signedBy" * (kind == "signedBy")):
            fields.ignore(" ".join(fields.original))
            return Requirement(refusal=f"{self._path} asks for {uncheckable}, which ocistore cannot check")

        files = *filter(None, [fields.text("keyPath")]), *fields.texts("keyPaths")
        texts = *filter(None, [fields.text("keyData")]), *fields.texts("keyDatas")
        if sum(key in fields for key in _KEYS) != 1 or not (files or texts):
            raise fields.error("type", f"needs exactly one of {', '.join(_KEYS)}")
        if not all(each.isprintable() for each in files):
            raise fields.error("keyPath", "is not a path")
        return Requirement(
            tuple(os.path.join(os.path.dirname(self._path), each) for each in files),
            tuple(Fields({"keyData": text}, self._path).base64("keyData") for text in texts),
            IdentityRule.read(fields.section("signedIdentity")) if "signedIdentity" in fields else IdentityRule(),
        )


def _problem_with(transport: str, scope: str) -> str:
    """Why a scope could never match."""
    if transport in _BY_PATH and (scope == "/" or not scope.isprintable() or scope != os.path.abspath(scope)):
        return 'must be an absolute path with no slash at its end, or "" for all'
    if transport in _UNSCOPED:
        return 'must be "": it has no others'
    if transport == "docker" and not _is_in_full(scope):
        return "must be written in full and in lower case, as in docker.io/library/alpine, ghcr.io/me or *.example.com"
    return ""


def _is_in_full(scope: str) -> bool:
    """Whether it is one of the scopes of some reference: itself, or one that lies under it."""
    for text in (scope, f"{scope}/a/a", f"{scope.replace('*', 'a', 1)}/a/a"):
        with suppress(UsageError):
            if scope in Origin("docker", reference=Reference.parse(text)).scopes():
                return True
    return False


def _in_full(reference: Reference) -> Reference:
    """With the one tag or digest that the registry is asked for."""
    return reference._replace(tag="" if reference.digest else reference.target)
