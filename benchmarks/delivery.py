"""Applying desired statuses: one large package, many small ones, and an update through a delta."""

import base64
import json
import re
import sys
from contextlib import contextmanager
from functools import partial

from benchmarks import images, peers
from benchmarks.measure import MB, medians, ocistore, run, scratch, seconds, seconds_and_peak, show, target
from tests.kit import servers
from tests.kit.cloud import Cloud, Pki


@contextmanager
def _served(directory):
    """Yields the URL of a web server in a process of its own."""
    command = sys.executable, "-u", "-m", "http.server", "--bind", "127.0.0.1", "--directory", directory, "0"
    with open(directory / "log", "w") as log, peers.daemon(*command, output=log):
        port = peers.wait_for(lambda: re.search(r"port (\d+)", (directory / "log").read_text()))[1]
        yield f"http://127.0.0.1:{port}"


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
        with _served(top) as url:
            cloud = Cloud(pki, top, url)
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


def many(rounds):
    """Desired statuses of 100, 400 and 1,024 small services, signed and encrypted, under `ulimit -n 1024`."""
    with scratch() as top, _served(top) as url:
        pki = Pki(top)
        cloud = Cloud(pki, top, url)
        services = [cloud.service(f"service-{number}", 1) for number in range(1024)]

        def apply(count):
            status = cloud.write(cloud.status(services=services[:count]))
            with scratch() as work:
                return seconds("prlimit", "--nofile=1024", *ocistore(work, "apply", status, *pki.flags))

        times = medians({count: partial(apply, count) for count in (100, 400, 1024)}, rounds)
    show("apply", {f"{count} items": time for count, time in times.items()})
    target("growth of the time for each item", times[1024] / 1024 / (times[100] / 100), at_most=1.25)


def updating(_rounds):
    """The bytes that `apply` moves to update the OS pair, with and without `publish --delta-from`."""
    with scratch() as top:
        pki, www = Pki(top), top / "www"
        keys = "--key", pki.signer.key, "--chain", pki.signer.cert, "--chain", pki.intermediate.cert
        for version, age in enumerate(("old", "new"), 1):
            run(*ocistore(top / "builder", "import", images.os_image(age), f"os:{version}"))
        with servers.serving(lambda request: request.file((www / request.path.lstrip("/")).read_bytes())) as web:

            def deliver(unit, *what):
                run(*ocistore(top / "builder", "publish", *what, "--to", www, *keys, "--unit", pki.unit.cert))
                web.sent = 0
                time = seconds(*ocistore(top / unit, "apply", f"http://{web.host}/desired-status.json", *pki.flags))
                run(*ocistore(top / unit, "verify", what[0]))
                return web.sent / MB, time

            found = {}
            for unit, flags in {"whole": (), "delta": ("--delta-from", "os:1")}.items():
                deliver(unit, "os:1")
                found[unit] = deliver(unit, "os:2", *flags)
    show("moved", {name: figures[0] for name, figures in found.items()}, "MB")
    show("apply", {name: figures[1] for name, figures in found.items()})
    target("MB with the delta", found["delta"][0], at_most=6)


BENCHMARKS = {"apply": applying, "apply-many": many, "apply-delta": updating}
