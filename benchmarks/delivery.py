"""Applying a signed, encrypted package, beside the same work done by openssl and tar."""

import base64
import json
import re
import sys

from benchmarks import images, peers
from benchmarks.measure import medians, ocistore, run, scratch, seconds, seconds_and_peak, show, target
from tests.kit.cloud import Cloud, Pki


def _package(path):
    """A service of 1 GB, as a tar of its manifest and blobs."""
    layout = images.large_file_image("old")
    digest = json.loads((layout / "index.json").read_text())["manifests"][0]["digest"]
    run("cp", layout / "blobs/sha256" / digest[7:], path.with_name("manifest.json"))
    run("tar", "-cf", path, "-C", path.parent, "manifest.json", "-C", layout, "blobs")


def applying(rounds):
    """A package of 1 GB, over HTTP on loopback. The peers start with it on the disk, and leave its layer packed."""
    with scratch() as top:
        _package(top / "package.tar")
        pki = Pki(top)
        command = sys.executable, "-u", "-m", "http.server", "--bind", "127.0.0.1", "--directory", top, "0"
        with open(top / "log", "w") as log, peers.daemon(*command, output=log):
            port = peers.wait_for(lambda: re.search(r"port (\d+)", (top / "log").read_text()))[1]
            cloud = Cloud(pki, top, f"http://127.0.0.1:{port}")
            entry = {"id": "large", "aosVersion": 1} | cloud.seal(top / "package.tar")
            status, info = cloud.write(cloud.status(services=[entry])), entry["decryptionInfo"]
            key = cloud.openssl("pkeyutl", "-decrypt", "-inkey", pki.unit.key, data=base64.b64decode(info["blockKey"]))
            cipher = "-aes-256-cbc", "-K", key.hex(), "-iv", base64.b64decode(info["blockIv"]).hex()
            signature = cloud.write(base64.b64decode(entry["signs"]["value"]), "signature")

            def ours():
                with scratch() as work:
                    run("sync")
                    return seconds_and_peak(*ocistore(work, "apply", status, *pki.flags))

            def theirs():
                with scratch() as work:
                    run("sync")
                    steps = [
                        *(("openssl", "dgst", name, cloud.file(entry)) for name in ("-sha3-256", "-sha3-512")),
                        ("openssl", "enc", "-d", *cipher, "-in", cloud.file(entry), "-out", work / "plain"),
                        (
                            "openssl",
                            "dgst",
                            "-sha256",
                            "-prverify",
                            pki.signer.key,
                            "-signature",
                            signature,
                            work / "plain",
                        ),
                        ("sh", "-c", "tar -xf plain && rm plain && sync --file-system ."),
                    ]
                    return sum(seconds(*step, cwd=work) for step in steps), 0

            found = medians({"ocistore": ours, "openssl and tar": theirs}, rounds)
    show("apply", {name: figures[0] for name, figures in found.items()})
    target("share of their time", found["ocistore"][0] / found["openssl and tar"][0], at_most=1)
    target("MB", found["ocistore"][1], at_most=120)


BENCHMARKS = {"apply": applying}
