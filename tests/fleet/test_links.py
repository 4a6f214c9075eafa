"""The server's end of the link, against a stand-in for AosCore."""

import base64
import gzip
import hashlib
import json
import time
import uuid
from datetime import UTC, datetime, timedelta

import pytest

from tests.kit.commands import eventually
from tests.kit.images import HOST
from tests.kit.tars import file, tar


def test_a_stock_unit_gets_a_service_that_it_can_download_and_verify(server, stock):
    van = stock("van")
    assert not server.is_online("van")
    assert van.open().desired()["instances"] == []
    campaign = server.ship("app:1", "serve", tar(file("secret", "sesame")))
    status = van.desired("app:1")
    (item,), (entry,), (subject,) = status["items"], status["instances"], status["subjects"]
    assert {uuid.UUID(each["id"]).version for each in (item["item"], item["owner"], entry["subject"])} == {4}
    assert (entry["numInstances"], subject["identity"]) == (1, entry["subject"])

    (image,) = json.loads(van.fetch(status, item["indexDigest"]))["manifests"]
    manifest = json.loads(van.fetch(status, image["digest"]))
    assert json.loads(van.fetch(status, manifest["config"]["digest"]))["architecture"] == HOST
    layers = [van.fetch(status, each["digest"]) for each in manifest["layers"]]
    assert any(b"sesame" in (gzip.decompress(each) if each[:2] == b"\x1f\x8b" else each) for each in layers)

    url = van.blob_entry(image["digest"])["urls"][0]
    whole, head = server.request("GET", url, by=None).content, server.request("HEAD", url, by=None)
    assert (b"Accept-Ranges", b"bytes") in head.headers.raw and int(head.headers["Content-Length"]) == len(whole)
    rest, beyond = (server.request("GET", url, by=None, headers={"Range": f"bytes={at}-"}) for at in (7, len(whole)))
    assert (rest.status_code, rest.content, beyond.status_code) == (206, whole[7:], 416)

    def shows(state, pending):
        van.send("unitStatus", isDeltaInfo=True, items=[{"item": item["item"], "version": "1", "state": state}])
        eventually(lambda: server.items_of("van")["app"]["pending_item_status"] == pending)

    shows("downloading", "DOWNLOADING"), shows("pending", "DOWNLOADED"), shows("installing", "INSTALLING")
    shows("installed", "INSTALLED")
    assert server.get("units/van/")["nodes"] and not server.get(f"campaigns/{campaign}/")["ended_at"]
    van.send("unitStatus", isDeltaInfo=True, instances=van.running(status)["instances"])
    assert server.ended(campaign)["state"] == "SUCCESS"

    before = (datetime.now(UTC) - timedelta(seconds=30)).isoformat()
    van.send("unitStatus", {"createdAt": before}, isDeltaInfo=False, nodes=[van.node], items=[], instances=[])
    assert server.get("units/van/")["instances"]
    van.close()
    eventually(lambda: not server.is_online("van"))
    assert van.open(**van.running(status)).desired("app:1") == status


def test_a_nack_puts_a_message_off_and_no_other_status_overtakes_it(server, stock):
    van, answers = stock("van"), [{"messageType": "nack", "retryAfter": 1500}]
    van.answer = lambda _data: answers.pop() if answers else {"messageType": "ack"}
    van.open().desired()
    server.api(
        "POST",
        "unit-models/",
        {"name": "default", "unit_config": {"formatVersion": 7, "version": "1.0.0", "nodes": []}},
    )
    assert "unitConfig" not in van.desired() and van.desired()["unitConfig"]["version"] == "1.0.0"
    first, again, _ = (each for each in van.frames if b"desiredStatus" in each)
    assert first == again
    van.report(unitConfig=[{"version": "1.0.0", "state": "installed"}])
    assert "unitConfig" not in van.desired()  # A stock unit would fail one that is not new.


def test_the_first_full_status_of_a_link_counts_although_a_newer_delta_has_overtaken_it(server, stock):
    van = stock("van")
    report, later = van.report, (datetime.now(UTC) + timedelta(seconds=5)).isoformat()
    van.report = lambda: van.send("unitStatus", {"createdAt": later}, isDeltaInfo=True)
    van.open()
    report()
    assert van.desired()["items"] == []


