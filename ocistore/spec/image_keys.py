"""The files that say whose images a store takes, and that open encrypted layers."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from ocistore.errors import UsageError

GUARDING_SETTINGS = "signaturePolicy", "verifyKeys"


class ImageKeys(NamedTuple):
    """The paths in `--verify-key`, `--policy` and `--decryption-key`, or in the settings that stand for them."""

    verify_keys: tuple[str, ...] = ()
    policy: str = ""
    decryption_keys: tuple[str, ...] = ()
    mistake: str = ""
    """A slip in the settings that may have turned a check off. It then keeps every image out."""

    @classmethod
    def given(cls, verify_keys: Sequence[str], policy: str | None, decryption_keys: Sequence[str]) -> "ImageKeys":
        """From flags. An empty one, as a variable that is not set leaves it, must not turn a check off."""
        if "" in (*verify_keys, policy, *decryption_keys):
            raise UsageError("--verify-key, --policy and --decryption-key each need a file")
        return cls(tuple(verify_keys), policy or "", tuple(decryption_keys))

    def over(self, other: "ImageKeys") -> "ImageKeys":
        """These where they are given, and else the others; decryption keys add up. Paths become absolute."""
        return ImageKeys(
            tuple(map(os.path.abspath, self.verify_keys)) or other.verify_keys,
            os.path.abspath(self.policy) if self.policy else other.policy,
            tuple(dict.fromkeys([*map(os.path.abspath, self.decryption_keys), *other.decryption_keys])),
            self.mistake or other.mistake,
        )
