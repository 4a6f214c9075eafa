"""A server that takes only signed images, and a unit that checks their signatures for itself."""

import json

import pytest

from tests.kit import servers
from tests.kit.agents import SERVE
from tests.kit.commands import eventually
from tests.kit.cosign import Signer, push, signed_by
from tests.kit.fleets import archive
from tests.kit.images import HOST, busybox_layer
from tests.kit.networks import NEEDED

pytestmark = [
    pytest.mark.privileged(*NEEDED, "cosign", "skopeo", "docker-registry"),
    pytest.mark.parametrize("database", [""], ids=["sqlite"]),
]


def test_a_signature_is_checked_by_the_server_and_again_by_the_unit(unit, unstarted, layout, cleanup, tmp_path):
    host, signer = cleanup.enter_context(servers.registry(tmp_path / "registry")), Signer(tmp_path, "signer")
    own = layout.manifest(busybox_layer(), config={"config": {"Cmd": ["sh", "-c", SERVE]}})
    platforms = own | {"platform": {"os": "linux", "architecture": HOST}}, layout.for_platform("linux/s390x")
    reference = push(layout.tag(layout.index(*platforms)), f"{host}/app:1")
    upload = "upload", f"docker://{reference}", "--tls-verify=false", "--platform", f"linux/{HOST}", "--assign", "all"
    required = signed_by(signer, type="exactRepository", dockerRepository=f"{host}/app")
    (policy := tmp_path / "policy.json").write_text(json.dumps({"default": [required]}))

    assert "cannot read the signature policy" in unstarted.cli.fails(3, "serve", "--policy", tmp_path / "none")
    server = unstarted.start("--policy", policy)
    server.stop()
    server.start()  # The flag stays.
    assert "it is not signed" in server.cli.fails(4, *upload)
    assert "it is not signed" in server.cli.fails(4, "upload", archive(tmp_path, "app:1"), "app:1")
    signer.sign(reference)
    server.cli(*upload)

    server.enrol(unit.cli.configure(signaturePolicy=str(policy)), "van")
    unit.start()
    assert server.ended(server.roll_out(server.get("verification-batch/")["items"][0]["id"]))["state"] == "SUCCESS"
    (item,) = unit.cli.json("ls")
    assert unit.cli.json("inspect", item["name"])["images"][0]["signatures"][0]["identity"] == f"{host}/app"

    server.stop()
    server.start("--policy", "")
    campaign = server.ship("app:2", base=True)
    eventually(lambda: "it is not signed" in json.dumps(server.items_of("van")), 60)
    assert server.ended(campaign)["state"] == "FAIL" and len(unit.cli.names()) == 1


def test_the_servers_settings_count_too(unstarted, network, tmp_path, monkeypatch):
    (tmp_path / "policy.json").write_text('{"default": [{"type": "reject"}]}')
    (tmp_path / "settings.json").write_text('{"signaturePolicy": "policy.json"}')
    with monkeypatch.context() as patch:
        patch.setenv("OCISTORE_CONFIG", str(tmp_path / "settings.json"))
        server = unstarted.start()
    assert "rejects" in server.cli.fails(4, "upload", archive(tmp_path, "app:1"), "app:1")