def test_alerts_usage_logs_variables_and_states_travel(server, stock, tmp_path):
    van = stock("van").open()
    server.ship("app:1")
    (entry,) = van.desired("app:1")["instances"]
    instance, node = {"item": entry["item"], "subject": entry["subject"], "instance": 0}, {"node": {"codename": "main"}}

    alert = {
        "messageType": "alerts",
        "items": [{"tag": "updateItemInstanceAlert", **instance, "message": "\x1b[2Jill"}],
    }
    for frame in [van.frame(alert)] * 2:  # As when its ack was lost.
        van.socket.send(frame)
    sample = {
        "timestamp": "2030-01-02T03:04:05Z",
        "ram": 5,
        "cpu": 0.5,
        "partitions": [{"name": "state", "usedSize": 7}],
    }
    van.send("monitoringData", nodes=[{**node, "items": [sample]}], instances=[{**instance, **node, "items": [sample]}])
    assert [each["item"] for each in server.cli.json("alerts", "van")] == ["app"]
    assert [server.get(f"units/van/alerts/?search={each}")["total"] for each in ("ILL", "app", "message")] == [1, 1, 0]
    assert (
        server.get("deployment-bundles/?search=app:1")["total"]
        == server.get("verification-batch/?search=app:1")["total"]
        == 1
    )
    assert "ill" in (shown := server.cli("alerts", "van")) and "\x1b" not in shown
    (usage,) = server.get("units/van/monitoring/")["items"][0]["instances"]
    assert (usage["item"], usage["cpu"], usage["partitions"]) == ("app", 0.5, {"state": 7})

    log = server.api("POST", "units/van/logs/", {"item": "app"})
    asked = van.next("requestLog")
    assert asked["filter"] == {"item": entry["item"]}
    for part, text in ((2, b"second\n"), (1, b"first\n")):
        content = base64.b64encode(gzip.compress(text)).decode()
        van.send("pushLog", correlationId=asked["correlationId"], **node, part=part, partsCount=2, content=content)
    assert [server.get(f"units/van/logs/{log['id']}/")[key] for key in ("state", "content")] == [
        "done",
        "first\nsecond\n",
    ]

    server.cli("env", "van", "LEVEL=debug", "--item", "app", "--ttl", "1h")
    (variables,) = van.next("overrideEnvVars")["items"]
    assert variables["item"] == entry["item"] and variables["variables"][0].keys() == {"name", "value", "ttl"}
    van.send("overrideEnvVarsStatus", statuses=[{"statuses": [{"name": "LEVEL", "errorInfo": {"message": "no"}}]}])
    assert server.get("units/van/variables/")["errors"] == ["LEVEL: no"]

    for checksum, verdict in ((hashlib.sha3_224(b"kept").hexdigest(), "accepted"), ("00", "rejected")):
        van.send("newState", **instance, state="kept" if verdict == "accepted" else "torn", stateChecksum=checksum)
        assert van.next("stateAcceptance")["result"] == verdict
    assert van.ask("stateRequest", "updateState", **instance)["state"] == server.cli("state", "van", "app") == "kept"
    (given := tmp_path / "state").write_text("given")
    server.cli("state", "van", "app", "--put", given)
    assert van.next("updateState")["state"] == "given"


def test_a_renewal_with_a_new_key_leaves_the_old_good_until_the_new_has_been_used(server, stock):
    van = stock("van").open()
    old = van.key, van.certificates["online_certificate"]
    van.send("issueUnitCertificates", requests=[{"type": "online", "csr": van.provisioning()["online_public_csr"]}])
    assert "no renewal has been asked for" in server.cli("alerts", "van")
    server.cli("unit", "renew", "van")
    van.renew()  # Its power is cut before it has saved this one.
    van.close()
    server.api("POST", "units/van/renew-certificates/")
    new = van.open().renew()
    van.send("installUnitCertificatesConfirmation", certificates=[{"type": "online", "serial": "1"}])
    van.close()
    van.install(*new)
    van.open().close()
    van.install(*old)
    assert van.discover().status_code == 401


def test_a_unit_whose_certificate_has_expired_can_only_renew_it_and_the_server_renews_its_own(unstarted, stock):
    server = unstarted.start("--certificate-life", "5s")
    van = stock("van")
    time.sleep(van.certificate.not_valid_after_utc.timestamp() + 1 - time.time())
    server.hang_up()
    renewed = van.open().renew()
    assert not server.is_online("van") and not van.has("desiredStatus")
    van.send("installUnitCertificatesConfirmation", certificates=[{"type": "online", "serial": "1"}])
    assert van.has_ended.wait(10)
    van.install(*renewed)
    van.open().desired()
    assert van.next("renewCertificatesNotification") and time.time() < van.certificate.not_valid_after_utc.timestamp()


@pytest.mark.parametrize("state", ["failed", "silent"])
def test_a_unit_that_crashes_or_falls_silent_after_an_update_is_sent_back_by_a_higher_status(server, stock, state):
    van = stock("van").open()
    campaign = server.ship("app:1")
    van.report(**van.running(first := van.desired("app:1")))
    server.ended(campaign)
    campaign = server.roll_out(server.upload("app:2"), healthy_for=2, timeout=3)
    van.report(**van.running(second := van.desired("app:2")))
    van.report(**van.running(second, "failed")) if state == "failed" else van.close()
    assert [server.ended(campaign)[key] for key in ("state", "is_rolled_back")] == ["FAIL", True]
    third = (van if state == "failed" else van.open(**van.running(second))).desired("app:1")
    sequences = [each["ocistoreSignature"]["sequence"] for each in (first, second, third)]
    assert sequences == sorted(set(sequences))
