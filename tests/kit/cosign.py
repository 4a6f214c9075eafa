"""The real cosign, kept from any transparency log. Use it in a network of the test's own: it looks for updates."""

import os
import subprocess

from tests.kit.commands import run

FORMS = {"tag": ("--new-bundle-format=false",), "bundle": ()}
_OFFLINE = "--yes", "--use-signing-config=false", "--tlog-upload=false"


class Signer:
    def __init__(self, directory, name, algorithm=()):
        """`algorithm` are the flags of `openssl genpkey`, for a key that cosign would not make itself."""
        self.key, self.public, self.plain = (directory / f"{name}.{suffix}" for suffix in ("key", "pub", "pem"))
        self.variables = os.environ | {"COSIGN_PASSWORD": "secret", "HOME": str(directory)}
        if algorithm:
            run("openssl", "genpkey", *algorithm, "-out", self.plain)
            self("import-key-pair", "--key", self.plain, "--output-key-prefix", directory / name)
        else:
            self("generate-key-pair", "--output-key-prefix", directory / name)

    def __call__(self, *arguments):
        return run("cosign", *arguments, env=self.variables)

    def sign(self, reference, form="tag", *flags):
        self("sign", "--key", self.key, *_OFFLINE, *FORMS[form], *flags, reference)

    def attest(self, reference, predicate):
        self("attest", "--key", self.key, *_OFFLINE, "--predicate", predicate, reference)

    def has_signed(self, reference):
        command = "cosign", "verify", "--key", self.public, "--insecure-ignore-tlog", reference
        return not subprocess.run(command, env=self.variables, capture_output=True, timeout=120, check=False).returncode


def push(layout, reference, *flags):
    """Copy a layout's image 1 to a registry, with all its platforms. Returns the reference."""
    copy = "skopeo", "--insecure-policy", "copy", "--quiet", "--all", "--dest-tls-verify=false"
    run(*copy, *flags, f"oci:{layout}:1", f"docker://{reference}")
    return reference


def signed_by(*signers, **identity):
    """A requirement of a policy."""
    keys = {"keyPaths": [str(each.public) for each in signers]}
    return {"type": "sigstoreSigned", **keys, **({"signedIdentity": identity} if identity else {})}
