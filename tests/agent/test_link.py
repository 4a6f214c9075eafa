"""The agent's link, against a stand-in for AosCloud."""

import base64
import gzip
import json
import time
import uuid

import pytest

from tests.kit.agents import SERVE
from tests.kit.cloud import Cloud
from tests.kit.commands import eventually
from tests.kit.images import Layout, busybox_layer
from tests.kit.networks import NEEDED
from tests.kit.stock import stock_cloud
from tests.kit.tars import file, tar

pytestmark = pytest.mark.privileged(*NEEDED, "openssl")

APP, SUBJECT = ({"id": str(uuid.uuid4())} for _ in range(2))


@pytest.fixture
def cloud(unit):
    with stock_cloud("van") as made:
        unit.cli.configure(serviceDiscoveryUrl=made.url, systemId="van", cloudResponseWaitTimeout="1s")
        yield made
        unit.stop()


@pytest.fixture
def desired(cloud, pki, web, tmp_path):
    """Makes the desired status of a service, whose blobs the cloud then has."""

    def make(**item_config):
        sealer, layout = Cloud(pki, tmp_path / "www", f"http://{web.host}"), Layout(tmp_path / "layout")
        config = {"config": {"Cmd": ["sh", "-c", f"echo level $LEVEL; {SERVE}"]}}
        index = layout.index(
            layout.manifest(busybox_layer(), tar(file("version", "1")), config=config, item_config=item_config)
        )
        entries = (sealer.blob(path.read_bytes()) for path in (layout.path / "blobs/sha256").iterdir())
        cloud.blobs |= {each["digest"]: each for each in entries}
        return sealer.status(
            items=[{"item": APP | {"type": "service"}, "version": "1.0.0", "indexDigest": index["digest"]}],
            instances=[{"item": APP, "subject": SUBJECT, "numInstances": 1}],
            subjects=[{"identity": SUBJECT, "type": "group"}],
        )

    return make


def reports(cloud, state):
    return cloud.next(
        "unitStatus",
        lambda each: [one["state"] for group in each["instances"] for one in group["instances"]] == [state],
    )


def test_it_runs_what_a_stock_cloud_desires_and_answers_its_requests(unit, cloud, desired):
    unit.start()
    first = cloud.next("unitStatus")
    assert not first["isDeltaInfo"] and {"unitConfig", "nodes", "items", "instances", "subjects"} <= first.keys()
    assert cloud.discoveries == [("/sd/v7/", {"version": 7, "systemId": "van", "supportedProtocols": ["wss"]})]
    assert (cloud.handshakes[0].path, cloud.handshakes[0].headers["Authorization"]) == (
        "/ws/v7/?unit=1",
        "Bearer sesame",
    )

    for frame in (b"junk", cloud.frame({"messageType": "desiredStatus", "items": 7})):
        cloud.socket.send(frame)
    status = desired()
    assert cloud.send("desiredStatus", **status) == {"messageType": "ack"}
    reports(cloud, "active")
    assert "cannot apply" in cloud.next("alerts")["items"][0]["message"]

    variables = [{"name": "LEVEL", "value": "debug"}, {"name": "A=B", "value": ""}]
    reply = cloud.ask("overrideEnvVars", "overrideEnvVarsStatus", items=[{"item": APP, "variables": variables}])
    assert ["errorInfo" in each for each in reply["statuses"][0]["statuses"]] == [False, True]
    eventually(lambda: "level debug" in unit.output(APP["id"]))
    log = cloud.ask("requestLog", "pushLog", logType="instanceLog", filter={"item": APP})
    assert b"level debug" in gzip.decompress(base64.b64decode(log["content"]))
    assert cloud.ask("requestLog", "pushLog", logType="instanceLog", filter={"item": SUBJECT})["status"] == "absent"
    assert "errorInfo" in cloud.ask("startProvisioningRequest", "startProvisioningResponse", node={"codename": "x"})

    for node_state, state in (("paused", "inactive"), ("provisioned", "active")):
        cloud.send("desiredStatus", **status, nodes=[{"item": {"codename": "main"}, "state": node_state}])
        unit.settles({APP["id"]: f"1.0.0 {state}"})


def test_a_version_that_comes_while_the_node_is_paused_passes_no_trial_until_it_has_run(unit, cloud, desired):
    unit.start()
    cloud.next("unitStatus")
    status, item = desired(), f"{APP['id']}:1.0.0"
    cloud.send("desiredStatus", **status, nodes=[{"item": {"codename": "main"}, "state": "paused"}])
    unit.settles({APP["id"]: "1.0.0 inactive"}, {item: "installing"})
    time.sleep(2)
    assert unit.items() == {item: "installing"}
    cloud.send("desiredStatus", **status, nodes=[{"item": {"codename": "main"}, "state": "provisioned"}])
    unit.settles({APP["id"]: "1.0.0 active"}, {item: "installed"})


def test_a_new_state_does_not_replace_a_copy_of_the_clouds_that_cannot_be_used(unit, cloud, desired):
    unit.start()
    cloud.next("unitStatus")
    cloud.send("desiredStatus", **desired(quotas={"stateLimit": 100}))
    asked = cloud.next("stateRequest")
    cloud.send("updateState", **{key: asked[key] for key in ("item", "subject", "instance", "correlationId")}, state=7)
    eventually(lambda: "the cloud's copy of a state cannot be used" in unit.log)
    reports(cloud, "active")
    time.sleep(2)
    assert not cloud.has("newState")


def test_it_sends_a_message_four_times_and_then_connects_anew(unit, cloud):
    answer, cloud.answer = cloud.answer, lambda _data: None
    unit.start()
    assert cloud.has_ended.wait(30)
    cloud.answer = answer
    assert cloud.frames[:4] == cloud.frames[:1] * 4
    eventually(lambda: "the link to the cloud is up" in unit.log)
    assert json.loads(cloud.frames[4])["header"]["txn"] != json.loads(cloud.frames[0])["header"]["txn"]


def test_an_instance_is_stopped_for_its_offline_ttl_and_comes_back_with_the_link(unit, cloud, desired):
    unit.start()
    cloud.next("unitStatus")
    cloud.send("desiredStatus", **desired(offlineTTL="2s"))
    reports(cloud, "active")
    time.sleep(2.5)
    assert unit.states() == {APP["id"]: "1.0.0 active"}
    cloud.is_open = False
    cloud.socket.close()
    unit.settles({APP["id"]: "1.0.0 inactive"})
    cloud.is_open = True
    unit.settles({APP["id"]: "1.0.0 active"})


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"serviceDiscoveryUrl": "http://192.0.2.1/", "systemId": "van"}, "only on loopback"),
        ({"serviceDiscoveryUrl": "https://192.0.2.1/"}, "systemId, onlineCert and onlineKey"),
    ],
)
def test_settings_that_could_never_make_a_link_are_refused(unit, settings, words):
    assert words in unit.cli.configure(**settings).fails(2, "agent")
