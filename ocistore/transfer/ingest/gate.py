"""What every way into the store passes before a layer is fetched: the check of signatures, and the unwrapping of keys.

Cryptography is imported late, since most imports need none.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

from ocistore.errors import FormatError, IntegrityError, OcistoreError, UsageError, step
from ocistore.progress import Progress
from ocistore.spec.image_keys import ImageKeys
from ocistore.spec.oci import Descriptor
from ocistore.spec.policy import REFUSAL, Origin, Requirement, load_policy
from ocistore.spec.signatures import Signature
from ocistore.transfer.ingest.selection import Documents, Selection
from ocistore.transfer.ingest.signatures import Signatures
from ocistore.transfer.sources.source import Source

if TYPE_CHECKING:
    from ocistore.crypto.keys import PrivateKey
    from ocistore.crypto.ocicrypt import LayerKey

_MOST_GATHERED = 8


class Gate:
    """The keys and the policy of one command. With neither, it asks for no signature."""

    def __init__(self, keys: ImageKeys, progress: Progress, *, gathers: bool = False) -> None:
        """With `gathers`, an image also keeps signatures that were not verified, for others to check."""
        if keys.mistake:
            raise UsageError(f"nothing is installed while the settings may have turned a check off: {keys.mistake}")
        self._keys, self._progress, self._gathers = keys, progress, gathers
        self._policy = load_policy(keys.policy) if keys.policy else None
        for warning in self._policy.warnings if self._policy else ():
            progress.note(warning)

    def check_keys(self) -> None:
        """Fail if a key of `--verify-key` cannot be used."""
        from ocistore.transfer.ingest.verification import keys_of

        keys_of(Requirement(self._keys.verify_keys))

    def requirements(self, origin: Origin) -> list[Requirement]:
        """The signatures that an image from there must have. If the policy takes none from there, that is an error."""
        found = list(self._policy.requirements(origin) if self._policy else ())
        for requirement in found:
            if requirement.refusal:
                raise IntegrityError(f"{REFUSAL} {requirement.refusal} (the transport {origin.transport})")
        return found + ([Requirement(self._keys.verify_keys)] if self._keys.verify_keys else [])

    def admit_unsigned(self, origin: Origin, what: str) -> None:
        """For what can have no signature of cosign's."""
        if self.requirements(origin):
            remedy = f"A policy can accept the transport {origin.transport} without one"
            raise IntegrityError(f"{REFUSAL} a signature of cosign's is required, and {what} has none. {remedy}")

    def admit(self, source: Source, selection: Selection) -> Selection:
        """The same images, each with the signatures that let it in, and the keys of its encrypted layers."""
        requirements, found = self.requirements(source.origin), Signatures(source, selection)

        def admitted(image: Documents) -> Documents:
            kept = self._gathered(found.of(image)) if self._gathers else []
            for requirement in requirements:
                from ocistore.transfer.ingest.verification import verified

                kept.insert(0, verified(found.of(image), requirement, image.digest, source.origin))
            # Also for a layer that is stored already, so that whether an image opens does not depend on the others.
            keys = {layer.digest: self._unwrap(layer) for layer in image.manifest.layers if layer.is_encrypted}
            return image._replace(signatures=tuple(kept), layer_keys=keys)

        return selection._replace(images=tuple(map(admitted, selection.images)))

    def _gathered(self, signatures: Iterator[Signature]) -> list[Signature]:
        kept = list[Signature]()
        try:
            kept.extend(islice(signatures, _MOST_GATHERED))
        except OcistoreError as error:
            self._progress.note(f"if it has signatures, some may be left behind ({error})")
        return kept

    def _unwrap(self, layer: Descriptor) -> "LayerKey":
        from ocistore.crypto.ocicrypt import unwrap

        with step(f"layer {layer.digest.short}"):
            if not self._keys.decryption_keys:
                raise FormatError("it is encrypted; give its key with --decryption-key")
            return unwrap(layer.annotations, self._decryption_keys)

    @cached_property
    def _decryption_keys(self) -> "list[PrivateKey]":
        from ocistore.crypto.ocicrypt import load_decryption_keys

        return load_decryption_keys(self._keys.decryption_keys)


ALREADY_ADMITTED = Gate(ImageKeys(), Progress())
"""For what has passed a gate already."""
