"""From an upload to its versions and its batch."""

import json
import tarfile

import pytest

from tests.kit import servers
from tests.kit.bundles import COMPONENT, LAYER, SERVICE, Project
from tests.kit.commands import eventually
from tests.kit.firmware import FULL, INCREMENT, component, squash, write_tree
from tests.kit.fleets import archive
from tests.kit.images import HOST, Layout
from tests.kit.tars import file, tar


@pytest.mark.privileged("aos-signer", "busybox", "ip", "mksquashfs")
def test_aos_signer_uploads_a_bundle_which_waits_until_its_dependency_is_approved(network, unstarted, stock, tmp_path):
    server = unstarted.start("--listen", "127.0.0.1:10000")
    project = Project(tmp_path, server.add_user("ci", "publisher"))
    squash(write_tree(project.path / "tree", {"a": ""}))
    project.sign(SERVICE, COMPONENT)
    project.signer("upload", SSL_CERT_FILE=str(server.ca))
    bundle = server.built(server.get("deployment-bundles/")["items"][0])
    path = f"verification-batch/{bundle['verification_batch_id']}/"
    assert (bundle["uploaded_by"], server.get(path)["state"]) == ("ci", "STATE_WAITING_DEPENDENCIES")
    assert server.get("services/hello/")["versions"][0]["state"] == "Waiting dependencies"
    assert "needs busybox >=1.0.0,<2.0.0" in server.cli.fails(6, "approve", "hello")

    server.cli(
        "upload", project.sign(LAYER.replace("}}]", "}}, {path: busybox.tar, archInfo: {architecture: riscv64}}]"))
    )
    assert server.get(path)["state"] == "STATE_WAITING_DEPENDENCIES"
    server.cli("approve", "busybox:1.35.0")
    eventually(lambda: server.get(path)["state"] == "STATE_WAITING_VALIDATION", 60)
    assert server.get(path)["architectures"] == sorted([HOST, "riscv64"])

    van = stock("van", runtimes=("crun", "rootfs")).open()
    server.assign("hello")
    server.roll_out(bundle["verification_batch_id"])
    status = van.desired("hello:1.0.0", "rootfs:5.0.0")
    assert [each["numInstances"] for each in status["instances"]] == [1, 0]
    index = json.loads(van.fetch(status, status["items"][0]["indexDigest"]))
    (native,) = (each for each in index["manifests"] if each["platform"]["architecture"] == HOST)
    assert len(json.loads(van.fetch(status, native["digest"]))["layers"]) == 2

    project.credential = server.add_user("vera", "viewer")
    project.sign(LAYER)
    with pytest.raises(AssertionError):
        project.signer("upload", SSL_CERT_FILE=str(server.ca))
    assert server.get("deployment-bundles/")["total"] == 2


def test_an_upload_that_cannot_be_built_says_why_and_leaves_nothing_in_the_way(server, tmp_path):
    (junk := tmp_path / "junk.tar").write_bytes(tar(file("../../escape", "x")))
    whole = archive(tmp_path, "app:1")
    (damaged := tmp_path / "damaged.tar").write_bytes(whole.read_bytes().replace(b"app:1", b"app:2"))
    failed = [server.built(each) for each in [server.send(junk), server.send(damaged, item="app:1")]]
    assert [each["state"] for each in failed] == ["error"] * 2 and "digest" in failed[1]["build_info"]
    assert not any(str(server.directory) in each["build_info"] for each in failed)
    assert not server.get("verification-batch/")["total"]
    assert "junk.tar" not in server.cli("bundles", "--delete", failed[0]["id"])
    for options in (
        {"files": {"other": b"x"}},
        {"files": {"file": b"x"}, "data": {"item": "no\0name"}},
        {"content": b"x"},
    ):
        assert server.request("POST", "deployment-bundles/upload/", **options).status_code == 400

    first, again = (server.cli.json("upload", whole, "app:1") for _ in range(2))
    assert first["verification_batch_id"] == again["verification_batch_id"]
    assert server.request("DELETE", f"deployment-bundles/{first['id']}/").status_code == 409
    assert "other content" in server.cli.fails(1, "upload", archive(tmp_path, "other"), "app:1")
    assert [each["state"] for each in server.get("services/app/")["versions"]] == ["ready"]


@pytest.mark.needs("docker-registry")
def test_an_image_goes_from_a_registry_to_the_fleet_with_all_its_platforms(server, store, tmp_path):
    with servers.registry(tmp_path / "registry") as host:
        source = archive(tmp_path, "app", platforms=["linux/amd64", "linux/arm64"])
        store.import_image(source, "app:1", all_platforms=True)
        store.export("app:1", f"docker://{host}/me/app:1.1.0")
        assert server.cli("upload", f"docker://{host}/me/app:1.1.0", "--assign", "all").splitlines() == [
            "Uploaded app:1.1.0",
            "Assigned app to all",
        ]
    assert "partially validated" in server.cli("approve", "app:1.1.0", "--arch", "aarch64")
    assert "is invalid: amd64 rejected, arm64 approved" in server.cli("reject", "app:1.1.0", "--arch", "amd64")
    assert "is valid" in server.cli("approve", "app")


@pytest.mark.needs("mksquashfs")
def test_an_increment_of_firmware_is_built_on_the_version_below_it(server, tmp_path):
    def upload(item, media_type, files):
        image = squash(write_tree(tmp_path / item, files)).read_bytes()
        layout = component(Layout(tmp_path / f"{item}-layout"), media_type, image)
        with tarfile.open(path := tmp_path / f"{item}.tar", "w") as packed:
            packed.add(layout.path, ".")
        return server.built(server.send(path, item=item))

    assert upload("other:2.0.0", INCREMENT, {"b": "new"})["state"] == "error"
    assert upload("rootfs:1.0.0", FULL, {"a": "old"})["state"] == "done"
    assert upload("rootfs:2.0.0", INCREMENT, {"b": "new"})["state"] == "done"
    assert [each["version"] for each in server.get("components/rootfs/versions/")["items"]] == ["1.0.0", "2.0.0"]


@pytest.mark.needs("aos-signer", "busybox")
def test_a_corrected_bundle_takes_its_unchanged_items_along_from_the_rejected_batch(server, tmp_path):
    def upload(version):
        bundle = server.built(
            server.send(project.sign(LAYER, LAYER.replace("busybox}", "other}").replace("1.35.0", version)))
        )
        return bundle, server.get(f"verification-batch/{bundle['verification_batch_id']}/")

    project = Project(tmp_path, server.directory / "admin.p12")
    upload("1.0.0")
    server.cli("reject", "other:1.0.0")
    _, batch = upload("1.0.1")
    assert {each["version"] for each in batch["update_items"]} == {"1.35.0", "1.0.1"}
    server.approve(batch["id"])
    bundle, batch = upload("1.0.2")
    assert len(batch["update_items"]) == 1 and "busybox:1.35.0 is in an earlier batch" in bundle["build_info"]
