"""Keys and certificates, made by the openssl command."""

from pathlib import Path
from typing import NamedTuple

from tests.kit.commands import run

CA = "basicConstraints=critical,CA:TRUE", "keyUsage=critical,keyCertSign"
LEAF = ("basicConstraints=critical,CA:FALSE",)


class Identity(NamedTuple):
    key: Path
    cert: Path

    @property
    def der(self):
        run("openssl", "x509", "-in", self.cert, "-outform", "DER", "-out", self.cert.with_suffix(".der"))
        return self.cert.with_suffix(".der").read_bytes()


def identity(directory, name, issuer=None, extensions=LEAF, days=30, key="rsa:2048"):
    made = Identity(directory / f"{name}.key", directory / f"{name}.pem")
    run(
        *("openssl", "req", "-config", "/dev/null", "-x509", "-nodes", "-newkey", *key.split(), "-days", days),
        *("-subj", f"/O=Test/CN={name}", "-keyout", made.key, "-out", made.cert),
        *(("-CA", issuer.cert, "-CAkey", issuer.key) if issuer else ()),
        *(word for extension in (*extensions, "subjectKeyIdentifier=hash") for word in ("-addext", extension)),
    )
    return made
