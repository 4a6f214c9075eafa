"""The unit status has what each protocol's schema requires."""

import pytest

from tests.kit.tars import file, tar

pytestmark = pytest.mark.needs("openssl")


def test_protocol_6(cloud, apply, cli):
    component = {"id": None, "type": "bios", "version": "1.0.0"} | cloud.seal(b"firmware")
    apply(
        messageType="desiredStatus",
        services=[cloud.service("app", 1)],
        components=[component],
        instances=[{"serviceId": "app", "subjectId": "fleet", "numInstances": 1}],
        unitConfig={"formatVersion": "6", "version": "2.0.0", "nodes": []},
    )
    status = cli.json("status")
    assert (status["messageType"], status["unitConfig"][0]["version"]) == ("unitStatus", "2.0.0")
    assert status["instances"][0]["status"] == status["instances"][0]["runState"] == "inactive"
    assert status["components"][0].items() >= {"type": "bios", "version": "1.0.0", "status": "installed"}.items()
    assert status["nodes"][0].keys() >= {"id", "name", "type", "maxDmips", "cpus", "osType", "status"}


def test_protocol_7(cloud, image, pki, cli):
    source = image(tar(file("a")), item_config={"runtimes": ["xrun"]})
    blobs = [cloud.blob(path.read_bytes()) for path in (source.path / "blobs/sha256").iterdir()]
    desired = cloud.status(
        items=[{"item": {"id": "app"}, "version": "1", "indexDigest": source.entries[0]["digest"]}],
        instances=[{"item": {"id": "app"}, "subject": {"id": "fleet"}, "numInstances": 1}],
    )
    cli("apply", cloud.write(desired), "--blob-urls", cloud.write({"items": blobs}, "replies.json"), *pki.flags)
    status = cli.json("status")
    assert status["messageType"] == "unitStatus"
    assert status["instances"][0]["instances"][0]["runtime"] == {"codename": "xrun"}
    assert status["nodes"][0].keys() >= {"maxDmips", "osInfo", "isConnected", "state"}
