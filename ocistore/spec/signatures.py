"""An image's signature, in either of cosign's two forms, and what it claims.

In the *tag form* a small JSON document is signed, which names the image's digest and where it belongs. In the *bundle
form* it is an in-toto statement, which names the digest alone.
"""

import base64
import json
from collections.abc import Iterable
from typing import NamedTuple

from ocistore.errors import FormatError
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, dump_json, load_json

PAYLOAD = "application/vnd.dev.cosign.simplesigning.v1+json"
VALUE = "dev.cosignproject.cosign/signature"
"""The annotation of a payload's descriptor that has the signature itself."""
BUNDLE = "application/vnd.dev.sigstore.bundle.v0.3+json"
CARRIED = "io.ocistore.signatures"
"""The annotation of an index's entry in which signatures travel through a fleet."""

_PAYLOAD_TYPE = "cosign container image signature"
_STATEMENT = "application/vnd.in-toto+json"
_PREDICATE_TYPE = "https://sigstore.dev/cosign/sign/v1"


class Claim(NamedTuple):
    """What a signature says."""

    digests: tuple[str, ...]
    identity: str | None = None
    """The reference that the image belongs under. The bundle form has none."""


class Signature(NamedTuple):
    """A signature of one manifest, with all that it takes to check it offline."""

    payload: bytes
    value: bytes
    is_bundle: bool = False
    indexes: tuple[bytes, ...] = ()
    """If an index was signed: that, and then those that are nested in it."""
    key: str = ""
    """The fingerprint of the key that has verified it; empty while none has."""
    key_file: str = ""

    @classmethod
    def of_bundle(cls, data: bytes) -> list["Signature"]:
        envelope = Fields.parse(data, "the bundle").section("dsseEnvelope")
        if envelope.text("payloadType") != _STATEMENT:
            return []
        payload = envelope.base64("payload")
        return [cls(payload, each.base64("sig"), True) for each in envelope.sections("signatures")[:8]]

    @property
    def signed_bytes(self) -> bytes:
        if not self.is_bundle:
            return self.payload
        return b"DSSEv1 %d %b %d %b" % (len(_STATEMENT), _STATEMENT.encode(), len(self.payload), self.payload)

    def subject(self, manifest: Digest) -> Digest:
        """The digest that it must name, to be a signature of this manifest."""
        return Digest.of(self.indexes[0]) if self.indexes else manifest

    def claim(self) -> Claim:
        """Read the payload. Verify it first."""
        fields = Fields.parse(self.payload, "the signature's payload")
        if self.is_bundle:
            if fields.text("predicateType") != _PREDICATE_TYPE:  # The same key may attest that an image is unfit.
                raise FormatError("it is an attestation, and no signature")
            return Claim(
                tuple(f"sha256:{each.section('digest').text('sha256')}" for each in fields.sections("subject"))
            )
        critical = fields.section("critical")
        if critical.text("type") != _PAYLOAD_TYPE or critical.original.keys() != {"type", "image", "identity"}:
            raise FormatError("its payload is not that of an image's signature")
        digest = critical.section("image").text("docker-manifest-digest")
        return Claim((digest,), critical.section("identity").text("docker-reference"))

    def to_json(self) -> dict[str, object]:
        """These keys are disk format, and travel in deltas."""
        payload, value, *indexes = (base64.b64encode(each).decode() for each in (*self[:2], *self.indexes))
        return {"payload": payload, "value": value, "bundle": self.is_bundle, "indexes": indexes}

    @classmethod
    def read(cls, fields: Fields) -> "Signature":
        indexes = tuple(Fields({"index": each}, "a signature").base64("index") for each in fields.texts("indexes"))
        return cls(fields.base64("payload"), fields.base64("value"), fields.flag("bundle"), indexes)


def signature_tag(subject: Digest) -> str:
    """The tag of the manifest whose layers are the signatures of an image, in the tag form."""
    return f"sha256-{subject.hex}.sig"


def payload_for(digest: Digest, identity: str) -> bytes:
    """What is signed in the tag form."""
    critical = {
        "identity": {"docker-reference": identity},
        "image": {"docker-manifest-digest": digest},
        "type": _PAYLOAD_TYPE,
    }
    return dump_json({"critical": critical, "optional": None})


def carried(signatures: Iterable[Signature]) -> str:
    """Signatures as text, for a delta or an index to carry. That any was verified does not travel."""
    documents = [each.to_json() for each in signatures]
    return json.dumps(documents, separators=(",", ":")) if documents else ""


def read_carried(text: str) -> list[Signature]:
    what = "the signatures that it carries"
    listed = Fields({"list": load_json(text.encode(), what) if text else []}, what)
    return list(map(Signature.read, listed.sections("list")))
