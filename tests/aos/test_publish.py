"""What `publish` writes, as openssl and as a unit read it."""

import base64
import json
import os
import re
import sys
from pathlib import Path

import pytest

import ocistore
from tests.kit.commands import run
from tests.kit.firmware import squash, write_tree
from tests.kit.images import busybox_layer
from tests.kit.tars import file, tar

pytestmark = pytest.mark.needs("openssl")


@pytest.fixture
def publish(store, pki, web, tmp_path):
    def make(*items, units=(pki.unit.cert,)):
        chain = [pki.intermediate.cert, pki.signer.cert]
        return store.publish(*items, to=tmp_path / "www", key=pki.signer.key, chain=chain, units=units)

    return make


def test_openssl_opens_what_we_publish(publish, store, image, cloud, pki, tmp_path):
    store.import_image(image(tar(file("a", "x"))), "app:7")
    path = publish("app", units=[pki.stranger.cert, pki.unit.cert]).desired_statuses[1]
    status = json.loads(Path(path).read_text())
    (entry,) = status["services"]
    assert entry.items() >= cloud.checksums(cloud.file(entry)).items() and entry["aosVersion"] == 7

    info, plain = entry["decryptionInfo"], tmp_path / "plain"
    oaep = "-pkeyopt", "rsa_padding_mode:oaep", "-pkeyopt", "rsa_oaep_md:sha256"
    key = cloud.openssl("pkeyutl", "-decrypt", "-inkey", pki.unit.key, *oaep, data=base64.b64decode(info["blockKey"]))
    iv = base64.b64decode(info["blockIv"]).hex()
    run("openssl", "enc", "-d", "-aes-256-cbc", "-K", key.hex(), "-iv", iv, "-in", cloud.file(entry), "-out", plain)
    signer = base64.b64decode(status["certificates"][0]["certificate"])
    public = cloud.write(cloud.openssl("x509", "-inform", "DER", "-pubkey", "-noout", data=signer), "public")
    run(
        "openssl",
        "dgst",
        "-sha256",
        "-verify",
        public,
        "-signature",
        cloud.write(base64.b64decode(entry["signs"]["value"])),
        plain,
    )
    assert len(json.loads(run("tar", "-xOf", plain, "manifest.json"))["layers"]) == 1
    assert int(info["receiverInfo"]["serial"], 16) == int(
        run("openssl", "x509", "-in", pki.unit.cert, "-noout", "-serial")[7:], 16
    )


@pytest.mark.needs("mksquashfs")
def test_a_unit_gets_the_same_trees_and_shared_layers_travel_once(publish, store, image, pki, web, tmp_path):
    lower = tar(file("base", os.urandom(200_000)), file("a", "lower"), file("gone")), tar(file("a", "middle"))
    for version in "12":
        store.import_image(
            image(*lower, tar(file("b", version), file(".wh.gone")), item_config={"hostname": "h"}), f"app:{version}"
        )
    store.import_image(squash(write_tree(tmp_path / "tree", {"a": ""})), "rootfs:5.0.0")
    with ocistore.Store(tmp_path / "unit") as unit:
        for items in (["app:1", "rootfs"], ["app:2"]):
            publish(*items)
            web.sent = 0
            unit.apply(f"http://{web.host}/desired-status.json", ca=pki.root.cert, key=pki.unit.key)
        assert web.sent < 20_000 and unit.inspect("app:2").images[0].item_config == {"hostname": "h"}
        for item in ("app:2", "rootfs"):
            assert unit.inspect(item).images[0].content_digest == store.inspect(item).images[0].content_digest
            assert unit.inspect(item).holds == ("desired",)


def test_a_key_that_is_not_the_chains_is_refused(store, image, pki, tmp_path):
    store.import_image(image(tar(file("a"))), "app:1")
    with pytest.raises(ocistore.UsageError, match="no certificate of the chain"):
        store.publish("app", to=tmp_path / "out", key=pki.unit.key, chain=[pki.signer.cert], units=[pki.unit.cert])


@pytest.mark.needs("busybox")
def test_the_guides_commands_update_a_unit(image, web, tmp_path):
    guide = (Path(__file__).parents[2] / "docs/publishing.md").read_text()
    script = "".join(re.findall(r"```sh\n(.*?)```", guide, re.DOTALL)).replace(
        "https://updates.example.com", f"http://{web.host}"
    )
    image(busybox_layer()).path.rename(tmp_path / "app")
    image(tar(file("news", "of 1.1.0")).rstrip(b"\0").ljust(1024, b"\0") + busybox_layer()).path.rename(
        tmp_path / "app-next"
    )
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    output = run("bash", "-euc", script, cwd=tmp_path, env=environment)
    assert re.findall(r"app +(\S+) +service +installed", output) == ["1.0.0", "1.1.0"]
    assert json.loads((tmp_path / "www/desired-status.json").read_text())["messageType"] == "desiredStatus"
    assert web.sent < 1.1 * max(path.stat().st_size for path in (tmp_path / "www").iterdir())
