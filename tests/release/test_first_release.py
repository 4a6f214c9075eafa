"""A store that the first release's own code has written, in the middle of its work."""

import random

import pytest

from tests.kit.cloud import Cloud
from tests.kit.images import busybox_layer
from tests.kit.objects import packs, plain_objects
from tests.kit.releases import FirstCli, check_out
from tests.kit.tars import file, tar

pytestmark = pytest.mark.privileged("git", "runc", "busybox", "openssl")
COUNT = "echo $(cat /version) >> /storage/runs; echo x >> /state.dat; echo $(cat /storage/runs /state.dat)"


@pytest.fixture
def first(cli, tmp_path):
    if not check_out(tmp_path / "first", "ocistore"):
        pytest.skip("this copy of the project has no history")
    return FirstCli(tmp_path / "first", cli.configure(runtimeDir=str(tmp_path / "run"), downloader={"retries": 0}))


@pytest.mark.parametrize("is_upgraded", [False, True], ids=["as it is", "upgraded"])
@pytest.mark.parametrize("stage", ["downloading", "waiting"])
def test_an_update_under_way_goes_on_and_an_instance_keeps_its_storage(
    stage, is_upgraded, cli, first, pki, web, tmp_path
):
    cloud, quotas = Cloud(pki, tmp_path / "www", f"http://{web.host}"), {"storageLimit": 1 << 20, "stateLimit": 4096}
    base = cloud.layer("base", busybox_layer())

    def status(version, **sections):
        own = tar(file("version", str(version)), file("bulk", random.Random(version).randbytes(2_000_000)))
        service = cloud.service("app", version, own, busybox_layer(), item_config={"quotas": quotas})
        instances = [{"serviceId": "app", "subjectId": "default", "numInstances": 1}]
        return cloud.write(cloud.status(layers=[base], services=[service], instances=instances, **sections))

    first("apply", status(1), *pki.flags)
    first("pin", "app:1")
    assert first("run", "app:1", "--", "sh", "-c", COUNT) == "1 x\n"
    if stage == "waiting":
        first("apply", status(2, sotaSchedule={"type": "trigger"}), *pki.flags)
    else:
        web.fault = lambda request, data: (
            request.reply(503) if "Range" in request.headers else request.file(data, cut=1_500_000)
        )
        assert first.attempt("apply", status(2), *pki.flags).returncode == 1
        web.fault = lambda *_: False
    assert (cli.root / "ocistore.format").read_text() == "1\n" and plain_objects(cli.root)
    assert cli.json("status") == first.json("status") and cli.names() == first.names()

    if is_upgraded:
        cli("upgrade")
        assert packs(cli.root) and not plain_objects(cli.root)
    cli("gc")
    sent = web.sent
    cli("apply", "--trigger")
    assert web.sent - sent < (1_100_000 if stage == "downloading" else 1)
    assert {each["version"]: each["holds"] for each in cli.json("ls") if each["name"] == "app"} == {
        "1": ["pinned"],
        "2": ["desired"],
    }
    assert cli("run", "app:2", "--", "sh", "-c", COUNT) == "1 2 x x\n" and cli.json("verify") == []
    if not is_upgraded:  # A device may roll its system back.
        assert first("run", "app:2", "--", "sh", "-c", COUNT) == "1 2 2 x x x\n" and first.json("verify") == []
