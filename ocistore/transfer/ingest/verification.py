"""Checking an image's signatures against one requirement."""

from collections.abc import Iterable

from ocistore.crypto.cosign import PublicKey, public_keys_in
from ocistore.errors import FormatError, IntegrityError, quoted
from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, read_document
from ocistore.spec.policy import REFUSAL, Origin, Requirement
from ocistore.spec.signatures import Signature


def keys_of(requirement: Requirement) -> list[PublicKey]:
    files = [(read_document(path, "the public key"), path) for path in requirement.key_files]
    texts = [(data, "the policy's keyData") for data in requirement.key_data]
    return [key for data, file in (*files, *texts) for key in public_keys_in(data, file)]


def verified(found: Iterable[Signature], requirement: Requirement, manifest: Digest, origin: Origin) -> Signature:
    """The first signature that meets the requirement, with its key. If none does, the nearest miss is the error."""
    keys = keys_of(requirement)
    files, problem = " or ".join(dict.fromkeys(key.file for key in keys)), ""
    is_signed = False
    for signature in found:
        is_signed = True
        for key in keys:
            if key.verifies(signature.value, signature.signed_bytes):
                try:
                    _check_claim(signature, requirement, manifest, origin)
                    return signature._replace(key=key.fingerprint, key_file=key.file)
                except FormatError as error:
                    problem = problem or f"its signature by {key.file} does not count: {error}"
    problem = problem or f"it is {'signed, but not' if is_signed else 'not signed, and must be'} by {files}"
    raise IntegrityError(f"{REFUSAL} {problem}")


def _check_claim(signature: Signature, requirement: Requirement, manifest: Digest, origin: Origin) -> None:
    claim, rule = signature.claim(), requirement.identity
    is_listed = not signature.indexes or manifest in _listed_in(signature.indexes)
    if signature.subject(manifest) not in claim.digests or not is_listed:
        raise FormatError("it is of another image")
    if rule and claim.identity is None:
        remedy = "Sign with --new-bundle-format=false, or check with --verify-key"
        raise FormatError(f"a policy asks for the image's name, and cosign's bundle form signs none. {remedy}")
    if rule and not rule.accepts(claim.identity or "", origin.reference):
        hint = "matchRepository takes any tag" if origin.reference else "with no registry, use exactRepository"
        raise FormatError(f"it is for {quoted(claim.identity or '')}, which {rule.type} does not accept; {hint}")


def _listed_in(indexes: tuple[bytes, ...]) -> set[Digest]:
    """What the first index leads to. Each of the others counts only if one before it lists it."""
    listed = {Digest.of(indexes[0])}
    for data in indexes:
        if Digest.of(data) in listed:
            listed.update(entry.digest for entry in oci.Index.read(Fields.parse(data, "its index")).manifests)
    return listed
